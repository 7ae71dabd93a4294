"""One request on an HTTP/2 connection, and the writing of its response."""

import asyncio
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

from opencache.edge.deadline import Deadline
from opencache.edge.http2.heads import fields_of
from opencache.edge.http2.session import Code, Session
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request
from opencache.edge.responder import JOIN_LIMIT, Handler, Piece, Responder


class Wire(Protocol):
    """What a stream needs of its connection."""

    peer: Peer
    session: Session
    # The streams whose bytes wait for the client.
    waiting: set["Stream"]

    def write_now(self) -> bool: ...

    def write_soon(self) -> None: ...

    def turn_away(self, place: Place) -> None:
        """A provider had no room for this place."""


class Stream(Responder):
    takes_interim = True
    request: Request | None = None
    is_answered = is_closed = False
    _task: asyncio.Task[None] | None = None
    # Bytes of the request's body that the client has not been given room for again.
    _unread = 0

    def __init__(self, wire: Wire, number: int, place: Place, is_whole: bool) -> None:
        self.peer = wire.peer
        self.place = place
        self.rewrites = []
        self.number = number
        # Whether all of the request has arrived.
        self.is_whole = is_whole
        self._wire = wire

    @cached_property
    def deadline(self) -> Deadline:
        return Deadline()

    # The request

    def run(self, handler: Handler, request: Request) -> None:
        self.request = request
        if task := self.begin(handler, request):
            self._task = task
            task.add_done_callback(self._on_done)

    def take(self, data: bytes, is_last: bool) -> None:
        self._unread += len(data)
        self.is_whole = is_last
        if not (body := self.request and self.request.body):
            self.make_room()
            return
        body.feed(data)
        if is_last:
            body.finish()

    def make_room(self) -> None:
        if not self.is_closed:
            unread, self._unread = self._unread, 0
            self._wire.session.make_room(self.number, unread)
            self._wire.write_soon()

    def awaited_upload(self) -> int | None:
        """How much has come, if the next move is the client's."""
        if self.is_whole or self._unread:
            return None
        return self.request.body.received if self.request and self.request.body else 0

    def close(self) -> int:
        """Gives the bytes of the request's body that were never read."""
        self.is_closed = True
        if self._task and not self.is_answered:
            self._task.cancel()
        if self.paused:
            self._wire.waiting.discard(self)
            self.resume()
        # A body refers back to its stream, which would leave both to the collector.
        self.request = None
        return self._unread

    def reset(self, code: Code) -> None:
        if not self.is_closed:
            self._wire.session.reset(self.number, code)
            self._wire.write_soon()

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._task = None
        if not task.cancelled() and (error := task.exception()):
            self.fail(self.request, error)
        if not self.is_answered:
            self.reset(Code.INTERNAL_ERROR)

    # The response

    def is_lost(self) -> bool:
        return self.is_closed or self.is_answered

    def send(self, request: Request | None, head: bytes, body: Sequence[Piece]) -> None:
        if self.is_closed:
            return
        fields = fields_of(self._rewritten(head) if self.rewrites else head)
        self._wire.session.respond(self.number, fields, body)
        self.is_answered = True
        if (
            self.is_whole
            and len(body) == 1
            and len(body[0]) <= JOIN_LIMIT
            and type(body[0]) is bytes
        ):
            self._wire.write_soon()
        else:
            self._push(body)

    def send_interim(self, request: Request, head: bytes) -> None:
        if not self.is_lost():
            self._wire.session.hint(self.number, fields_of(head))
            self._wire.write_soon()

    def refuse(self, request: Request | None, refusal: Refusal) -> None:
        head, body = refusal.render()
        self.send(request, head, (body,) if request and request.method != b"HEAD" else ())
        if refusal.ends_connection:
            self._wire.turn_away(self.place)

    def start(self, request: Request, head: bytes, *, length_unknown: bool) -> None:
        self.started = True
        if not self.is_closed:
            self._wire.session.start(self.number, fields_of(self._rewritten(head)))
            self._wire.write_soon()

    def write(self, piece: Piece) -> None:
        self.written += len(piece)
        if not self.is_closed:
            self._wire.session.write(self.number, piece)
            self._push([piece])

    def finish(self) -> None:
        self.started, self.is_answered = False, True
        if not self.is_closed:
            self._wire.session.write(self.number, b"", is_last=True)
            self._push(())

    def _push(self, pieces: Sequence[Piece]) -> None:
        """Writing now, and not later, is what charges the provider's turn for it."""
        wire = self._wire
        if pieces:
            wire.write_now()
        wire.write_soon()
        if wire.session.queued(self.number) or (self.is_answered and not self.is_whole):
            self.paused = True
            wire.waiting.add(self)
            self._hold(pieces)
