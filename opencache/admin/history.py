"""The node's recent past, in memory that does not grow with time.

Samples never change once taken, so a list of them is safe to hand to a thread.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from opencache.admin.status import NodeStatus

Integers = NDArray[np.int64]

SAMPLE_SECONDS = 1.0
RECENT_SECONDS = 15
# Each span is kept at its own resolution, as this many points.
SPANS = {"5m": 300, "1h": 3600, "24h": 86400}
POINTS = 300
CHARTED_PROVIDERS = 8
COUNTERS = ("hits", "misses", "hit_bytes", "miss_bytes", "origin_errors", "origin_bytes")


@dataclass(frozen=True, slots=True)
class Reading:
    """Every provider's figures at one moment."""

    moment: float
    names: tuple[str, ...]
    slots: Integers
    # A row for each name and a column for each of COUNTERS.
    counters: Integers

    @classmethod
    def of(cls, status: NodeStatus, moment: float) -> "Reading":
        providers = status.providers
        rows = [
            (p.hits, p.misses, p.hit_bytes, p.miss_bytes, p.origin.errors, p.origin.body_bytes)
            for p in providers
        ]
        return cls(
            moment,
            tuple(provider.name for provider in providers),
            np.array([provider.slots for provider in providers], dtype=np.int64),
            np.array(rows, dtype=np.int64).reshape(-1, len(COUNTERS)),
        )

    def counted_since(self, earlier: "Reading") -> Integers:
        before = aligned(earlier.counters, earlier.names, self.names)
        # A provider that was removed and added again counts from zero.
        before[(before > self.counters).any(axis=1)] = 0
        return self.counters - before

    def slots_gained_since(self, earlier: "Reading") -> Integers:
        return self.slots - aligned(earlier.slots, earlier.names, self.names)


@dataclass(frozen=True, slots=True)
class Point:
    moment: float
    names: tuple[str, ...]
    slots: Integers
    # Of all providers, those since removed included, so these never fall.
    hit_bytes: int
    miss_bytes: int


def aligned(rows: Integers, names: Sequence[str], wanted: Sequence[str]) -> Integers:
    """A copy of `rows` in the order of `wanted`, with zeros for a name that it lacks."""
    if names == wanted:
        return rows.copy()
    position = {name: index for index, name in enumerate(names)}
    padded = np.concatenate([rows, np.zeros((1, *rows.shape[1:]), dtype=np.int64)])
    return padded[[position.get(name, -1) for name in wanted]]


class History:
    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=int(RECENT_SECONDS / SAMPLE_SECONDS) + 1)
        self._spans: dict[str, deque[Point]] = {span: deque(maxlen=POINTS) for span in SPANS}
        self._latest: Point | None = None

    @property
    def start_of_recent(self) -> Reading | None:
        """The reading of about RECENT_SECONDS ago, or the first one."""
        return self._readings[0] if self._readings else None

    def add(self, reading: Reading) -> None:
        names, hit_bytes, miss_bytes = reading.names, 0, 0
        if last := self._latest:
            totals = reading.counted_since(self._readings[-1]).sum(axis=0)
            hit_bytes = last.hit_bytes + int(totals[COUNTERS.index("hit_bytes")])
            miss_bytes = last.miss_bytes + int(totals[COUNTERS.index("miss_bytes")])
            names = last.names if last.names == names else names  # one tuple for all points
        self._readings.append(reading)
        self._latest = Point(reading.moment, names, reading.slots, hit_bytes, miss_bytes)
        for span, points in self._spans.items():
            step = SPANS[span] / POINTS
            if not points or reading.moment // step > points[-1].moment // step:
                points.append(self._latest)

    def points(self, span: str) -> list[Point]:
        if not (latest := self._latest):
            return []
        start = latest.moment - SPANS[span]
        kept = [point for point in self._spans[span] if start <= point.moment < latest.moment]
        return [*kept, latest]


def chart(points: Sequence[Point], epoch: float) -> dict[str, object]:
    """Series for the providers that have held the most, and one for all the others.

    `epoch` is the date at which the monotonic clock read zero.
    """
    names = _largest(points)
    slots = np.zeros((len(points), len(names)), dtype=np.int64)
    for row, point in zip(slots, points, strict=True):
        row[:] = aligned(point.slots, point.names, names)
    others = [int(point.slots.sum() - row.sum()) for row, point in zip(slots, points, strict=True)]
    hit_rates = [(b.hit_bytes - a.hit_bytes) / (b.moment - a.moment) for a, b in pairwise(points)]
    miss_rates = [
        (b.miss_bytes - a.miss_bytes) / (b.moment - a.moment) for a, b in pairwise(points)
    ]
    return {
        "times": [round(epoch + point.moment, 1) for point in points],
        "providers": [
            {"name": name, "slots": series}
            for name, series in zip(names, slots.T.tolist(), strict=True)
        ],
        "other_slots": others,
        # Each rate is of the interval that ends at its time, so the first time has none.
        "hit_bytes_per_second": [None, *map(round, hit_rates)][: len(points)],
        "miss_bytes_per_second": [None, *map(round, miss_rates)][: len(points)],
    }


def _largest(points: Sequence[Point]) -> list[str]:
    """Of today's providers, in the order of the settings, so that the bands keep their places."""
    if not points:
        return []
    names = points[-1].names
    peaks = np.max([aligned(point.slots, point.names, names) for point in points], axis=0)
    chosen = np.argsort(-peaks, kind="stable")[:CHARTED_PROVIDERS]
    return [names[index] for index in sorted(chosen)]
