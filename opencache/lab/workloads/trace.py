"""A log as one provider's requests. Objects' names are replaced by numbers."""

from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opencache.allocation.counts import Integers, Reals
from opencache.errors import UserError
from opencache.lab.logs.entry import UNKNOWN, Kind, span_of
from opencache.lab.logs.log import WITHOUT_RANGE, Log
from opencache.lab.logs.pieces import Pieces, Requests
from opencache.lab.stage.bodies import MAX_SIZE

MAX_REQUESTS = 50_000_000
SLICE_SIZE = 2**20


@dataclass(frozen=True)
class Trace:
    """An object that is asked for by range is cut into slices, and each counts as a request."""

    # Seconds from the first request, in order. None if the file has no times.
    times: Reals | None
    objects: Integers
    # For each request: what a cache would hold, or 0 if the file has no size for it.
    sizes: Integers
    # UNKNOWN where that is the whole size.
    sent: Integers
    # What was guessed or skipped.
    notes: list[str]


def read_trace(path: Path, host: str | None = None) -> Trace:
    """With a `host`, the lines that name another are left out."""
    log = Log(path, is_strict=True)
    numbers: dict[object, int] = {}
    times, rows = array("d"), array("q")
    ranged: set[int] = set()
    without_range, has_statuses = 0, False
    for entry in log:
        if host and entry.host and entry.host != host:
            continue
        size = 0 if entry.kind is Kind.NOT_MODIFIED else max(entry.size, 0)
        if entry.size == 0 and entry.kind is Kind.UNSTATED:
            size = 1  # in a trace, 0 stands for no size
        span = span_of(entry) if entry.kind is Kind.PART else (0, size, size)
        is_unique = not span or entry.kind is Kind.PRIVATE
        name = log.read if is_unique else (entry.host, entry.target, entry.epoch)
        number = numbers.setdefault(name, len(numbers))
        if span and entry.kind is Kind.PART:
            ranged.add(number)
        without_range += not span
        has_statuses |= entry.kind is not Kind.UNSTATED
        rows.extend((number, *(span or (0, size, size))))
        times.append(np.nan if entry.time is None else entry.time)
        if len(times) > MAX_REQUESTS:
            raise UserError(f"{path}: has more than {MAX_REQUESTS:,} requests; cut it shorter")
    if not times:
        whose = f" for the host {host}" if log.read else ""
        raise UserError(f"{path}: holds no requests{whose} that a cache could answer")

    objects, *spans = np.frombuffer(rows, np.int64).reshape(-1, 4).T
    # Servers log a request when it ends, so lines come slightly out of order.
    requests = Requests(np.array(times), objects * 0, objects, *spans)
    requests = requests[np.argsort(requests.times, kind="stable")]
    widths = np.where(np.isin(requests.objects, list(ranged)), SLICE_SIZE, MAX_SIZE)
    if requests.slices(widths)[1].sum() > MAX_REQUESTS:
        raise UserError(f"{path}: has more than {MAX_REQUESTS:,} slices; cut it shorter")
    pieces = Pieces.of(requests, widths)
    sizes, sent = pieces.sizes, pieces.sent
    if has_statuses and sizes.any():
        # An object seen only in 304s has a size that the log does not give.
        sizes = np.where(sizes, sizes, int(np.median(sizes[sizes > 0])))
    else:
        sent = np.full(len(sent), UNKNOWN)
    notes = [f"{path}: {note}" for note in (*log.guesses(), *log.faults())]
    notes += [f"{path}: {without_range:,} {WITHOUT_RANGE}"] if without_range else []
    offsets = (requests.times - requests.times[0])[pieces.requests]
    return Trace(None if np.isnan(offsets[0]) else offsets, pieces.keys, sizes, sent, notes)
