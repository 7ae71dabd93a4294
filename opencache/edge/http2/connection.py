"""One client's HTTP/2 connection: its streams, their deadlines, and what the client may waste."""

import asyncio
from collections.abc import Callable, Sequence
from typing import cast

from opencache.config.settings import LimitSettings
from opencache.edge.batch import Batch
from opencache.edge.deadline import LINGER_SECONDS, Deadline, unsent_on
from opencache.edge.http2.heads import read_request
from opencache.edge.http2.session import OUTPUT_SIZE, Broken, Code, Field, Session
from opencache.edge.http2.stream import Stream
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import MAX_BUFFERED_BODY, Peer
from opencache.edge.responder import YIELD_EVERY, Handler

# A client has so many chores in hand: a ping, settings, a reset or a malformed request is one, and
# so are some bytes of input. It earns more with time, and with what is of use.
MAX_CHORES = 1000
CHORES_A_SECOND = 50
BYTES_IN_A_CHORE = 256
# These earn back what they cost: an upload its framing, and a download its window updates.
UPLOADED_FOR_A_CHORE = 240
DOWNLOADED_FOR_A_CHORE = 4096
# For the pong that says that no request is on its way.
PONG_SECONDS = 0.5


class Http2Connection(asyncio.Protocol):
    """One stream at a time has the connection's place under the limits. Any other takes its own."""

    def __init__(
        self,
        handler: Handler,
        peer: Peer,
        limits: LimitSettings,
        place: Place,
        batch: Batch,
        on_lost: Callable[["Http2Connection"], None],
    ) -> None:
        self.is_lost = False
        self.peer = peer
        self.session = Session(limits)
        self.waiting: set[Stream] = set()
        self._handler = handler
        self._limits = limits
        self._place = place
        self._place_is_free = True
        self._batch = batch
        self._on_lost = on_lost
        self._streams: dict[int, Stream] = {}
        # The fields of a GET or HEAD that may yet turn out to have a body.
        self._undecided: dict[int, Sequence[Field]] = {}
        self._requests = self._sent = 0
        self._chores_left: float = MAX_CHORES
        # What may still come of uploads whose streams have closed, and is dropped unseen.
        self._in_flight = 0
        self._earned_at: float | None = None
        self._deadline = Deadline()
        self._will_write = self._is_paused = self._is_closing = False
        self._is_draining = self._awaits_pong = False

    # The transport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._place.end = self.abort
        self.write_soon()

    def data_received(self, data: bytes) -> None:
        if self._is_closing:
            return
        counted, self._in_flight = len(data) - self._in_flight, max(0, self._in_flight - len(data))
        self._chores_left = min(self._chores_left, MAX_CHORES) - max(0, counted) / BYTES_IN_A_CHORE
        try:
            self.session.receive(data)
        except Broken:
            self.abort()
        self.write_soon()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True
        self._end_streams()
        self._place.release()
        self._on_lost(self)

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self.write_soon()

    def write_now(self) -> bool:
        """True if nothing more can be sent for now."""
        transport, enough = self._transport, self._sent + YIELD_EVERY
        while not (self._is_paused or self._is_closing or transport.is_closing()):
            if self._sent >= enough:
                asyncio.get_running_loop().call_soon(self.write_soon)
                break
            if size := len(output := self.session.output()):
                transport.write(output)
                self._sent += size
                self._chores_left += size / DOWNLOADED_FOR_A_CHORE
            if size < OUTPUT_SIZE:
                return True
        return False

    def write_soon(self) -> None:
        if not self._will_write:
            self._will_write = True
            self._batch.add_input(self._take_events)
            self._batch.add_output(self._write)

    def _take_events(self) -> None:
        if not self._is_closing:
            self.session.report_to(self)
        if self._chores_left < 0:
            self._end(Code.ENHANCE_YOUR_CALM)

    def _write(self) -> None:
        self._will_write = False
        is_dry = self.write_now()
        self._take_events()
        if self.waiting:
            self._wake_the_drained(is_dry)

    def _wake_the_drained(self, is_dry: bool) -> None:
        for stream in [each for each in self.waiting if not self.session.queued(each.number)]:
            if stream.is_whole or not stream.is_answered:
                self.waiting.discard(stream)
                stream.resume()
            elif is_dry:
                stream.reset(Code.NO_ERROR)  # the rest of its request is not wanted (RFC 9113 §8.1)

    # The session

    def on_request(self, stream: int, fields: Sequence[Field], is_whole: bool) -> None:
        if self._is_closing:
            return
        self._requests += 1
        place = self._place if self._place_is_free else Place(None)
        self._place_is_free = False
        self._streams[stream] = opened = Stream(self, stream, place, is_whole)
        if not is_whole and _may_have_no_body(dict(fields)):
            self._undecided[stream] = fields
        else:
            self._run(opened, fields)

    def on_data(self, stream: int, data: bytes, is_last: bool) -> None:
        self._chores_left += len(data) / UPLOADED_FOR_A_CHORE
        if not (opened := self._streams.get(stream)):
            self.session.make_room(stream, len(data))
            return
        if (data or is_last) and (fields := self._undecided.pop(stream, None)):
            opened.is_whole = not data
            self._run(opened, fields)
        opened.take(data, is_last)

    def on_closed(self, stream: int) -> None:
        closed = self._streams.pop(stream, None)
        if not (closed and closed.is_answered):
            self._chores_left -= 2 if closed else 1  # with the one that its request earned
            self._undecided.pop(stream, None)
        if closed and closed.is_answered and not closed.is_whole:
            most = self._limits.streams * MAX_BUFFERED_BODY
            self._in_flight = min(self._in_flight + MAX_BUFFERED_BODY, most)
        if closed and (unread := self._let_go_of(closed)):
            self.session.make_room(stream, unread)
            self.write_soon()

    def on_chore(self) -> None:
        self._chores_left -= 1

    def on_pong(self) -> None:
        if self._awaits_pong and not self._is_closing:
            self._awaits_pong = False
            self.session.take_no_more()
            self.write_soon()

    def on_end(self) -> None:
        self.write_now()
        self._end_streams()
        self._transport.close()

    def _run(self, stream: Stream, fields: Sequence[Field]) -> None:
        try:
            request = read_request(fields, stream.is_whole, self._limits, stream.make_room)
        except Refusal as refusal:
            self._chores_left -= 1
            stream.refuse(None, refusal)
            return
        self._chores_left += 1
        stream.run(self._handler, request)

    def _let_go_of(self, stream: Stream) -> int:
        unread = stream.close()
        if stream.place is self._place:
            self._place_is_free = True
        else:
            stream.place.release()
        return unread

    # Ending

    def turn_away(self, place: Place) -> None:
        if place is self._place:
            self.drain()

    def drain(self) -> None:
        if not (self._is_draining or self._is_closing):
            self._is_draining = self._awaits_pong = True
            self.session.announce_end()
            self.write_soon()
            asyncio.get_running_loop().call_later(PONG_SECONDS, self.on_pong)

    def abort(self) -> None:
        self._end_streams()
        self._transport.abort()

    def check_deadline(self, now: float) -> None:
        """Called at intervals."""
        self._chores_left += (now - (self._earned_at or now)) * CHORES_A_SECOND
        self._earned_at, limits = now, self._limits
        if unsent := unsent_on(self._transport):
            if self._deadline.has_passed(now, (unsent, self._sent), limits.stall_timeout):
                self.abort()
        elif self._is_closing:
            if self._deadline.has_passed(now, (), LINGER_SECONDS):
                self.abort()
        else:
            patience = limits.idle_timeout if self._requests else limits.head_timeout
            state = self._requests, bool(self._streams)
            if self._deadline.has_passed(now, state, patience) and not self._streams:
                self._end(Code.NO_ERROR)
        for stream in self._streams.values():
            progress = self._progress_of(stream, unsent)
            if stream.deadline.has_passed(now, progress, limits.stall_timeout) and progress:
                stream.reset(Code.CANCEL)

    def _progress_of(self, stream: Stream, unsent: int) -> tuple[object, ...]:
        """Nothing, unless the stream waits for the client."""
        if queued := self.session.queued(stream.number):
            # With room of its own it waits for the others, which the client may have put first.
            is_in_line = self.session.has_window(stream.number)
            return queued, stream.written, is_in_line and unsent and (unsent, self._sent)
        return () if (received := stream.awaited_upload()) is None else (received,)

    def _end(self, code: Code) -> None:
        if not self._is_closing:
            self.session.end(code)
            self.on_end()

    def _end_streams(self) -> None:
        self._is_closing = True
        while self._streams:
            self._let_go_of(self._streams.popitem()[1])


def _may_have_no_body(headers: dict[bytes, bytes]) -> bool:
    """Some clients end every request with a frame of its own."""
    return headers.get(b":method") in (b"GET", b"HEAD") and b"content-length" not in headers
