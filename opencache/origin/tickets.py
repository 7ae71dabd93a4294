"""A request's place under its provider's limits.

It waits in `origin_queue` for one of `origin_connections`, which it keeps while only the origin
can be slow. Whatever goes at a client's pace gives that up, and counts under `transfers`.
"""

import asyncio
import time
from collections import OrderedDict

from opencache.limits import Limit, Limits
from opencache.origin.errors import OriginError

# Another worker gives no sign when it frees a connection, so a queue looks this often.
POLL_SECONDS = 0.005
# A worker lets its own requests in first, unless another's has waited this much longer.
MAX_HEAD_START_NS = 50_000_000


class Queue:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        # With the time at which each came.
        self._waiting: OrderedDict[asyncio.Event, int] = OrderedDict()
        self._is_shared = len(limits.queued_since.columns()) > 1
        self._poll: asyncio.TimerHandle | None = None

    def enter_at_once(self) -> bool:
        return not self._waiting and self._take_connection(time.monotonic_ns())

    async def enter(self, deadline: float) -> None:
        """Raises OriginError."""
        queue, connections = self.limits.origin_queue, self.limits.origin_connections
        if not queue.take():
            raise _refusal(503, queue)
        self._waiting[admitted := asyncio.Event()] = time.monotonic_ns()
        self._admit()
        try:
            async with asyncio.timeout_at(deadline):
                await admitted.wait()
        except BaseException as error:
            if admitted.is_set():
                self.leave()
            self._waiting.pop(admitted, None)
            self._admit()
            if not isinstance(error, TimeoutError):
                raise
            connections.refusals.add(1)
            raise _refusal(504, connections) from None
        finally:
            queue.add(-1)

    def leave(self) -> None:
        self.limits.origin_connections.add(-1)
        if self._waiting:
            self._admit()

    def _admit(self) -> None:
        waiting = self._waiting
        while waiting and self._take_connection(next(iter(waiting.values()))):
            waiting.popitem(last=False)[0].set()
        if self._is_shared:
            self.limits.queued_since.set(next(iter(waiting.values()), 0))
            if waiting and not self._poll:
                self._poll = asyncio.get_running_loop().call_later(POLL_SECONDS, self._look_again)

    def _look_again(self) -> None:
        self._poll = None
        self._admit()

    def _take_connection(self, came: int) -> bool:
        if self._is_shared and self.limits.queued_since.total():
            oldest = min(filter(None, self.limits.queued_since.columns()), default=came)
            if came - oldest > MAX_HEAD_START_NS:
                return False
        return self.limits.origin_connections.try_to_take()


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
            if not (transfers := self._queue.limits.transfers).take():
                raise _refusal(503, transfers)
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
