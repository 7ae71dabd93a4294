"""Whether the disk is worth writing to, and how often it was not."""

import os
from collections.abc import Callable

from opencache.clock import Clock
from opencache.logs import log

RETRY_SECONDS = 1.0
QUIET_SECONDS = 300.0


class DiskHealth:
    def __init__(self, clock: Clock) -> None:
        self.errors = 0
        self.damaged = 0
        self.failing = False
        self.rests_until = self._last_report = float("-inf")
        self.on_change: Callable[[], None] = lambda: None
        self._clock = clock
        self._reported = False

    @property
    def resting(self) -> bool:
        """After a failure the disk is left alone for a moment, then tried again."""
        return self.failing and self._clock.monotonic() < self.rests_until

    def failed(self, error: Exception) -> None:
        now = self._clock.monotonic()
        # A nearly full disk fails and recovers by turns: that must not fill the log.
        if now - self._last_report > QUIET_SECONDS and not self._reported:
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else type(error).__name__
            log.error("disk failing; relaying without storing", cause=cause)
            self._reported, self._last_report = True, now
        self.errors += 1
        self.failing = True
        self.rests_until = now + RETRY_SECONDS
        self.on_change()

    def succeeded(self) -> None:
        if self.failing:
            self.failing = False
            self.on_change()
        if self._reported:
            log.info("disk recovered")
            self._reported = False
