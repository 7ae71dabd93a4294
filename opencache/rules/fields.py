"""Header fields as bytes, so that values pass through untouched."""

import calendar
import re
from collections.abc import Callable, Container, Iterable
from email.utils import formatdate
from functools import lru_cache
from typing import TypeVar

# In order, with names as they were spelled.
Fields = list[tuple[bytes, bytes]]
# By lower-case name, with repeated lines joined by commas.
Headers = dict[bytes, bytes]
Parsed = TypeVar("Parsed")

MAX_REMEMBERED_VALUE = 256
TOKEN = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authentication-info "
    b"proxy-authorization te trailer transfer-encoding upgrade".split()
)
MAX_SECONDS = 2**31  # RFC 9111 §1.2.2

_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+"?)++', re.DOTALL)
_PLAIN_SPELLING = bytes(
    code if bytes([code]).isalnum() else ord("-") for code in range(256)
).lower()
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATES = [
    re.compile(form)
    for form in (
        rb"[a-z]{3}, (?P<day>\d\d) (?P<month>[a-z]{3}) (?P<year>\d{4}) %b gmt" % _TIME,
        rb"[a-z]{6,9}, (?P<day>\d\d)-(?P<month>[a-z]{3})-(?P<year>\d\d) %b gmt" % _TIME,
        rb"[a-z]{3} (?P<month>[a-z]{3}) (?P<day>[ \d]\d) %b (?P<year>\d{4})" % _TIME,
    )
]


def remembered(parse: Callable[[bytes], Parsed]) -> Callable[[bytes], Parsed]:
    """Keep the results for the short values that recur. A long one would be kept at great cost."""
    recall = lru_cache(maxsize=256)(parse)
    return lambda value: (recall if len(value) <= MAX_REMEMBERED_VALUE else parse)(value)


def index(fields: Iterable[tuple[bytes, bytes]]) -> Headers:
    headers: Headers = {}
    for name, value in fields:
        lowered = name.lower()
        headers[lowered] = headers[lowered] + b", " + value if lowered in headers else value
    return headers


def spelled_plainly(name: bytes) -> bytes:
    """To a CGI-style origin `X_User` is `X-User`, and to some so is `X.User`."""
    return name.translate(_PLAIN_SPELLING)


def members(value: bytes) -> list[bytes]:
    """The members of a comma-separated list. Commas inside quotes do not split."""
    pieces = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [member for piece in pieces if (member := piece.strip(b" \t"))]


def is_set_by_proxies(name: bytes) -> bool:
    """The fields that a trusted proxy must set itself or remove, by their lower-case names."""
    return name.startswith(b"x-forwarded-") or name in (b"forwarded", b"x-real-ip")


def without(fields: Iterable[tuple[bytes, bytes]], names: Container[bytes]) -> Fields:
    return [field for field in fields if field[0].lower() not in names]


def serialise(fields: Iterable[tuple[bytes, bytes]]) -> bytes:
    return b"".join([b"%b: %b\r\n" % field for field in fields])


def deserialise(block: bytes) -> Fields:
    lines = (line.partition(b": ") for line in block.split(b"\r\n")[:-1])
    return [(name, value) for name, _, value in lines]


def parse_seconds(value: bytes | None) -> int | None:
    if value is None or not value.isdigit():
        return None
    digits = value.lstrip(b"0")
    return MAX_SECONDS if len(digits) > 10 else min(int(digits or b"0"), MAX_SECONDS)


def parse_date(value: bytes | None) -> int | None:
    return _parse_date(value) if value else None


@remembered
def _parse_date(value: bytes) -> int | None:
    """Unix time from the three forms of RFC 9110 §5.6.7.

    `email.utils` is too forgiving here: an invalid `Expires` must mean expired.
    """
    text = value.lower()
    for form in _DATES:
        if (match := form.fullmatch(text)) and match["month"] in _MONTHS:
            year, day, hour, minute, second = map(
                int, match.group("year", "day", "hour", "minute", "second")
            )
            if len(match["year"]) == 2:
                year += 2000 if year < 70 else 1900
            if year and 1 <= day <= 31 and hour < 24 and minute < 60 and second <= 60:
                month = _MONTHS.index(match["month"]) + 1
                return calendar.timegm((year, month, day, hour, minute, second))
    return None


def format_date(time: float) -> bytes:
    return formatdate(time, usegmt=True).encode()
