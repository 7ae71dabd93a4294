"""How late the event loop runs its timers, which is how long a hit can be kept waiting."""

from bisect import bisect_left
from dataclasses import dataclass, field

LAG_BOUNDS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


@dataclass(slots=True)
class Lag:
    seconds: float = 0.0
    # One count for each bound, then the rest.
    counts: list[int] = field(default_factory=lambda: [0] * (len(LAG_BOUNDS) + 1))

    def observe(self, seconds: float) -> None:
        self.seconds += seconds
        self.counts[bisect_left(LAG_BOUNDS, seconds)] += 1

    def copy(self) -> "Lag":
        return Lag(self.seconds, self.counts.copy())
