"""What a handler answers through, whichever version of HTTP carries the request."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request, RequestBody
from opencache.logs import log_fault

Piece = bytes | memoryview

# A body of up to this size waits for the end of the loop's pass, and leaves with its head.
JOIN_LIMIT = 8 * 1024
# A client that reads as fast as we write must not keep the loop to itself.
YIELD_EVERY = 2 * 1024 * 1024
# Each response may hold a piece of this size. A larger one counts under `unsent`.
OWN_PIECE = 128 * 1024


class Responder:
    """A head is an HTTP/1.1 status line and fields, without the blank line that closes it.

    Answer with `send`, or with `start`, any number of `write`s or `offer`s, and `finish`.
    Between pieces, wait until `drained`.
    """

    peer: Peer
    place: Place
    # Applied to this response's head, last first.
    rewrites: list[Callable[[bytes], bytes]]
    # Whether every client that comes this way can take a 1xx response.
    takes_interim = False
    started = False
    paused = False
    written = 0
    _yielded_at = 0
    _held = 0
    _drained: asyncio.Future[None] | None = None

    def send(self, request: Request, head: bytes, body: Sequence[Piece]) -> None:
        """A whole response. The head states the length."""
        raise NotImplementedError

    def send_interim(self, request: Request, head: bytes) -> None:
        raise NotImplementedError

    def refuse(self, request: Request | None, refusal: Refusal) -> None:
        """There is no request if it could not be read."""
        raise NotImplementedError

    def start(self, request: Request, head: bytes, *, length_unknown: bool) -> None:
        raise NotImplementedError

    def switch_to_websocket(self, head: bytes) -> RequestBody:
        """In place of `start`, for a 101 to a request that `wants_websocket`."""
        raise NotImplementedError

    def write(self, piece: Piece) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def is_lost(self) -> bool:
        raise NotImplementedError

    def offer(self, piece: Piece) -> int:
        """Send as much as need not stay in memory past the limit, and say how much that was.

        The caller drops the piece, waits until `drained`, and finds the rest again.
        """
        limits = self.place.limits
        if _kept_alive_by(piece) <= OWN_PIECE or not limits or limits.unsent.admits():
            self.write(piece)
            return len(piece)
        taken = 0
        while taken < len(piece) and not self.paused:
            self.write(copy := bytes(piece[taken : taken + OWN_PIECE]))
            taken += len(copy)
        return taken

    async def drained(self) -> None:
        if self.paused:
            self._drained = asyncio.get_running_loop().create_future()
            await self._drained
        elif self.written - self._yielded_at >= YIELD_EVERY or self.is_lost():
            self._yielded_at = self.written
            await asyncio.sleep(0)

    def begin(self, handler: "Handler", request: Request) -> asyncio.Task[None] | None:
        """Hand the request over. There is no task if it has been answered already."""
        try:
            work = handler(request, self)
        except Exception as error:
            self.fail(request, error)
            return None
        if work is None:
            return None
        if request.body and b"expect" in request.headers:
            self.send_interim(request, b"HTTP/1.1 100 Continue\r\n")
        return asyncio.create_task(work)

    def fail(self, request: Request | None, error: BaseException) -> None:
        if not isinstance(error, Refusal):
            log_fault("request", error)
        if not (self.started or self.is_lost()):
            refusal = error if isinstance(error, Refusal) else Refusal(500, "the cache failed")
            self.refuse(request, refusal)

    def let_go(self) -> None:
        if self._held and self.place.limits:
            self.place.limits.unsent.add(-self._held)
        self._held = 0

    def resume(self) -> None:
        self.paused = False
        self.let_go()
        if self._drained and not self._drained.done():
            self._drained.set_result(None)

    def _hold(self, pieces: Sequence[Piece]) -> None:
        """A piece that waits keeps all of its slice alive, in the store or out of it."""
        if limits := self.place.limits:
            size = sum(size for size in map(_kept_alive_by, pieces) if size > OWN_PIECE)
            self._held += size
            limits.unsent.add(size)

    def _rewritten(self, head: bytes) -> bytes:
        while self.rewrites:
            head = self.rewrites.pop()(head)
        return head


# It answers at once and gives None, or gives a coroutine that will answer.
Handler = Callable[[Request, Responder], Coroutine[Any, Any, None] | None]


def _kept_alive_by(piece: Piece) -> int:
    return memoryview(piece.obj).nbytes if isinstance(piece, memoryview) else len(piece)
