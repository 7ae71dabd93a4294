"""One provider's time on the event loop.

In each pass of the loop a provider may work for one turn. What it has left to do waits for the
next pass, so that other providers' sockets are read in between.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from time import perf_counter
from typing import TypeVar

from opencache.ipc.table import Cells, cells
from opencache.limits import Limit, LimitReached

Result = TypeVar("Result")

TURN_SECONDS = 0.003
# With no other provider, only deadlines and the APIs are kept waiting.
LONE_TURN_SECONDS = 0.03
WOKEN_AT_ONCE = 64
MAX_SLOW_MATCHES = 64


@cells
class TurnStats(Cells):
    seconds: float
    waits: int


class Turns:
    def __init__(self, slow_matches: Limit, stats: TurnStats | None = None) -> None:
        self.length = TURN_SECONDS
        # Whether new work must `wait` first.
        self.is_up = False
        self._stats = stats or TurnStats()
        self._spent = 0.0
        self._waiting: OrderedDict[asyncio.Event, None] = OrderedDict()
        self._is_watching = False
        self._slow_matches = slow_matches
        slow_matches.fix(MAX_SLOW_MATCHES)

    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, "slow-match")

    def charge(self, began: float, more: float = 0.0) -> None:
        """For the time since this reading of `perf_counter`, and `more` that will follow."""
        seconds = perf_counter() - began + more
        self._stats.seconds += seconds
        self._spent += seconds
        # Learning that a pass has ended costs a callback, so the first half of a turn is free.
        if self._spent + self._spent > self.length:
            if self._spent >= self.length:
                self.is_up = True
            self._watch_for_next_pass()

    async def wait(self) -> None:
        if not self.is_up:
            return
        self._stats.waits += 1
        self._waiting[woken := asyncio.Event()] = None
        try:
            while not woken.is_set() or self._spent >= self.length:
                woken.clear()
                await woken.wait()
        finally:
            del self._waiting[woken]

    async def spend(self, seconds: float) -> None:
        """For work that cannot be timed, because it waits."""
        self.charge(perf_counter(), seconds)
        await self.wait()

    async def run(self, job: Callable[[], Result]) -> Result:
        await self.wait()
        began = perf_counter()
        try:
            return job()
        finally:
            self.charge(began)

    async def run_aside(self, match: Callable[[], Result]) -> Result:
        """On the provider's own thread, for one match that could outlast a turn.

        RE2 lets go of the interpreter while it matches. Raises LimitReached.
        """
        if not self._slow_matches.take():
            raise LimitReached(self._slow_matches)
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, match)
        finally:
            self._slow_matches.add(-1)

    def _watch_for_next_pass(self) -> None:
        if not self._is_watching:
            self._is_watching = True
            asyncio.get_running_loop().call_soon(self._begin_turn)

    def _begin_turn(self) -> None:
        self._is_watching = False
        self._spent = max(0.0, self._spent - self.length)  # an overrun is paid back
        if self._spent < self.length:
            for woken in islice(self._waiting, WOKEN_AT_ONCE):
                woken.set()
        self.is_up = bool(self._waiting) or self._spent >= self.length
        if self.is_up:
            self._watch_for_next_pass()
