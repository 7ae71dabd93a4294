"""Time, behind one object so that tests can move it."""

import asyncio
import time
from collections.abc import Callable


class Clock:
    """`time` dates responses; `monotonic` and `sleep` run deadlines and loops."""

    def __init__(self) -> None:
        self.time: Callable[[], float] = time.time
        self.monotonic: Callable[[], float] = time.monotonic

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
