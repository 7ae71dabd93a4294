"""A request's place under its provider's limits.

It waits in `origin_queue` for one of `origin_connections`, which it keeps while only the origin
can be slow. Whatever goes at a client's pace gives that up, and counts under `transfers`.
"""

import asyncio
from collections import OrderedDict

from opencache.limits import Limit, Limits
from opencache.origin.errors import OriginError


class Queue:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._waiting: OrderedDict[asyncio.Event, None] = OrderedDict()

    def enter_at_once(self) -> bool:
        if self._waiting or not self.limits.origin_connections.has_room():
            return False
        self.limits.origin_connections.add(1)
        return True

    async def enter(self, deadline: float) -> None:
        """Raises OriginError."""
        queue, connections = self.limits.origin_queue, self.limits.origin_connections
        if not queue.admits():
            raise _refusal(503, queue)
        queue.add(1)
        self._waiting[admitted := asyncio.Event()] = None
        try:
            async with asyncio.timeout_at(deadline):
                await admitted.wait()
        except BaseException as error:
            if admitted.is_set():
                self.leave()
            self._waiting.pop(admitted, None)
            if not isinstance(error, TimeoutError):
                raise
            connections.refusals += 1
            raise _refusal(504, connections) from None
        finally:
            queue.add(-1)

    def leave(self) -> None:
        connections = self.limits.origin_connections
        connections.add(-1)
        while self._waiting and connections.has_room():
            connections.add(1)
            self._waiting.popitem(last=False)[0].set()


class Ticket:
    """For a request that has entered the queue's connections."""

    __slots__ = ("_awaits_origin", "_queue", "is_transfer")

    def __init__(self, queue: Queue) -> None:
        self.is_transfer = False
        self._awaits_origin = True
        self._queue = queue

    def become_transfer(self) -> None:
        """Raises OriginError."""
        if not self.is_transfer:
            if not (transfers := self._queue.limits.transfers).admits():
                raise _refusal(503, transfers)
            transfers.add(1)
            self.is_transfer = True

    def stop_awaiting_origin(self) -> None:
        if self._awaits_origin:
            self._awaits_origin = False
            self._queue.leave()

    def give_back(self) -> None:
        self.stop_awaiting_origin()
        if self.is_transfer:
            self.is_transfer = False
            self._queue.limits.transfers.add(-1)


def _refusal(status: int, limit: Limit) -> OriginError:
    return OriginError(status, limit.cause, is_refusal=True)
