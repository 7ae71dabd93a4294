"""The feasible allocations: between each floor and ceiling, and summing to the total."""

from dataclasses import dataclass

import numpy as np

from opencache.allocation.counts import Integers, Reals


@dataclass(frozen=True)
class Bounds:
    capacity: int
    floors: Integers
    ceilings: Integers

    def __len__(self) -> int:
        return len(self.floors)

    @property
    def total(self) -> int:
        """The slots to hand out: all of them, unless the ceilings add up to less."""
        return min(self.capacity, int(self.ceilings.sum()))

    def project(self, point: Reals) -> Reals:
        """The feasible point nearest to `point`.

        It is clip(point - level) for one level. The clipped sum falls piecewise linearly
        with the level, bending where a provider leaves its ceiling or meets its floor.
        """
        bends = np.concatenate([point - self.ceilings, point - self.floors])
        order = np.argsort(bends, kind="stable")
        bends = bends[order]
        moving = np.cumsum(np.where(order < len(self), 1, -1))[:-1]
        given_up = np.concatenate([[0.0], np.cumsum(moving * np.diff(bends))])
        level = np.interp(self.ceilings.sum() - self.total, given_up, bends)
        nearest: Reals = np.clip(point - level, self.floors, self.ceilings)
        return nearest

    def equal_split(self) -> Reals:
        return self.project(np.zeros(len(self)))

    def round(self, feasible: Reals) -> Integers:
        """Whole slots with the same sum: the largest remainders round up."""
        slots = np.floor(feasible).astype(np.int64)
        remainders = np.where(slots < self.ceilings, feasible - slots, -1.0)
        slots[np.argsort(-remainders, kind="stable")[: self.total - slots.sum()]] += 1
        return slots

    def admits(self, slots: Integers) -> bool:
        within = (self.floors <= slots) & (slots <= self.ceilings)
        return bool(within.all() and slots.sum() <= self.capacity)
