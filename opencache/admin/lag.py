"""How late an event loop runs its timers, which is how long a hit can be kept waiting."""

from bisect import bisect_left
from typing import Annotated

from opencache.ipc.table import Cells, cells

LAG_BOUNDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


@cells
class Lag(Cells):
    seconds: float
    # One count for each bound, then the rest.
    counts: Annotated[list[int], len(LAG_BOUNDS) + 1]

    def observe(self, seconds: float) -> None:
        self.seconds += seconds
        self.counts[bisect_left(LAG_BOUNDS, seconds)] += 1
