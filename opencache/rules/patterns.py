"""URL patterns of RFC 8007 §5.2.4, matched in linear time by RE2."""

import re

import re2

MAX_REGEX_MEMORY = 1024 * 1024
# At worst each byte of a text meets each instruction of an expression. So many take about 2 ms.
MAX_QUICK_STEPS = 200_000

_PCHAR = r"(?:%[0-9A-Fa-f]{2}|[^/?%])"
_PIECE = re.compile(r"\$.?|.", re.DOTALL)
_QUERY_MARK = re.compile(r"\?(?=[\w.*%-]+=)|(?:(?<=\.\w\w)|(?<=\.\w{3})|(?<=\.\w{4}))\?(?=\*$)")
# Hosts are compared as the router spells them: no port, no final dot, lower case.
_SCHEME_AND_HOST = re.compile(
    r"([^/:]*://)(\[[^/\]]*\]|(?:\*\.)?[^/:*]*?(?=\.?(?:[:/]|$)))\.?(?::\d+)?"
)


class Expression:
    """A test for whole-string matches, which may grow to take `memory` bytes as it is used."""

    def __init__(
        self, text: str, *, case_sensitive: bool = True, memory: int = MAX_REGEX_MEMORY
    ) -> None:
        """Raises ValueError for a bad expression, or one that needs more."""
        options = re2.Options()
        options.log_errors = False  # it would print the expression
        options.never_capture = True
        options.case_sensitive = case_sensitive
        options.encoding = re2.Options.Encoding.LATIN1
        options.max_mem = memory
        try:
            self._compiled = re2.compile(text.encode(), options)
        except re2.error:
            raise ValueError("the expression is malformed or too complex") from None
        self.longest_quick_text: int = MAX_QUICK_STEPS // self._compiled.programsize

    def matches(self, text: bytes) -> bool:
        return self._compiled.fullmatch(text) is not None


def literal_host(pattern: str) -> str | None:
    """The one host that the pattern can match, if it names one."""
    match = _SCHEME_AND_HOST.match(pattern)
    return match[2] if match and match[2] and not {"*", "?", "$"} & set(match[2]) else None


def wildcard_domain(pattern: str) -> str | None:
    """`.films.example`, if the pattern is for the hosts below that."""
    match = re.match(r"[^/:]*://\*((?:\.[\w-]+){2,})(?:[:/]|$)", pattern)
    return match[1].lower() if match else None


def has_query(pattern: str) -> bool:
    return "$?" in _PIECE.findall(pattern)


def with_query_escaped(pattern: str) -> str:
    """The pattern with `$?` for a `?` that plainly begins a query, where `?` cannot match."""
    return pattern if "$?" in pattern else _QUERY_MARK.sub("$?", pattern, count=1)


def with_host(pattern: str, host: str) -> str | None:
    """The pattern for the same paths on this host, if it has a part for the host."""
    changed, count = re.subn(r"^([^/]*://)[^/]*(?=/|(?<!\*)$)", lambda m: m[1] + host, pattern)
    return changed if count else None


class UrlExpression:
    """A pattern as a test of a host and target, under either scheme."""

    def __init__(self, pattern: str, *, case_sensitive: bool, match_query: bool) -> None:
        """Raises ValueError for a bad pattern."""
        pattern = pattern.partition("#")[0]
        if match := _SCHEME_AND_HOST.match(pattern):
            # After a wildcard, what looks like the host's end may be the path's.
            path = pattern[match.end() :] or ("" if "*" in match[2] else "/")
            pattern = (match[1] + match[2]).lower() + path
        text = "".join(map(_translate, _PIECE.findall(pattern)))
        self._expression = Expression(text, case_sensitive=case_sensitive)
        self._match_query = match_query

    def matches(self, host: str, target: bytes) -> bool:
        rest, matches = self._after_scheme(host, target), self._expression.matches
        return matches(b"https://" + rest) or matches(b"http://" + rest)

    def is_slow_on(self, host: str, target: bytes) -> bool:
        return 2 * len(self._after_scheme(host, target)) > self._expression.longest_quick_text

    def _after_scheme(self, host: str, target: bytes) -> bytes:
        return host.encode() + (target if self._match_query else target.partition(b"?")[0])


def _translate(piece: str) -> str:
    if piece == "*":
        # Wider than the RFC's pchars: a client may send `[` or `|`, and a purge must reach it.
        return "[^?]*"
    if piece == "?":
        return _PCHAR
    if piece[0] == "$" and piece not in ("$$", "$*", "$?"):
        raise ValueError("$ can only escape $, * or ?")
    return re.escape(piece[-1])
