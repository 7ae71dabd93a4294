"""A clock that moves only when a test moves it."""

import asyncio

from opencache.clock import Clock


class FakeClock(Clock):
    def __init__(self, start=1_800_000_000.0):
        self.now = start
        # How far the calendar has been set ahead.
        self.stepped = 0.0
        self.time = lambda: self.now + self.stepped
        self.monotonic = lambda: self.now
        self.steady_offset = 0.0
        self._sleepers = []

    async def sleep(self, seconds):
        woken = asyncio.get_running_loop().create_future()
        self._sleepers.append((self.now + seconds, woken, asyncio.current_task()))
        await woken

    def is_asleep(self, task):
        return any(task is sleeper for _, _, sleeper in self._sleepers)

    async def advance(self, seconds):
        """Jump ahead, and wake each sleeper that is due once."""
        await asyncio.sleep(0)
        self.now += seconds
        due = [woken for time, woken, _ in self._sleepers if time <= self.now]
        self._sleepers = [sleeper for sleeper in self._sleepers if sleeper[0] > self.now]
        for woken in due:
            if not woken.done():
                woken.set_result(None)
        for _ in range(3):
            await asyncio.sleep(0)


async def until(condition, seconds=20):
    """A barrier on state that has no event of its own."""
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.002)
