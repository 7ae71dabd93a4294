"""Joins a budget to an allocator: totals go one way, slots the other.

The node and the simulator both drive their partitions through this class.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opencache.allocation.alternating import Alternating
from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Counts, Integers, Reals
from opencache.allocation.fixed import Fixed
from opencache.allocation.paired import Paired
from opencache.allocation.schedule import Schedule
from opencache.config.allocator import AllocatorSettings
from opencache.store.budget import Budget
from opencache.store.partition import Partition


def make_allocator(
    settings: AllocatorSettings,
    bounds: Bounds,
    *,
    lends: bool = False,
    static_slots: Sequence[int] = (),
    start: Reals | None = None,
    evidence: float = 0.0,
) -> Allocator:
    if settings.policy == "static":
        return Fixed(np.array(static_slots, dtype=np.int64), bounds.capacity)
    if settings.policy == "uniform":
        return Fixed(bounds.round(bounds.equal_split()), bounds.capacity)
    by_bytes = settings.objective == "bytes"
    if settings.probe == "paired":
        return Paired(bounds, by_bytes=by_bytes, lends=lends, start=start, evidence=evidence)
    schedule = Schedule(settings.steps, settings.step_scale, settings.period, settings.reset_every)
    random = np.random.default_rng(settings.seed)
    return Alternating(bounds, schedule, random, by_bytes=by_bytes, start=start)


class Space(NamedTuple):
    """What an allocator divides."""

    budget: Budget
    partitions: Sequence[Partition]
    bounds: Bounds
    slot_size: int
    lend: bool


class Resizer:
    """Call `step` every period / `allocator.steps_per_period`, then trim the budget."""

    def __init__(self, space: Space, allocator: Allocator) -> None:
        self.allocator = allocator
        self._space = space
        self._counted = self._totals()
        self._apply()

    def step(self) -> Counts:
        """If the allocator fails, this raises and the last allocation stays in force."""
        totals = self._totals()
        hits, misses, hit_bytes, miss_bytes, ghost_hits, ghost_bytes = totals - self._counted
        self._counted = totals
        counts = Counts(
            requests=hits + misses,
            misses=misses,
            hit_bytes=hit_bytes,
            miss_bytes=miss_bytes,
            ghost_hits=ghost_hits,
            ghost_bytes=ghost_bytes,
            used_bytes=np.array([partition.used for partition in self._space.partitions]),
            entries=np.array([len(partition.order) for partition in self._space.partitions]),
            filling=self._space.lend and not self._space.budget.has_been_full,
        )
        self._step_allocator(counts)
        self._apply()
        return counts

    def _totals(self) -> Integers:
        every = (partition.totals for partition in self._space.partitions)
        rows = [
            (t.hits, t.misses, t.hit_bytes, t.miss_bytes, t.ghost_hits, t.ghost_bytes)
            for t in every
        ]
        return np.array(rows, dtype=np.int64).T

    def _apply(self) -> None:
        if not self._space.bounds.admits(self.allocator.slots):
            raise ArithmeticError("the allocator proposed an infeasible allocation")
        self._put_in_force(self.allocator.slots)

    def _step_allocator(self, counts: Counts) -> None:
        self.allocator.step(counts)

    def _put_in_force(self, slots: Integers) -> None:
        space, size = self._space, self._space.slot_size
        self.slots = slots
        ceilings = space.bounds.ceilings if space.lend else slots
        self._resize(slots * size, ceilings * size, self.allocator.ghost_slots * size)

    def _resize(self, *sizes: Integers | Reals) -> None:
        """Shares, ceilings and ghost limits, in bytes."""
        shares, ceilings, ghost_limits = (each.astype(np.int64).tolist() for each in sizes)
        self._space.budget.resize(
            zip(self._space.partitions, shares, ceilings, ghost_limits, strict=True)
        )
