"""One client's connection: requests in order, and the deadlines between them.

The handler is called inside the parser's callback. If it can answer at once it does, and
returns None. Otherwise it returns a coroutine, which runs as a task while later requests wait.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import cast

from opencache.config.settings import LimitSettings
from opencache.edge.batch import Batch
from opencache.edge.deadline import LINGER_SECONDS, Deadline, unsent_on
from opencache.edge.http1.parser import RequestParser
from opencache.edge.http1.responder import Http1Responder
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request
from opencache.edge.responder import Handler

# A client that has stopped sending may be listening still, or gone. Only a write tells.
HALF_CLOSED_SECONDS = 0.5
# A parsed field costs far more than its bytes, so a request with many counts as several.
FIELDS_PER_PLACE = 32
MAX_BATCHED_INPUT = 8 * 1024


class Phase(Enum):
    """What the connection is waiting for."""

    HEAD = auto()
    NEXT_REQUEST = auto()
    CLIENT = auto()
    HANDLER = auto()
    CLOSE = auto()


class Http1Connection(asyncio.Protocol):
    def __init__(
        self,
        handler: Handler,
        peer: Peer,
        limits: LimitSettings,
        place: Place,
        batch: Batch,
        on_lost: Callable[["Http1Connection"], None],
    ) -> None:
        self.is_lost = False
        self._handler = handler
        self._peer = peer
        self._limits = limits
        self._place = place
        self._batch = batch
        self._on_lost = on_lost
        self._parser = RequestParser(limits, self._on_request, self._adjust_reading)
        self._waiting: deque[Request | Refusal] = deque()
        self._places_taken = 0
        self._input = b""
        self._current: Request | None = None
        self._task: asyncio.Task[None] | None = None
        self._requests = 0
        self._listening = True  # False once no further request will be taken
        self._reading = True
        self._half_closed = False
        self._deadline = Deadline()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._responder = Http1Responder(
            self._transport, self._peer, self._place, self._batch, self._adjust_reading
        )
        self._place.end = self.abort

    def data_received(self, data: bytes) -> None:
        is_batched = not self._input and len(data) <= MAX_BATCHED_INPUT
        self._input += data
        if is_batched:
            self._batch.add_input(self._take_input)
        else:
            self._take_input()

    def _take_input(self) -> None:
        data, self._input = self._input, b""
        if not (data and self._listening):
            return
        if tunnel := self._responder.tunnel:
            tunnel.feed(data)
            self._adjust_reading()
            return
        try:
            self._parser.feed(data)
        except Refusal as refusal:
            self._refuse(refusal)
        if self._waiting or self._parser.body:
            self._adjust_reading()

    def eof_received(self) -> bool:
        self._take_input()
        self._responder.flush()
        self._listening = False
        self._half_closed = True
        is_tls = self._peer.server_name is not None  # which cannot stay half open
        is_sending = self._parser.body or self._responder.tunnel
        if is_tls or self._responder.is_closing or is_sending or not (self._task or self._waiting):
            return False
        self._watch_half_closed(-1)
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = self._responder.is_closing = True
        self._listening = False
        self._waiting.clear()
        if self._task:
            self._task.cancel()
        self._responder.let_go()
        self._place.release()
        self._on_lost(self)

    def pause_writing(self) -> None:
        self._responder.paused = True

    def resume_writing(self) -> None:
        self._responder.resume()
        if self._waiting:
            # Not from here: the transport is in the middle of its own write.
            asyncio.get_running_loop().call_soon(self._advance)

    def _refuse(self, refusal: Refusal) -> None:
        """Answer with an error, after the responses that are due, and close."""
        if not self._listening:
            return
        self._listening = False
        if broken := self._parser.body:
            self._waiting = deque(
                item
                for item in self._waiting
                if isinstance(item, Refusal) or item.body is not broken
            )
            if self._task and self._current and self._current.body is broken:
                self._task.cancel()
        self._waiting.append(refusal)
        self._advance()

    def drain(self) -> None:
        """Close after the response under way, or the request that is arriving."""
        self._responder.last = True
        self._take_input()
        if self._requests and not (self._task or self._waiting or self._parser.in_head):
            self._responder.is_closing = True
            self._listening = False
            self._responder.flush()
            self._transport.close()

    def abort(self) -> None:
        self._responder.is_closing = True
        self._listening = False
        self._responder.abort()

    def check_deadline(self, now: float) -> None:
        """Called at intervals. A deadline runs for as long as phase and progress stay the same."""
        phase, progress = self._state()
        if self._deadline.has_passed(now, (phase, self._requests, progress), self._patience(phase)):
            if phase is Phase.HEAD and self._parser.in_head:
                self._refuse(Refusal(408, "the request's head took too long"))
            elif phase in (Phase.HEAD, Phase.NEXT_REQUEST):
                self._close()
            else:
                self.abort()

    def _state(self) -> tuple[Phase, object]:
        if unsent := unsent_on(self._transport):
            return Phase.CLIENT, (unsent, self._responder.written)
        if self._responder.is_closing:
            return Phase.CLOSE, None
        if self._task:
            body = self._parser.body
            return (
                (Phase.CLIENT, body.received) if body and self._reading else (Phase.HANDLER, None)
            )
        return (
            Phase.HEAD if self._parser.in_head or not self._requests else Phase.NEXT_REQUEST,
            None,
        )

    def _patience(self, phase: Phase) -> float:
        match phase:
            case Phase.NEXT_REQUEST:
                return self._limits.idle_timeout
            case Phase.HEAD:
                return self._limits.head_timeout
            case Phase.CLIENT:
                return self._limits.stall_timeout
            case Phase.CLOSE:
                return LINGER_SECONDS
            case Phase.HANDLER:
                return float("inf")  # the origin's and the disk's deadlines bound it

    def _on_request(self, request: Request) -> None:
        if not self._listening:
            return
        if not (self._task or self._waiting or self._responder.paused):
            self._begin(request)
        elif self._places_taken < self._limits.pipelined:
            self._places_taken += _places_for(request)
            self._waiting.append(request)
        else:
            raise Refusal(429, "too many requests are pipelined on this connection")

    def _begin(self, request: Request) -> None:
        responder = self._responder
        self._requests += 1
        if not request.keep_alive:
            responder.last = True
        if task := responder.begin(self._handler, request):
            self._current, self._task = request, task
            task.add_done_callback(self._on_done)
        elif responder.last:
            self._close()

    def _on_done(self, task: asyncio.Task[None]) -> None:
        request, self._current, self._task = self._current, None, None
        if not task.cancelled() and (error := task.exception()):
            self._responder.fail(request, error)
        if self._responder.is_closing:
            return
        if task.cancelled() and not self._responder.started:
            self._responder.last = False  # its body broke, and the refusal is next in line
        if self._responder.started:
            self.abort()
        elif self._responder.last:
            self._close()
        elif self._waiting or self._half_closed or not self._reading:
            self._advance()

    def _advance(self) -> None:
        while self._waiting and not (
            self._task or self._responder.paused or self._responder.is_closing
        ):
            item = self._waiting.popleft()
            if isinstance(item, Refusal):
                self._responder.refuse(None, item)
                self._close()
            else:
                self._places_taken -= _places_for(item)
                self._begin(item)
        if self._half_closed and not (self._task or self._waiting):
            self._close()
        self._adjust_reading()

    def _adjust_reading(self) -> None:
        """While a handler works we go on reading, which is how a departure is noticed."""
        body = self._parser.body or self._responder.tunnel
        wanted = not self._listening or not (self._waiting or (body and body.is_full))
        if wanted != self._reading and not self._half_closed and not self._transport.is_closing():
            self._reading = wanted
            (self._transport.resume_reading if wanted else self._transport.pause_reading)()

    def _close(self) -> None:
        if self._responder.is_closing:
            return
        self._responder.is_closing = True
        self._listening = False
        self._waiting.clear()
        self._adjust_reading()
        self._responder.flush()
        if self._half_closed or self._peer.server_name is not None:
            self._transport.close()  # TLS lingers by itself, waiting for close_notify
        else:
            try:
                self._transport.write_eof()
            except OSError:
                self._transport.abort()

    def _watch_half_closed(self, written_before: int) -> None:
        if self._responder.is_closing:
            return
        written = self._responder.written + self._requests
        if written == written_before and not self._responder.paused:
            self.abort()
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(HALF_CLOSED_SECONDS, self._watch_half_closed, written)


def _places_for(request: Request) -> int:
    return 1 + len(request.fields) // FIELDS_PER_PLACE
