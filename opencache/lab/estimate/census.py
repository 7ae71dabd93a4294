"""One pass over the logs: exact totals, and a sample of objects that fits in memory."""

from collections import Counter
from collections.abc import Callable, Sequence
from hashlib import blake2b
from itertools import islice
from pathlib import Path

import numpy as np

from opencache.allocation.counts import Integers, Reals
from opencache.errors import UserError
from opencache.lab.estimate.owners import NOBODY, ByHost
from opencache.lab.logs.entry import UNKNOWN, Entry, Kind, span_of
from opencache.lab.logs.log import UNCACHEABLE, Log
from opencache.lab.logs.pieces import Requests

# Transit is billed on the means over this long.
INTERVAL = 300
# A cell is one interval of one provider.
CELLS_AN_INTERVAL = 2**18
# A log with no times is taken to have so many requests a second.
UNTIMED_RATE = 100
CHUNK = 2**14
TELLING_LINES = 5
FOREIGN = "the host is not in the settings"
# The rows of `Census.totals`. What is passed could never be a hit.
REQUESTS, BYTES, PASSED_REQUESTS, PASSED_BYTES = range(4)


class Census:
    def __init__(self, owners: ByHost, slice_size: int, most_pieces: int, host: str | None) -> None:
        """`host` is that of the lines that name none."""
        self.owners = owners
        self.slice_size = slice_size
        self.one_in = 1
        self.logs: list[Log] = []
        self.read = 0
        self.foreign = 0
        # Lines that need a word, by kind.
        self.oddities: Counter[str] = Counter()
        self.has_hostless = False
        self.is_timed: bool | None = None
        self.first, self.last = np.inf, -np.inf
        self._host = host
        self._beginnings: dict[tuple[Entry, ...], Log] = {}
        self._most_pieces = most_pieces
        self._origin: float | None = None
        self._kept: list[Requests] = []
        self._kept_pieces = 0
        self._cells: list[Integers] = []
        self._totals: list[Reals] = []

    def take(self, paths: Sequence[Path], on_progress: Callable[[float | None, str], None]) -> None:
        """Raises UserError."""
        whole = sum(path.stat().st_size for path in paths if path.is_file())
        for path in paths:
            self.logs.append(log := Log(path))
            entries = iter(log)
            while chunk := list(islice(entries, CHUNK)):
                self._refuse_a_copy(log, chunk)
                self._count(log, chunk)
                done = sum(each.lines.position for each in self.logs)
                on_progress(done / whole if done <= whole else None, f"{self.read:,} lines")
        if not self.read:
            raise UserError(self._why_empty())
        self._merge_cells()
        self.cells, self.totals = self._cells[0], self._totals[0]
        sample, self._kept = Requests.joined(self._kept), []
        # Servers log a request when it ends, and files come in any order.
        self.sample = sample[np.argsort(sample.times, kind="stable")]

    def cells_of(self, times: Reals, providers: Integers) -> Integers:
        assert self._origin is not None
        intervals = ((times - self._origin) // INTERVAL).astype(np.int64)
        return intervals * CELLS_AN_INTERVAL + providers

    def _refuse_a_copy(self, log: Log, chunk: list[Entry]) -> None:
        """The second time, every line of it would be a hit."""
        if log.read == len(chunk) >= TELLING_LINES and chunk[0].time is not None:
            start = tuple(chunk[: 10 * TELLING_LINES])
            if (other := self._beginnings.setdefault(start, log)) is not log:
                raise UserError(f"{log.name}: begins as {other.name} does; give only one of them")

    def _count(self, log: Log, chunk: list[Entry]) -> None:
        hosts = [entry.host or self._host_for(log, entry) for entry in chunk]
        places = self.owners.places_of(hosts, [entry.size for entry in chunk])
        if NOBODY in places:
            own = [index for index, place in enumerate(places) if place != NOBODY]
            self.foreign += len(chunk) - len(own)
            if not own:
                return
            chunk, hosts, places = (
                [chunk[i] for i in own],
                [hosts[i] for i in own],
                [places[i] for i in own],
            )
        written_times, _, targets, written_kinds, written_sizes, _, epochs = zip(
            *chunk, strict=True
        )
        times, providers = self._times_of(log, written_times), np.array(places)
        kinds, sizes = np.fromiter(written_kinds, np.int8), np.array(written_sizes)
        keys = list(map(self.owners.key_of, places, hosts, targets))
        is_passed = (kinds == Kind.PRIVATE) | np.array([key is None for key in keys])
        for index in np.flatnonzero(epochs).tolist():
            keys[index] = f"{epochs[index]} {keys[index]}"
        is_304 = kinds == Kind.NOT_MODIFIED

        sent = np.where(is_304, 0, sizes.clip(0))
        firsts, ends, extents = np.zeros_like(sent), sent.copy(), sent.copy()
        for index in np.flatnonzero((kinds == Kind.PART) & ~is_passed).tolist():
            if span := span_of(chunk[index]):
                firsts[index], ends[index], extents[index] = span
            else:
                keys[index] = f"line {self.read + index}"  # it takes space, and is never a hit
                self.oddities["range"] += 1
        self.oddities.update(
            size=int(((sizes == UNKNOWN) & ~is_304 & (ends == 0)).sum()),
            brief=int(np.count_nonzero(epochs)),
            status=int((kinds == Kind.UNSTATED).sum()),
            private=int(is_passed.sum()),
            not_modified=int(is_304.sum()),
        )
        self.read += len(chunk)

        sent = ends - firsts
        self._cells.append(self.cells_of(times, providers))
        self._totals.append(np.array([np.ones(len(sent)), sent, is_passed, sent * is_passed]))
        if len(self._cells) > 32:
            self._merge_cells()
        self._keep(Requests(times, providers, _digests(keys), firsts, ends, extents)[~is_passed])

    def _host_for(self, log: Log, entry: Entry) -> str:
        if self._host:
            return self._host
        self.has_hostless = True
        # Two research traces may have one number for different objects.
        return (log.family if entry.target.startswith("/") else log.file_name) or "the log"

    def _times_of(self, log: Log, written: Sequence[float | None]) -> Reals:
        is_timed = written[0] is not None
        if self.is_timed not in (None, is_timed):
            raise UserError(
                f"{log.name}: cannot be put on one clock, since only some logs have times"
            )
        self.is_timed = is_timed
        if is_timed:
            times: Reals = np.array(written)
        else:
            times = np.arange(self.read, self.read + len(written)) / UNTIMED_RATE
        self._origin = times[0] if self._origin is None else self._origin
        self.first, self.last = min(self.first, times.min()), max(self.last, times.max())
        return times

    def _keep(self, requests: Requests) -> None:
        self._kept.append(self._sampled(requests))
        while self._kept_pieces > self._most_pieces:
            self.one_in, self._kept_pieces = 2 * self.one_in, 0
            self._kept = list(map(self._sampled, self._kept))

    def _sampled(self, requests: Requests) -> Requests:
        _, counts = requests.slices(self.slice_size, self.one_in)
        self._kept_pieces += int(counts.sum())
        return requests[counts > 0]

    def _merge_cells(self) -> None:
        cells, places = np.unique(np.concatenate(self._cells), return_inverse=True)
        totals: Reals = np.array(
            [np.bincount(places, row) for row in np.hstack(self._totals)], float
        )
        self._cells, self._totals = [cells], [totals]

    def _why_empty(self) -> str:
        name = self.logs[0].name
        if self.foreign and self.has_hostless:
            return f"{name}: names no host, and the settings have several; give one with --host"
        if self.foreign:
            return f"{name}: no line is for a host of the settings; run it without --config"
        cause = f"{name}: holds no requests that a cache could answer"
        if any(log.skipped[UNCACHEABLE] for log in self.logs):
            cause += f": each is {UNCACHEABLE}. A CONNECT tunnel shows no URL, and is of no use"
        return cause


def _digests(keys: Sequence[str | None]) -> Integers:
    digests = [
        blake2b((key or "").encode(errors="surrogatepass"), digest_size=8).digest() for key in keys
    ]
    return (np.frombuffer(b"".join(digests), np.uint64) >> 2).astype(np.int64)
