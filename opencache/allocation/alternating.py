"""The paper's probe: half a slot up for half a period, then half a slot down.

A. Araldo, G. Dán and D. Rossi, "Stochastic Dynamic Cache Partitioning for Encrypted
Content Delivery", ITC 2016.
"""

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Counts, Integers, Reals
from opencache.allocation.schedule import Schedule


def _virtual_bounds(bounds: Bounds) -> Bounds:
    """Where θ lives: it sums to K' = K − P/2 and leaves room for the probe's one slot.

    An odd count is made even by a provider that is pinned at zero.
    """
    padding = (0, len(bounds) % 2)
    floors = np.pad(bounds.floors, padding)
    ceilings = np.maximum(np.pad(bounds.ceilings, padding) - 1, floors)
    return Bounds(max(bounds.capacity - len(floors) // 2, int(floors.sum())), floors, ceilings)


class Alternating:
    steps_per_period = 2

    def __init__(
        self,
        bounds: Bounds,
        schedule: Schedule,
        random: np.random.Generator,
        *,
        by_bytes: bool,
        start: Reals | None = None,
    ) -> None:
        self._bounds = bounds
        self._virtual = _virtual_bounds(bounds)
        self._random = random
        self._by_bytes = by_bytes
        self._first_half: Counts | None = None
        self.schedule = schedule
        self.ghost_slots = np.zeros(len(bounds))
        self.theta = self._virtual.project(
            self._padded(np.zeros(len(bounds)) if start is None else start)
        )
        self._begin_period()

    def step(self, counts: Counts) -> None:
        first = self._first_half
        if first is None:
            self._first_half = counts
            self.slots = self._probe(-self._direction)
            return
        gradient = self._padded(self._cost(first) - self._cost(counts)) * self._direction
        gradient -= gradient.mean()
        requests = int(first.requests.sum() + counts.requests.sum())
        miss_ratio = int(first.misses.sum() + counts.misses.sum()) / requests if requests else 1.0
        size = self.schedule.advance(gradient, self._virtual.capacity, miss_ratio)
        self.theta = self._virtual.project(self.theta - size * gradient)
        self._begin_period()

    def _begin_period(self) -> None:
        self._first_half = None
        self._direction = self._random.permutation(np.resize([1, -1], len(self._virtual)))
        self.slots = self._probe(self._direction)

    def _probe(self, direction: Integers) -> Integers:
        """floor(θ) + ½ + D/2, less any probe that floors or ceilings leave no room for."""
        real = len(self._bounds)
        slots = np.floor(self.theta[:real]).astype(np.int64)
        raised = np.flatnonzero((direction[:real] > 0) & (slots < self._bounds.ceilings))
        slots[raised[: self._bounds.capacity - slots.sum()]] += 1
        return slots

    def _cost(self, counts: Counts) -> Reals:
        return (counts.miss_bytes if self._by_bytes else counts.misses).astype(np.float64)

    def _padded(self, values: Reals) -> Reals:
        return np.append(values, 0.0) if len(values) % 2 else values
