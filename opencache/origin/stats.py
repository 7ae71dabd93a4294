"""Totals of one provider's origin traffic."""

from bisect import bisect_left
from typing import Annotated

from opencache.ipc.table import Cells, cells

LATENCY_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


@cells
class OriginStats(Cells):
    requests: int
    # Failed fetches and 5xx answers.
    errors: int
    body_bytes: int
    latency_seconds: float
    # Responses by the time to their head: one count for each bound, then the rest.
    latency_counts: Annotated[list[int], len(LATENCY_BOUNDS) + 1]

    def observe_latency(self, seconds: float) -> None:
        self.latency_seconds += seconds
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
