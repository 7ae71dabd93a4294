"""A provider's rules, as they stand for one path: plain data, made once at load."""

import re
from dataclasses import dataclass

from opencache.rules.directives import parse_directives
from opencache.rules.fields import Headers, members
from opencache.rules.targets import Parameters

ERROR_TTL_BESIDE_DEFAULT = 2.0

_CACHE_CONTROL = re.compile(rb"(?im)^cache-control: (.*)\r$")
_LIFETIME_FIELDS = frozenset({b"cache-control", b"cdn-cache-control", b"expires"})


@dataclass(frozen=True, slots=True)
class Policy:
    default_ttl: float | None = None
    error_ttl: float | None = None
    force_ttl: float | None = None
    stale_if_error: int | None = None
    ignored: Parameters | None = None
    unkeyed: Parameters | None = None
    vary: tuple[bytes, ...] = ()
    ignores_client_directives: bool = False
    response_headers: "ResponseHeaders | None" = None
    bypass: bool = False
    set_cookie: str = "bypass"
    passes_interim: bool = False
    versions_by_date: bool = False
    # A digest of the rules that decide who may have a stored response, if any is set. It is a part
    # of each variant's selector, so a variant answers only under the rules that stored it.
    mark: bytes = b""

    def lifetime_for(self, status: int) -> float | None:
        """For a response that states none."""
        if status < 400:
            return self.default_ttl
        if status not in (404, 410):
            return None
        if self.error_ttl is None and self.default_ttl is not None:
            return min(self.default_ttl, ERROR_TTL_BESIDE_DEFAULT)
        return self.error_ttl


class ResponseHeaders:
    def __init__(self, headers: dict[str, str]) -> None:
        pairs = [(name.encode(), value.encode()) for name, value in headers.items()]
        self._all = _Replacement(pairs)
        for_any = [pair for pair in pairs if pair[0].lower() not in _LIFETIME_FIELDS]
        self._for_personal = _Replacement(for_any) if for_any != pairs else None

    def apply(self, head: bytes) -> bytes:
        """What is private, or an error, keeps its own lifetime, or a later cache might share it."""
        if self._for_personal:
            told = parse_directives(b",".join(_CACHE_CONTROL.findall(head)))
            is_personal = (
                b"private" in told or b"no-store" in told or b"\nset-cookie" in head.lower()
            )
            if is_personal or head[9:10] in b"45":
                return self._for_personal.apply(head)
        return self._all.apply(head)


class _Replacement:
    def __init__(self, pairs: list[tuple[bytes, bytes]]) -> None:
        names = b"|".join(re.escape(name) for name, _ in pairs)
        self._replaced = re.compile(rb"(?i)\r\n(?:%b): [^\r]*" % names)
        self._lines = b"".join(b"%b: %b\r\n" % pair for pair in pairs if pair[1])

    def apply(self, head: bytes) -> bytes:
        return self._replaced.sub(b"", head) + self._lines


def forget_client_directives(request: Headers) -> None:
    request.pop(b"pragma", None)
    if (told := request.pop(b"cache-control", None)) and (
        kept := [m for m in members(told) if not m.lower().startswith((b"no-cache", b"max-age"))]
    ):
        request[b"cache-control"] = b", ".join(kept)
