"""The default probe: ghost lists measure a band of extra slots on the very same requests."""

from dataclasses import replace

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Counts, Integers, Reals
from opencache.allocation.loans import Loans

# A miss costs its bytes and this part of the mean entry's, so that small objects count too.
MISS_COST = 0.1


def band(theta: Reals, capacity: int) -> Reals:
    """w = (θ + f) / 4, where f is the equal share."""
    return (theta + capacity / len(theta)) / 4


class Paired:
    steps_per_period = 1

    def __init__(
        self,
        bounds: Bounds,
        *,
        by_bytes: bool,
        lends: bool = False,
        start: Reals | None = None,
        evidence: float = 0.0,
    ) -> None:
        self._bounds = bounds
        self._by_bytes = by_bytes
        self._loans = Loans(len(bounds), by_bytes=by_bytes) if lends else None
        self.evidence = evidence
        self._move_to(bounds.equal_split() if start is None else start)

    def limit_to(self, ceilings: Integers) -> None:
        """From the next step on."""
        self._bounds = replace(self._bounds, ceilings=ceilings)

    def step(self, counts: Counts) -> None:
        if counts.filling and not self.evidence:
            # Nothing has been evicted, so ghosts say nothing: follow the bytes held.
            if held := counts.used_bytes.sum():
                self._move_to(counts.used_bytes / held * self._bounds.total)
            return
        fair = self._bounds.capacity / len(self._bounds)
        saved = self._saved_misses(counts)
        gain = saved * 2 * fair / (self.theta + fair)  # per band of equal width
        if (can_grow := self.theta < self._bounds.ceilings - 0.5).any():
            # However much one at its ceiling would gain, it must not drown the others' differences.
            gain = np.minimum(gain, gain[can_grow].max())
        self.evidence += float(saved.mean())
        damping = 100 * (self.evidence + 30) / (self.evidence + 1530)  # from 2 up to 100
        self._move_to(self.theta + 0.5 * fair * (gain - gain.mean()) / (gain.mean() + damping))
        if self._loans:
            self.slots = self._bounds.round(self._loans.after(counts, self.theta, self._bounds))

    def _saved_misses(self, counts: Counts) -> Reals:
        if self._by_bytes and counts.entries.any():
            mean_entry = counts.used_bytes.sum() / counts.entries.sum()
            saved = counts.ghost_bytes / max(mean_entry, 1) + MISS_COST * counts.ghost_hits
            return np.asarray(saved / (1 + MISS_COST), dtype=np.float64)
        return counts.ghost_hits.astype(np.float64)

    def _move_to(self, point: Reals) -> None:
        self.theta = self._bounds.project(point)
        self.slots = self._bounds.round(self.theta)
        self.ghost_slots = band(self.theta, self._bounds.capacity)
