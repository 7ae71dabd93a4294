"""From a file, however it was saved, to arrays. Object names are replaced by numbers."""

import csv
import gzip
import io
import itertools
import zlib
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from opencache.allocation.counts import Integers, Reals
from opencache.config.text import detect_encoding
from opencache.errors import UserError
from opencache.lab.traces.access_log import is_entry, read_log
from opencache.lab.traces.rows import Row
from opencache.lab.traces.table import as_header, read_table

MAX_REQUESTS = 50_000_000
MAX_LINE = 65_536
MAX_LINES_ABOVE_HEADER = 20


@dataclass(frozen=True)
class Trace:
    # Seconds from the first request, in order. None if the file has no times.
    times: Reals | None
    objects: Integers
    # By object: the largest size recorded for it, or 0.
    sizes: Integers


class _Lines:
    """Remembers how far it is, so that any parser's error can name the line."""

    def __init__(self, text: TextIO) -> None:
        self._text = text
        self.number = 0

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_LINE):
            self.number += 1
            if len(line) == MAX_LINE:
                raise ValueError(f"a line of more than {MAX_LINE:,} characters")
            yield line


def read_trace(path: Path) -> Trace:
    try:
        with path.open("rb") as file:
            gzipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if gzipped else path.open("rb") as data:
            encoding = detect_encoding(data.read(4))
            data.seek(0)
            # Names are only compared, so bytes of a legacy code page can stay as they are.
            lines = _Lines(io.TextIOWrapper(data, encoding, errors="surrogateescape"))
            try:
                trace = _parse(iter(lines))
            except (ValueError, csv.Error) as error:
                raise UserError(f"{path}:{max(lines.number, 1)}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{path}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror}") from None
    if trace is None:
        raise UserError(
            f"{path}:1: neither an access log nor CSV with a header such as time,object,size"
        )
    if not len(trace.objects):
        raise UserError(f"{path}: holds no requests that a cache could answer")
    return trace


def _parse(lines: Iterator[str]) -> Trace | None:
    for line in itertools.islice(lines, MAX_LINES_ABOVE_HEADER):
        if is_entry(line):
            trace = _collect(read_log(itertools.chain([line], lines)))
            # An object seen only in 304s has a size that the log does not give.
            if trace.sizes.any():
                trace.sizes[trace.sizes == 0] = np.median(trace.sizes[trace.sizes > 0])
            return trace
        if header := as_header(line):
            return _collect(read_table(header, lines))
    return None


def _collect(rows: Iterator[Row]) -> Trace:
    numbers: dict[str, int] = {}
    times, objects, sizes = array("d"), array("q"), array("q")
    for time, name, size in rows:
        number = numbers.setdefault(name, len(numbers))
        if number == len(sizes):
            sizes.append(size)
        elif size > sizes[number]:
            sizes[number] = size
        objects.append(number)
        if time is not None:
            times.append(time)
        if len(objects) > MAX_REQUESTS:
            raise ValueError(f"more than {MAX_REQUESTS:,} requests; cut the file here")
    if not times:
        return Trace(None, np.array(objects), np.array(sizes))
    # Servers log a request when it ends, so lines come slightly out of order.
    order = np.argsort(times, kind="stable")
    return Trace(np.array(times)[order] - min(times), np.array(objects)[order], np.array(sizes))
