"""What the load generator asks for: a workload's made-up objects, or a log's real ones."""

import heapq
import itertools
import math
import re
import string
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, Protocol
from urllib.parse import quote

from opencache.errors import UserError
from opencache.lab.logs.entry import Entry, Kind, span_of
from opencache.lab.logs.log import Log
from opencache.lab.stage.bodies import Body
from opencache.lab.workloads.traffic import DEFAULT_RATE, Traffic

MAX_HOSTS = 1000
# Servers log a request when it ends, so lines come out of order: by up to so many, we assume.
REORDERED = 10_000


class Ask(NamedTuple):
    # Seconds from the start.
    offset: float
    # A place in the script's `providers`.
    provider: int
    target: str
    # None where the bytes are a real origin's, and so not known.
    expected: Body | None
    range: str = ""


class Script(Protocol):
    # Each one's name and host. It may grow as the script is read.
    providers: list[tuple[str, str]]

    def __iter__(self) -> Iterator[Ask]: ...

    def fraction_done(self, offset: float) -> float: ...


class MadeUp:
    """Objects that an origin stub has."""

    def __init__(self, traffic: Traffic) -> None:
        self.providers = [(each.name, each.hostname) for each in traffic.workload.providers]
        self._traffic = traffic

    def __iter__(self) -> Iterator[Ask]:
        # The name in the path gives each provider its own bytes, so a mix-up shows.
        prefixes = [f"/{quote(name, safe='')}-" for name, _ in self.providers]
        for batch in self._traffic.batches(self._traffic.workload.seed):
            columns = (
                each.tolist() for each in (batch.times, batch.providers, batch.objects, batch.sizes)
            )
            for offset, provider, number, size in zip(*columns, strict=True):
                path = f"{prefixes[provider]}{number}"
                yield Ask(offset, provider, f"{path}?size={size}", Body(path, size))

    def fraction_done(self, offset: float) -> float:
        return offset / self._traffic.duration


class Replay:
    """The GETs of some logs on one clock, or a list of URLs. Raises UserError."""

    def __init__(
        self, logs: Sequence[Log], host: str | None, rate: float | None, duration: float | None
    ) -> None:
        """A `rate` takes the place of the logged times. A list is repeated to fill a `duration`."""
        self.providers: list[tuple[str, str]] = []
        # By cause.
        self.left_out: Counter[str] = Counter()
        self.logs = logs
        self._host, self._rate, self._duration = host, rate, duration
        self._places: dict[str, int] = {}
        entries = heapq.merge(*map(self._usable, logs), key=lambda entry: entry.time or 0)
        if not (ahead := list(itertools.islice(entries, REORDERED))):
            causes = "".join(f"; {cause}" for cause in self.left_out)
            raise UserError(f"{logs[0].name}: holds no request to replay{causes}")
        self._place_of(Counter(entry.host for entry in ahead).most_common(1)[0][0])
        self._entries = itertools.chain(ahead, entries)
        self._is_timed = ahead[0].time is not None
        self._repeats = bool(duration) and not self._is_timed

    def __iter__(self) -> Iterator[Ask]:
        for offset, entry in self._scheduled():
            if offset >= (self._duration or math.inf):
                return
            if (place := self._place_of(entry.host)) is None:
                self.left_out[f"their host came after the first {MAX_HOSTS:,}"] += 1
            else:
                yield Ask(offset, place, _as_sent(entry.target), None, entry.range)

    def fraction_done(self, offset: float) -> float:
        files = [log.lines for log in self.logs if log.lines.path.is_file()]
        read = sum(each.position for each in files) / (
            sum(e.path.stat().st_size for e in files) or 1
        )
        return offset / self._duration if self._duration else read

    def _usable(self, log: Log) -> Iterator[Entry]:
        for entry in log:
            span = span_of(entry) if entry.kind is Kind.PART else None
            if not entry.target.startswith("/"):
                self.left_out["they name an object, and no URL"] += 1
            elif not (host := entry.host or self._host):
                self.left_out["they name no host: give one with --host"] += 1
            elif entry.kind is Kind.NOT_MODIFIED:
                self.left_out["the log has no validator for a 304"] += 1
            elif entry.kind is Kind.PART and not (span and span[0] < span[1]):
                self.left_out["the log has no range for a 206"] += 1
            else:
                yield entry._replace(
                    host=host, range=f"bytes={span[0]}-{span[1] - 1}" if span else ""
                )

    def _scheduled(self) -> Iterator[tuple[float, Entry]]:
        if self._rate or not self._is_timed:
            entries = self._again_and_again() if self._repeats else self._entries
            rate = self._rate or DEFAULT_RATE
            yield from ((number / rate, entry) for number, entry in enumerate(entries))
            return
        start = None
        rows = _sorted_nearby((e.time or 0, n, e) for n, e in enumerate(self._entries))
        for time, alike in itertools.groupby(rows, itemgetter(0)):
            start = time if start is None else start
            while together := [entry for _, _, entry in itertools.islice(alike, REORDERED)]:
                # Most logs have whole seconds, and a second's requests did not all come at once.
                gap = 0 if time % 1 else 1 / len(together)
                yield from ((time - start + n * gap, each) for n, each in enumerate(together))

    def _again_and_again(self) -> Iterator[Entry]:
        yield from self._entries
        paths = [log.lines.path for log in self.logs]
        while all(map(Path.is_file, paths)) and (first := next(again := self._read(paths), None)):
            yield first
            yield from again

    def _read(self, paths: list[Path]) -> Iterator[Entry]:
        return itertools.chain.from_iterable(self._usable(Log(path)) for path in paths)

    def _place_of(self, host: str) -> int | None:
        if host not in self._places and len(self._places) < MAX_HOSTS:
            self._places[host] = len(self._places)
            self.providers.append((host, host))
        return self._places.get(host)


def _sorted_nearby(rows: Iterator[tuple[float, int, Entry]]) -> Iterator[tuple[float, int, Entry]]:
    waiting = sorted(itertools.islice(rows, REORDERED))
    yield from (heapq.heappushpop(waiting, row) for row in rows)
    yield from sorted(waiting)


def _as_sent(logged: str) -> str:
    """Servers log an unusual byte as \\xHH. The result cannot break out of a request line."""
    target = re.sub(r"\\x([0-9A-Fa-f]{2})", r"%\1", logged.partition("#")[0])
    return quote(target, safe=string.punctuation, errors="surrogateescape")
