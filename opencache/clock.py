"""Time, behind one object so that tests can move it."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

# Linux's CLOCK_MONOTONIC stands still while a machine is suspended, and stored responses do not.
_SINCE_BOOT = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Clock:
    """`time` is the calendar, which may step. `monotonic` and `sleep` run deadlines and loops."""

    def __init__(self) -> None:
        self.time: Callable[[], float] = time.time
        self.monotonic: Callable[[], float] = partial(time.clock_gettime, _SINCE_BOOT)
        self.steady_offset = self.time() - self.monotonic()

    def steady(self) -> float:
        """The time that ages run on. It starts out as the calendar's, and never steps."""
        return self.monotonic() + self.steady_offset

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
