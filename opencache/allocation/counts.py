"""All that an allocator may know, and what it answers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]


@dataclass(frozen=True)
class Counts:
    """One integer per provider in each field, counted since the previous step."""

    requests: Integers
    misses: Integers
    hit_bytes: Integers
    miss_bytes: Integers
    ghost_hits: Integers
    ghost_bytes: Integers
    # These two are levels at the time of the step.
    used_bytes: Integers
    entries: Integers
    # True while a lending cache has not yet been full.
    filling: bool = False


class Allocator(Protocol):
    steps_per_period: int
    # The allocation to apply now.
    slots: Integers
    # How many slots' worth of ghosts each partition should keep.
    ghost_slots: Reals

    def step(self, counts: Counts) -> None: ...
