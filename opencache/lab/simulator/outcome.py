"""What happened under one policy, by time and provider."""

from dataclasses import dataclass

import numpy as np

from opencache.allocation.counts import Reals

# A run is recorded as this many equal stretches, however long it is.
STRETCHES = 120


def stretch_ends(duration: float) -> Reals:
    return np.linspace(0, duration, STRETCHES + 1)[1:]


@dataclass
class Outcome:
    # Requests, misses, bytes, missed bytes and written bytes, by stretch and provider.
    counts: Reals
    # In force at the end of each stretch, by provider. Zero in a shared cache.
    slots: Reals
    # The same for the step size of `alternating`.
    step_sizes: Reals

    @classmethod
    def empty(cls, providers: int) -> "Outcome":
        shape = STRETCHES, providers
        return cls(np.zeros((5, *shape)), np.zeros(shape), np.zeros(STRETCHES))

    def add(self, other: "Outcome", weight: float) -> None:
        self.counts += weight * other.counts
        self.slots += weight * other.slots
        self.step_sizes += weight * other.step_sizes

    @property
    def requests(self) -> Reals:
        return np.asarray(self.counts[0])

    @property
    def misses(self) -> Reals:
        return np.asarray(self.counts[1])

    @property
    def miss_ratio(self) -> float:
        return float(self.misses.sum() / self.requests.sum())

    @property
    def byte_miss_ratio(self) -> float:
        return float(self.counts[3].sum() / sent) if (sent := self.counts[2].sum()) else 1.0

    @property
    def saved_bytes(self) -> float:
        return float(self.counts[2].sum() - self.counts[3].sum())

    @property
    def written_bytes(self) -> float:
        return float(self.counts[4].sum())

    @property
    def write_ratio(self) -> float:
        return self.written_bytes / (float(self.counts[2].sum()) or 1)

    def miss_ratios(self, axis: int) -> Reals:
        """By provider for axis 0, by stretch for axis 1. NaN where there were no requests."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.misses.sum(axis) / self.requests.sum(axis))
