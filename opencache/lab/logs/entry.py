"""What every format gives for one line, and how its parts are read."""

import datetime
import math
import re
from collections.abc import Callable
from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

from opencache.config.units import parse_size
from opencache.lab.stage.bodies import MAX_SIZE
from opencache.rules.hosts import normalise_host

UNKNOWN = -1
LONG_LIFETIME = 3600
HOST_NAME = r"(?:[\w-]+\.)+[a-zA-Z][\w-]*"

_MONTHS = {
    name: n for n, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split())
}
_COMMON_TIME = re.compile(r"\[?(\d\d/\w{3}/\d{4}):(\d\d):(\d\d):(\d\d(?:\.\d+)?) ?([+-]\d{4})?\]?")
_ABSOLUTE = re.compile(rf"(?:https?://([^/?]*)|({HOST_NAME}(?::\d+)?)(?=/))(.*)", re.IGNORECASE)
_RANGE = re.compile(r"(?:bytes[= ])?(\d{1,13})-(\d{0,13})(?:/(\d{1,13})|/\*)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[., \xa0\u202f']\d{3})+|\d*[.,]\d*[1-9]\d*")
_AGE = re.compile(r"(s-maxage|max-age)=(\d{1,10})")
_UNSHARED = re.compile(r'(?:^|[\s",=])(?:private|no-store|no-cache)(?=[\s",]|$)')
_ROUNDED = re.compile(r"\d[.,]?\d{0,5}E\+\d\d")
# Unix seconds reach this in the year 5138; Unix milliseconds passed it in 1973.
_LATEST = 1e11


class Kind(IntEnum):
    WHOLE = auto()
    PART = auto()
    NOT_MODIFIED = auto()
    # The log has no statuses.
    UNSTATED = auto()
    # An answered GET that no shared cache may reuse.
    PRIVATE = auto()
    # Another method, or another status.
    OTHER = auto()


KINDS = {"200": Kind.WHOLE, "206": Kind.PART, "304": Kind.NOT_MODIFIED}


class Entry(NamedTuple):
    time: float | None
    # Empty where the log has none.
    host: str
    target: str
    kind: Kind
    # The bytes sent, or UNKNOWN.
    size: int
    # A Range or a Content-Range, as it was logged.
    range: str = ""
    # Tells apart the lifetimes of an object that expires soon. 0 for any other.
    epoch: int = 0


class Unreadable(ValueError):
    """The message names the cause, and quotes nothing that could be a URL or an address."""


class Format(NamedTuple):
    name: str
    # None for a line that is no request, such as a comment. Raises Unreadable.
    parse: Callable[[str], Entry | None]
    # What was guessed. It may grow as lines are parsed.
    guesses: dict[str, None]


def under_directives(entry: Entry, directives: str) -> Entry:
    """With what a logged Cache-Control says. What expires soon is likely to have changed."""
    ages = dict(_AGE.findall(directives))
    lifetime = int(ages.get("s-maxage") or ages.get("max-age") or LONG_LIFETIME)
    if entry.kind is Kind.OTHER:
        return entry
    if not lifetime or _UNSHARED.search(directives):
        return entry._replace(kind=Kind.PRIVATE)
    is_brief = lifetime < LONG_LIFETIME and entry.time is not None
    return entry._replace(epoch=1 + int((entry.time or 0) // lifetime)) if is_brief else entry


def span_of(entry: Entry) -> tuple[int, int, int] | None:
    """A part's first byte, its end, and the least length of its object, if the log shows them."""
    if not (match := _RANGE.fullmatch(entry.range)):
        return None
    first = int(match[1])
    ends = [int(match[2]) + 1] if match[2] else []
    # The client may have left early, and the size may count the head too.
    ends += [first + entry.size] if entry.size != UNKNOWN else []
    if not ends or not first <= (end := min(ends)) <= MAX_SIZE:
        return None
    return first, end, max(end, min(int(match[3] or 0), MAX_SIZE))


def split_target(written: str) -> tuple[str, str]:
    """The host, or none, and the rest."""
    if written[:1] == "/" or not (match := _ABSOLUTE.fullmatch(written)):
        return "", written
    return host_in(match[1] or match[2] or ""), match[3] if match[3][:1] == "/" else f"/{match[3]}"


@lru_cache(maxsize=4096)
def host_in(authority: str) -> str:
    host = normalise_host(authority.encode(errors="replace"))
    return host if host and host not in ("-", "_") else ""


@lru_cache(maxsize=4096)
def seconds_in(written: str) -> float:
    """Unix time in any unit, ISO 8601 or the common log's. With no zone, it is UTC."""
    try:
        if match := _COMMON_TIME.fullmatch(written):
            day, hours, minutes, seconds, zone = match.groups()
            return _start_of(day, zone) + int(hours) * 3600 + int(minutes) * 60 + float(seconds)
        if written[4:5] == "-":
            moment = datetime.datetime.fromisoformat(written.removesuffix(" UTC"))
            return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        time = float(written.replace(",", "."))
    except (ValueError, KeyError, OverflowError):
        time = math.nan
    if not abs(time) < _LATEST * 1e9:
        raise Unreadable("the time is not Unix time, or a date like 2024-10-31T13:55:36")
    if "E" in written and _ROUNDED.fullmatch(written):
        raise Unreadable("a spreadsheet has rounded the time; save that column as text")
    while abs(time) > _LATEST:
        time /= 1000
    return time


@lru_cache(maxsize=64)
def _start_of(day: str, zone: str | None) -> float:
    number, month, year = day.split("/")
    midnight = f"{year}-{_MONTHS[month.lower()] + 1:02}-{number}T00:00{zone or 'Z'}"
    return datetime.datetime.fromisoformat(midnight).timestamp()


def bytes_in(written: str) -> int:
    if written in ("", "-"):
        return UNKNOWN
    try:
        if written.isdecimal():
            size = int(written)
        elif _THOUSANDS.fullmatch(written):
            raise ValueError
        else:
            size = parse_size(written)
    except ValueError:
        raise Unreadable("the size is not whole bytes, with no separators") from None
    if size > MAX_SIZE:
        raise Unreadable("the size is more than 1 TiB")
    return size
