"""`Cache-Control`, and the `CDN-Cache-Control` that replaces it for us."""

from collections.abc import Mapping

import http_sf

from opencache.rules.fields import Headers, members, remembered

# By lower-case name. A directive with no argument has an empty one.
Directives = Mapping[bytes, bytes]

_COUNTED = {"max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"}


@remembered
def parse_directives(value: bytes) -> Directives:
    """The first of a repeated directive wins (RFC 9111 §4.2.1)."""
    directives: dict[bytes, bytes] = {}
    for member in members(value):
        name, _, argument = member.partition(b"=")
        if len(argument) > 1 and argument[:1] == argument[-1:] == b'"':
            argument = argument[1:-1]
        # `private; max-age=5` is a common slip, and must still read as private.
        first, *others = name.lower().split(b";")
        directives.setdefault(first.strip(), b"" if others else argument)
        if b";" in member and b'"' not in member:
            for slipped in member.lower().split(b";")[1:]:
                if slipped.strip() in (b"private", b"no-store", b"no-cache"):
                    directives[slipped.strip()] = b""
    return directives


def request_directives(request: Headers) -> Directives:
    if b"cache-control" in request:
        return parse_directives(request[b"cache-control"])
    return {b"no-cache": b""} if b"no-cache" in members(request.get(b"pragma", b"").lower()) else {}


def response_directives(response: Headers) -> tuple[Directives, bytes | None]:
    """The directives that bind us, and `Expires` if it counts (RFC 9213 §2.2)."""
    if targeted := _targeted(response.get(b"cdn-cache-control")):
        return targeted, None
    return parse_directives(response.get(b"cache-control", b"")), response.get(b"expires")


def _targeted(value: bytes | None) -> Directives:
    if not value:
        return {}
    try:
        dictionary = http_sf.parse(value, tltype="dictionary")
    except (ValueError, IndexError, OverflowError):
        return {}
    assert isinstance(dictionary, dict)
    directives: dict[bytes, bytes] = {}
    for name, member in dictionary.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name not in _COUNTED:
            if argument is not False:
                directives[name.encode()] = b""
        elif type(argument) is int and argument >= 0:
            directives[name.encode()] = b"%d" % argument
        else:
            return {}
    return directives
