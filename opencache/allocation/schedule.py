"""The paper's three step-size schedules."""

from collections import deque
from typing import Literal

import numpy as np

from opencache.allocation.counts import Reals

Steps = Literal["reciprocal", "moderate", "conditional"]
StepScale = Literal["authors", "printed"]

DECAY = 0.5 + 0.01  # ½ + ε
BOOTSTRAP_SECONDS = 360
ADAPTIVE_SECONDS = 3600
MAX_REMEMBERED_PERIODS = 3600


class Schedule:
    """Gives a_k. The count k starts with the first estimate that is not zero."""

    def __init__(
        self, steps: Steps, scale: StepScale, period: float, reset_every: float | None
    ) -> None:
        self._steps = steps
        self._scale = scale
        self._bootstrap = max(1, round(BOOTSTRAP_SECONDS / period))  # k_BS
        self._adaptive = max(1, round(ADAPTIVE_SECONDS / period))  # M
        self._reset_periods = max(1, round(reset_every / period)) if reset_every else None
        self._restart()

    def _restart(self) -> None:
        self._periods = 0
        self._k = 0
        self._first = 0.0
        self._miss_ratios: deque[float] = deque(maxlen=MAX_REMEMBERED_PERIODS)
        self.size = 0.0

    def advance(self, gradient: Reals, slots: int, miss_ratio: float) -> float:
        """The step size for this period. `slots` is K'."""
        if self._periods == self._reset_periods:
            self._restart()
        self._periods += 1
        if self._k:
            self._k += 1
            self.size = self._later_size(miss_ratio)
        elif gradient.any():
            self._k = 1
            self.size = self._first = self._first_size(gradient, slots)
        self._miss_ratios.append(miss_ratio)
        return self.size

    def _first_size(self, gradient: Reals, slots: int) -> float:
        if self._steps != "conditional":
            return slots / len(gradient) / float(np.linalg.norm(gradient))
        printed = slots / float(np.abs(gradient).sum())
        return printed if self._scale == "printed" else printed * len(gradient) / self._bootstrap

    def _later_size(self, miss_ratio: float) -> float:
        k, previous = self._k, self.size
        if self._steps == "reciprocal":
            return self._first / k
        if self._steps == "moderate":
            return float(previous * (1 - 1 / (1 + self._adaptive + k)) ** DECAY)
        if k <= self._bootstrap:
            return previous
        if k > self._adaptive:
            return float(previous * (1 - 1 / (1 + k)) ** DECAY)
        least = self._first / 10
        linear = previous - (previous - least) / (self._adaptive - k + 1)
        if miss_ratio <= np.percentile(self._miss_ratios, 5):
            return max(min(previous / 2, linear), least)
        return linear
