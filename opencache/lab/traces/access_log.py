"""The common and combined log formats, as nginx and Apache write them."""

import datetime
import functools
import re
from collections.abc import Iterable, Iterator

from opencache.lab.traces.rows import Row

_ENTRY = re.compile(
    r'[^\[]+ \[(?P<time>\d\d/\w{3}/\d{4}[^\]]*)\] "(?P<request>(?:[^"\\]|\\.)*)"'
    r" (?P<status>\d{3}) (?P<size>\d{1,12}|-)(?:\s|$)"
)
_FROM_A_CACHE = ("200", "206", "304")


def is_entry(line: str) -> bool:
    return bool(_ENTRY.match(line))


def read_log(lines: Iterable[str]) -> Iterator[Row]:
    """The GETs that a cache could have answered."""
    for line in lines:
        if not line.strip():
            continue
        if not (entry := _ENTRY.match(line)):
            raise ValueError("not a line of a common or combined access log")
        request = entry["request"].split()
        if len(request) > 1 and request[0] == "GET" and entry["status"] in _FROM_A_CACHE:
            size = 0 if entry["size"] == "-" or entry["status"] == "304" else int(entry["size"])
            yield _seconds(entry["time"]), request[1], size


@functools.lru_cache(maxsize=1024)
def _seconds(written: str) -> float:
    try:
        return datetime.datetime.strptime(written, "%d/%b/%Y:%H:%M:%S %z").timestamp()
    except ValueError:
        raise ValueError(f"{written!r} is not a time like 10/Oct/2024:13:55:36 +0200") from None
