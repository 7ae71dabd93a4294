"""`uniform` and `static`: an allocation that never moves."""

import numpy as np

from opencache.allocation.counts import Counts, Integers
from opencache.allocation.paired import band


class Fixed:
    steps_per_period = 1

    def __init__(self, slots: Integers, capacity: int) -> None:
        self.slots = slots
        # Ghosts still tell the operator what a slot would be worth, and SLRU what to protect.
        self.ghost_slots = band(slots.astype(np.float64), capacity)

    def step(self, counts: Counts) -> None:
        """Counts change nothing."""
