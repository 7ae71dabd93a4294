"""The fixed split with the most hits, for hit curves of any shape.

This is a multiple-choice knapsack. With a price on slots, each provider has a best size,
and every other size loses something against it. A split is worth an upper bound, less its
providers' losses, less the price of the slots it leaves idle. So only sizes with small
losses can be in the best split, and dynamic programming over those few finds it.
"""

from dataclasses import dataclass

import numpy as np

from opencache.allocation.counts import Integers, Reals

# Past this many pairs in one merge, the best split found so far stands.
MAX_PAIRS = 20_000_000


@dataclass(frozen=True)
class Curve:
    """A partition of `slots[i]` earns `gains[i]`. Both rise, and `slots` starts at 0."""

    slots: Integers
    gains: Reals

    @classmethod
    def of_hits(cls, needed_slots: Integers, worth: Reals, capacity: int) -> "Curve":
        """From the slots that each possible hit needs, and what it is worth."""
        fits = needed_slots <= capacity
        slots, step = np.unique(needed_slots[fits], return_inverse=True)
        gains = np.cumsum(np.bincount(step, worth[fits]))
        return cls(np.append(0, slots), np.append(0.0, gains))

    def profits(self, price: float) -> Reals:
        return self.gains - price * self.slots


def best_split(curves: list[Curve], capacity: int) -> Integers:
    """Slots by provider. Those that would earn nothing are left out."""
    price = _clearing_price(curves, capacity)
    best = _demand(curves, price)
    shortfall = price * float(capacity - best.sum())
    losses = [profits.max() - profits for profits in (curve.profits(price) for curve in curves)]
    tolerance = shortfall / 256
    while shortfall and (found := _search(curves, losses, price, capacity, tolerance)):
        if found[1] < shortfall:
            best, shortfall = found
        if shortfall <= tolerance:
            break  # every better split was within the tolerance, and was tried
        tolerance = min(2 * tolerance, shortfall)
    return best


def _demand(curves: list[Curve], price: float) -> Integers:
    return np.array([curve.slots[curve.profits(price).argmax()] for curve in curves])


def _clearing_price(curves: list[Curve], capacity: int) -> float:
    """The lowest price of a slot at which the providers want no more than there is."""
    if _demand(curves, 0).sum() <= capacity:
        return 0.0
    low, high = 0.5 / capacity, 2 * max(float(curve.gains[-1]) for curve in curves)
    for _ in range(40):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if _demand(curves, middle).sum() > capacity else (low, middle)
    return high


def _search(
    curves: list[Curve], losses: list[Reals], price: float, capacity: int, tolerance: float
) -> tuple[Integers, float] | None:
    """Of the splits that lose at most `tolerance`, the best and its shortfall from the bound."""
    used, lost = np.zeros(1, np.int64), np.zeros(1)
    trail: list[tuple[Integers, Integers]] = []
    for curve, loss in zip(curves, losses, strict=True):
        options = np.flatnonzero(loss <= tolerance)
        if len(used) * len(options) > MAX_PAIRS:
            return None
        parents, picks = np.nonzero(lost[:, None] + loss[options] <= tolerance)
        slots = curve.slots[options[picks]]
        used, lost = used[parents] + slots, lost[parents] + loss[options[picks]]
        kept = _undominated(used, price * used - lost)
        kept = kept[used[kept] <= capacity]
        used, lost = used[kept], lost[kept]
        trail.append((parents[kept], slots[kept]))
    state = len(used) - 1
    shortfall = float(lost[state] + price * (capacity - used[state]))
    split = []
    for parents, slots in reversed(trail):
        split.append(slots[state])
        state = parents[state]
    return np.array(split[::-1]), shortfall


def _undominated(used: Integers, gains: Reals) -> Integers:
    """The states that earn more than any that is no larger, smallest first."""
    order = np.lexsort((-gains, used))
    record = np.maximum.accumulate(gains[order])
    return order[np.diff(record, prepend=-np.inf) > 0]
