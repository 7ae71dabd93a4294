"""Totals of one provider's origin traffic."""

from bisect import bisect_left
from dataclasses import dataclass, field

LATENCY_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


@dataclass(slots=True)
class OriginStats:
    requests: int = 0
    # Failed fetches and 5xx answers.
    errors: int = 0
    body_bytes: int = 0
    latency_seconds: float = 0.0
    # Responses by the time to their head: one count for each bound, then the rest.
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))

    def observe_latency(self, seconds: float) -> None:
        self.latency_seconds += seconds
        self.latency_counts[bisect_left(LATENCY_BOUNDS, seconds)] += 1
