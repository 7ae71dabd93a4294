"""Lending the slots of providers that have gone quiet, or that a surge has left far behind.

A burst is over before the probe has moved enough slots to it. So a provider whose parts of the
traffic and of the hits have both fallen below what is usual for it lends slots in proportion.
Steady traffic makes no loans, nor does a flood, which earns no hits.
"""

import math

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Counts, Reals

# How long counts stay recent, and parts usual: in the bytes held, missed over again.
RECENT, USUAL = 0.03, 1.0
# A part of the traffic may fall to a half before anything is lent.
_TOLERANCE = np.array([[2.0], [1.0]])
_TINY = 1e-9


class Loans:
    def __init__(self, providers: int, *, by_bytes: bool) -> None:
        self._by_bytes = by_bytes
        # Traffic in the first row, and hits in the second.
        self._recent = np.zeros((2, providers))
        self._usual_parts = np.zeros((2, providers))

    def after(self, counts: Counts, theta: Reals, bounds: Bounds) -> Reals:
        """The allocation with this period's loans made."""
        if self._by_bytes:
            latest = counts.hit_bytes + counts.miss_bytes, counts.hit_bytes
        else:
            latest = counts.requests, counts.requests - counts.misses
        turnover = counts.miss_bytes.sum() / max(counts.used_bytes.sum(), 1)
        self._recent = self._recent * math.exp(-turnover / RECENT) + latest
        parts = self._recent / (self._recent.sum(axis=1, keepdims=True) + _TINY)
        self._usual_parts += (parts - self._usual_parts) * -math.expm1(-turnover / USUAL)
        kept = (_TOLERANCE * parts / (self._usual_parts + _TINY)).max(axis=0)
        misses = np.where(kept >= 1, self._recent[0] - self._recent[1], 0)
        lent = (theta - np.maximum(theta * kept, bounds.floors)).clip(0)
        if not (misses.any() and lent.any()):
            return theta
        lent *= min(1.0, (bounds.ceilings - theta)[misses > 0].sum() / lent.sum())
        return bounds.project(theta - lent + lent.sum() * misses / misses.sum())
