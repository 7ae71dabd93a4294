"""CSV, as scripts and spreadsheets save it: a column `object`, and optionally `time` and `size`."""

import csv
import datetime
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from opencache.config.units import parse_size
from opencache.lab.bodies import MAX_SIZE
from opencache.lab.traces.rows import Row

_DELIMITERS = ",;\t|"
_SPELLINGS = {"timestamp": "time", "url": "object", "bytes": "size"}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
# Unix seconds reach this in the year 5138; Unix milliseconds passed it in 1973.
_LATEST = 1e11


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: list[str]


def as_header(line: str) -> Header | None:
    for delimiter in _DELIMITERS:
        names = _names(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
        if "object" in names:
            for name in ("time", "object", "size"):
                if names.count(name) > 1:
                    raise ValueError(f"two columns give the {name}")
            return Header(delimiter, names)
    return None


def read_table(header: Header, lines: Iterable[str]) -> Iterator[Row]:
    width = len(header.names)
    # A column that is not there reads the empty cell added after the last.
    time_at, object_at, size_at = (
        header.names.index(name) if name in header.names else width
        for name in ("time", "object", "size")
    )
    timed: bool | None = None
    for cells in csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True):
        if not "".join(cells).strip():
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise ValueError(f"{len(cells)} values under a header of {width}")
        cells += [""] * (width + 1 - len(cells))
        time, name = cells[time_at].strip(), cells[object_at].strip()
        if not name:
            raise ValueError("object: is empty")
        if "\n" in name:
            raise ValueError("object: runs over several lines; is a quote left open above?")
        if name.lower() in ("object", "url") and _names(cells[:width]) == header.names:
            continue  # files joined end to end repeat their header
        if timed is None:
            timed = bool(time)
        if timed != bool(time):
            raise ValueError("time: give it in every row or in none")
        yield _seconds(time, header) if timed else None, name, _bytes(cells[size_at].strip())


def _names(cells: list[str]) -> list[str]:
    names = (cell.strip().strip("\ufeff#").strip().lower() for cell in cells)
    return [_SPELLINGS.get(name, name) for name in names]


def _seconds(written: str, header: Header) -> float:
    try:
        # Spreadsheets that separate with semicolons write a decimal comma.
        seconds = float(written.replace(",", ".") if header.delimiter == ";" else written)
    except ValueError:
        try:
            moment = datetime.datetime.fromisoformat(written)
            seconds = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        except ValueError:
            seconds = math.nan
    if not math.isfinite(seconds):
        raise ValueError(f"time: {written!r} is not seconds, like 12.5, or 2024-10-31T13:55:36")
    if abs(seconds) > _LATEST:
        raise ValueError(f"time: {written!r} is too large for seconds; is it milliseconds?")
    return seconds


def _bytes(written: str) -> int:
    if written in ("", "-"):
        return 0
    if _THOUSANDS.fullmatch(written) or re.fullmatch(r"\d*\.\d*[1-9]\d*", written):
        raise ValueError(f"size: {written!r} should be whole bytes, with no separators")
    try:
        size = int(written) if written.isdecimal() else parse_size(written)
    except ValueError as error:
        raise ValueError(f"size: {error}") from None
    if size > MAX_SIZE:
        raise ValueError(f"size: {written!r} is more than 1TiB")
    return max(size, 1)
