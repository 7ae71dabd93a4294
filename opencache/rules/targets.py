"""Request targets. They pass byte for byte, but for what these functions say."""

import posixpath
import re
from collections.abc import Sequence
from urllib.parse import unquote, unquote_to_bytes, urljoin

from opencache.rules.hosts import normalise_host

_ABSOLUTE = re.compile(rb"(https?)://([^/?#]*)([^#]*)(?:#.*)?", re.IGNORECASE | re.DOTALL)
# Some servers take a backslash for a slash, or cut a segment at a semicolon or NUL.
_DOT_SEGMENT = re.compile(rb"[/\\]\.\.?[ \t]*(?:[/\\;?#\0]|$)")
_PORT = re.compile(rb":(\d{1,5})$")
_MAX_DECODINGS = 3


def split_url(url: bytes) -> tuple[str, bytes, bytes] | None:
    """Scheme, authority and target of an http or https URL."""
    if not (match := _ABSOLUTE.fullmatch(url)):
        return None
    scheme, authority, target = match.groups()
    return scheme.lower().decode(), authority, target if target[:1] == b"/" else b"/" + target


def has_dot_segments(target: bytes) -> bool:
    """However the origin might decode the path, could `.` or `..` be a segment of it?"""
    path = target.partition(b"?")[0]
    for _ in range(_MAX_DECODINGS + 1):
        if _DOT_SEGMENT.search(path):
            return True
        if b"%" not in path or (decoded := unquote_to_bytes(path)) == path:
            return False
        path = decoded
    return True


def plain_path(target: bytes) -> str:
    """The path as an origin is likely to read it, so that no spelling escapes a rule."""
    path = unquote(target.partition(b"?")[0].decode("latin-1"))
    if "//" not in path and "/." not in path:
        return path
    return posixpath.normpath("/" + path.lstrip("/")).rstrip("/") + "/" * path.endswith("/") or "/"


def port_of(authority: bytes) -> int | None:
    return int(found[1]) if (found := _PORT.search(authority)) else None


class Parameters:
    """Some of a query's, by name. A final `*` is a wildcard."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = frozenset(name.encode() for name in names)
        self._prefixes = tuple(name[:-1] for name in self._names if name.endswith(b"*"))

    def drop_from(self, target: bytes) -> bytes:
        path, mark, query = target.partition(b"?")
        if not mark:
            return target
        parameters = query.split(b"&")
        kept = [
            parameter
            for parameter in parameters
            if (name := parameter.partition(b"=")[0]) not in self._names
            and not name.startswith(self._prefixes)
        ]
        if len(kept) == len(parameters):
            return target
        return path + b"?" + b"&".join(kept) if kept else path


def same_host_target(host: str, target: bytes, reference: bytes) -> bytes | None:
    """The target that a `Location` names, if it is on this host (RFC 9111 §4.4)."""
    try:
        joined = urljoin(b"http://%b%b" % (host.encode(), target), reference)
    except ValueError:
        return None
    parts = split_url(joined)
    return parts[2] if parts and normalise_host(parts[1]) == host else None
