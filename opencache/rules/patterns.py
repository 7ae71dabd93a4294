"""URL patterns of RFC 8007 §5.2.4, matched in linear time by RE2."""

import re
from collections.abc import Callable

import re2

MAX_REGEX_MEMORY = 1024 * 1024

_PCHAR = r"(?:%[0-9A-Fa-f]{2}|[^/?%])"
_PIECE = re.compile(r"\$.?|.", re.DOTALL)
# Hosts are compared as the router spells them: no port, no final dot, lower case.
_SCHEME_AND_HOST = re.compile(
    r"([^/:]*://)(\[[^/\]]*\]|(?:\*\.)?[^/:*]*?(?=\.?(?:[:/]|$)))\.?(?::\d+)?"
)


def compile_regex(
    expression: str, *, case_sensitive: bool = True, memory: int = MAX_REGEX_MEMORY
) -> Callable[[bytes], bool]:
    """A test for whole-string matches, which may grow to take `memory` bytes as it is used.

    Raises ValueError for a bad expression, or one that needs more.
    """
    options = re2.Options()
    options.log_errors = False  # it would print the expression
    options.never_capture = True
    options.case_sensitive = case_sensitive
    options.encoding = re2.Options.Encoding.LATIN1
    options.max_mem = memory
    try:
        compiled = re2.compile(expression.encode(), options)
    except re2.error:
        raise ValueError("the expression is malformed or too complex") from None
    return lambda text: compiled.fullmatch(text) is not None


def literal_host(pattern: str) -> str | None:
    """The one host that the pattern can match, if it names one."""
    match = _SCHEME_AND_HOST.match(pattern)
    return match[2] if match and match[2] and not {"*", "?", "$"} & set(match[2]) else None


def compile_pattern(
    pattern: str, *, case_sensitive: bool, match_query: bool
) -> Callable[[str, bytes], bool]:
    """A test of a host and target, under either scheme. Raises ValueError for a bad pattern."""
    pattern = pattern.partition("#")[0]
    if match := _SCHEME_AND_HOST.match(pattern):
        # After a wildcard, what looks like the host's end may be the path's.
        path = pattern[match.end() :] or ("" if "*" in match[2] else "/")
        pattern = (match[1] + match[2]).lower() + path
    matches = compile_regex(
        "".join(map(_translate, _PIECE.findall(pattern))), case_sensitive=case_sensitive
    )

    def test(host: str, target: bytes) -> bool:
        rest = host.encode() + (target if match_query else target.partition(b"?")[0])
        return matches(b"https://" + rest) or matches(b"http://" + rest)

    return test


def _translate(piece: str) -> str:
    if piece == "*":
        # Wider than the RFC's pchars: a client may send `[` or `|`, and a purge must reach it.
        return "[^?]*"
    if piece == "?":
        return _PCHAR
    if piece[0] == "$" and piece not in ("$$", "$*", "$?"):
        raise ValueError("$ can only escape $, * or ?")
    return re.escape(piece[-1])
