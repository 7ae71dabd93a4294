"""A body on its way from the origin: a window that follows its fastest reader."""

import asyncio
from bisect import bisect_right
from contextlib import suppress
from time import monotonic

from opencache.origin.errors import OriginError
from opencache.rules.ranges import OPEN_END

READ_AHEAD = 1024 * 1024
# A reader further behind the fastest than this must find its bytes elsewhere.
MAX_LAG = 4 * 1024 * 1024
SMALL_CHUNK = 4096
# Another worker's reader falls behind whenever that process is not running. So the fetch waits for
# it, for no longer than this at a time, and for no longer in all than if it read at this pace.
GRACE_SECONDS, GRACE_PACE = 0.25, 16e6


class Window:
    """Positions count from the start of the object. Until told what to `expect`, it is empty."""

    def __init__(self) -> None:
        # It holds the bytes from `start` to `arrived`, of a body that runs from `_first` to `end`.
        self._first = self.start = self.arrived = self.end = 0
        # Readers get bytes up to here, and learn of the end, only once the store has had them.
        self.announced = self._announced_end = 0
        # The next byte that each reader wants.
        self.readers: dict[object, int] = {}
        # The seconds that each of the other workers' readers may yet be waited for.
        self._grace: dict[object, float] = {}
        self.has_waited_for_readers = False
        # For a body that is not stored: those who come a little later can still read it all.
        self.keeps_its_start = False
        self._error: OriginError | None = None
        self._offsets: list[int] = []
        self._chunks: list[bytes] = []
        self._grown = asyncio.Event()
        self._wanted = asyncio.Event()

    @property
    def held_for_latecomers(self) -> int:
        brought = self.arrived - self._first
        return brought if self.keeps_its_start and brought <= MAX_LAG else 0

    def expect(self, first: int, end: int) -> None:
        self._first = self.start = self.arrived = first
        self.end = end
        self.announce()

    def has_brought(self, position: int) -> bool:
        return self._first <= position < self.arrived

    def append(self, chunk: bytes) -> None:
        """Readers see it after `announce`."""
        if self._chunks and len(self._chunks[-1]) < SMALL_CHUNK > len(chunk):
            self._chunks[-1] += chunk
        else:
            self._offsets.append(self.arrived)
            self._chunks.append(chunk)
        self.arrived += len(chunk)

    def announce(self) -> None:
        self.announced, self._announced_end = self.arrived, self.end
        self._grown.set()

    def fail(self, error: OriginError) -> None:
        self._error = self._error or error
        self.announce()

    def copy(self, first: int, end: int) -> bytes:
        if len(self._chunks) == 1 and (first, end) == (self.start, self.arrived):
            return self._chunks[0]
        views = []
        while first < end:
            views.append(self._view(first)[: end - first])
            first += len(views[-1])
        return b"".join(views)

    def trim(self, keep_from: int) -> None:
        """Let go of what neither the store nor a reader within reach still needs."""
        if self.held_for_latecomers:
            return
        if positions := self.readers.values():
            keep_from = min(keep_from, max(min(positions), max(positions) - MAX_LAG))
        if self.end == OPEN_END:  # viewers of a growing segment come a little after each other
            keep_from = min(keep_from, self.arrived - MAX_LAG)
        if keep_from >= self.arrived:
            done = len(self._chunks)
        else:
            done = max(0, bisect_right(self._offsets, keep_from) - 1)
        del self._offsets[:done], self._chunks[:done]
        self.start = self._offsets[0] if self._offsets else self.arrived

    async def wait_for_demand(self) -> None:
        while self.readers and self.arrived - max(self.readers.values()) >= READ_AHEAD:
            self.has_waited_for_readers = True
            self._wanted.clear()
            await self._wanted.wait()
        while self._grace and (laggard := next(filter(self._is_slipping, self._grace), None)):
            began = monotonic()
            self._wanted.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._grace[laggard]):
                    await self._wanted.wait()
            if laggard in self._grace:
                self._grace[laggard] -= monotonic() - began

    def move_with_grace(self, reader: object, position: int) -> None:
        earned = max(0, position - self.readers[reader]) / GRACE_PACE
        self._grace[reader] = min(GRACE_SECONDS, self._grace.get(reader, GRACE_SECONDS) + earned)
        self.move(reader, position)

    def move(self, reader: object, position: int) -> None:
        self.readers[reader] = position
        self._wanted.set()

    def leave(self, reader: object) -> None:
        self.readers.pop(reader, None)
        self._grace.pop(reader, None)
        self._wanted.set()

    async def read(self, position: int) -> memoryview | None:
        """The bytes from here that have arrived. None if they are gone, or past the end."""
        while self.announced <= position < self._announced_end:
            if self._error:
                raise self._error.again()
            self._grown.clear()
            await self._grown.wait()
        return self._view(position) if self.start <= position < self.announced else None

    def _is_slipping(self, reader: object) -> bool:
        is_at_the_edge = self.start <= self.readers[reader] < self.arrived - MAX_LAG
        return is_at_the_edge and self._grace[reader] > 0

    def _view(self, position: int) -> memoryview:
        place = bisect_right(self._offsets, position) - 1
        return memoryview(self._chunks[place])[position - self._offsets[place] :]
