"""The frames of one connection. No other file of the node knows ngh2, the binding of libnghttp2.

It checks a request's framing, but nothing of a response, and queues a body without bound.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Protocol

import ngh2

from opencache.config.settings import LimitSettings
from opencache.edge.request import MAX_BUFFERED_BODY
from opencache.edge.responder import Piece

Field = tuple[bytes, bytes]

FRAME_SIZE = 16 * 1024
OUTPUT_SIZE = 128 * 1024
# What HTTP/2 adds to the size of each field (RFC 9113 §6.5.2).
FIELD_OVERHEAD = 32
MAX_RESPONSE_HEAD = 1024 * 1024
# A burst and a rate, well above those that the connection allows of all chores together.
RESETS = 10_000, 1000

_TOO_LATE = ngh2.StreamProtocolError, ngh2.ConnectionStateError, ngh2.ConnectionClosingError
_CHORES = ngh2.PingReceived, ngh2.SettingsReceived, ngh2.PriorityUpdateReceived, ngh2.GoAwayReceived


class Code(IntEnum):
    NO_ERROR = 0
    INTERNAL_ERROR = 2
    CANCEL = 8
    ENHANCE_YOUR_CALM = 11


class Broken(Exception):
    """The client has done what leaves no way to go on, even to say goodbye."""


class Listener(Protocol):
    def on_request(self, stream: int, fields: Sequence[Field], is_whole: bool) -> None: ...

    def on_data(self, stream: int, data: bytes, is_last: bool) -> None: ...

    def on_closed(self, stream: int) -> None: ...

    def on_chore(self) -> None:
        """The client has made work that brings no response nearer."""

    def on_pong(self) -> None: ...

    def on_end(self) -> None: ...


class Session:
    """What is sent on a stream that has closed, or on a connection that is ending, is dropped."""

    def __init__(self, limits: LimitSettings) -> None:
        # A head of up to twice the limits is read, so that it can be told 431.
        fields = 2 * limits.fields + 4
        head_size = 2 * limits.head_size + FIELD_OVERHEAD * fields
        configuration = ngh2.Configuration(
            auto_window_update=False,
            max_inbound_header_count=fields,
            max_inbound_header_list_size=head_size,
            max_continuations=head_size // FRAME_SIZE + 1,
            stream_reset_rate_limit=RESETS,
            max_send_header_block_length=MAX_RESPONSE_HEAD,
        )
        self._engine = engine = ngh2.Connection(ngh2.Role.SERVER, configuration)
        engine.initiate_connection(
            {
                ngh2.Setting.MAX_CONCURRENT_STREAMS: limits.streams,
                ngh2.Setting.INITIAL_WINDOW_SIZE: MAX_BUFFERED_BODY,
                ngh2.Setting.MAX_HEADER_LIST_SIZE: min(head_size, 2**31),
                ngh2.Setting.NO_RFC7540_PRIORITIES: 1,
            }
        )
        # Half of it may be read and not yet given back, so no upload can hold up another.
        engine.set_local_window_size(2 * limits.streams * MAX_BUFFERED_BODY)
        self.queued = engine.queued_body_size

    def receive(self, data: bytes) -> None:
        """Raises Broken."""
        try:
            self._engine.receive_data(data)
        except ngh2.NGH2Error:
            raise Broken from None

    def output(self) -> bytes:
        """The next bytes to write, if the client's windows allow any."""
        return self._engine.data_to_send(OUTPUT_SIZE)

    def report_to(self, listener: Listener) -> None:
        """All that `receive` and `output` have brought about, less requests already reset."""
        events = self._engine.events()
        closed = len(events) > 1 and {e.stream_id for e in events if type(e) is ngh2.StreamClosed}
        for event in events:
            if type(event) is ngh2.RequestReceived:
                if not (closed and event.stream_id in closed):
                    listener.on_request(event.stream_id, event.headers, event.end_stream)
            elif type(event) is ngh2.StreamClosed:
                listener.on_closed(event.stream_id)
            elif type(event) is ngh2.DataReceived:
                listener.on_data(event.stream_id, event.data, event.end_stream)
            elif type(event) is ngh2.TrailersReceived:
                listener.on_data(event.stream_id, b"", True)
            elif type(event) is ngh2.PingAcknowledged:
                listener.on_pong()
            elif type(event) is ngh2.ConnectionClosed:
                listener.on_end()
            elif isinstance(event, _CHORES):
                listener.on_chore()

    def respond(self, stream: int, fields: Iterable[Field], body: Sequence[Piece]) -> None:
        engine = self._engine
        try:
            engine.send_response(stream, fields, end_stream=not body)
            for piece in body[:-1]:
                engine.send_data(stream, _uncopied(piece))
            if body:
                engine.send_data(stream, _uncopied(body[-1]), end_stream=True)
        except _TOO_LATE:
            return

    def hint(self, stream: int, fields: Iterable[Field]) -> None:
        with suppress(*_TOO_LATE):
            self._engine.send_informational_response(stream, fields)

    def start(self, stream: int, fields: Iterable[Field]) -> None:
        with suppress(*_TOO_LATE):
            self._engine.send_response(stream, fields)

    def write(self, stream: int, piece: Piece, *, is_last: bool = False) -> None:
        with suppress(*_TOO_LATE):
            self._engine.send_data(stream, _uncopied(piece), end_stream=is_last)

    def reset(self, stream: int, code: Code) -> None:
        with suppress(*_TOO_LATE):
            self._engine.reset_stream(stream, code)

    def has_window(self, stream: int) -> bool:
        with suppress(*_TOO_LATE):
            return self._engine.stream_remote_window_size(stream) > 0
        return False

    def make_room(self, stream: int, size: int) -> None:
        """So many bytes of a request's body have been read, or dropped."""
        with suppress(*_TOO_LATE):
            self._engine.acknowledge_received_data(size, stream)

    def announce_end(self) -> None:
        """Requests that are on their way will have come by the pong (RFC 9113 §6.8)."""
        with suppress(*_TOO_LATE):
            self._engine.send_shutdown_notice()
            self._engine.ping()

    def take_no_more(self) -> None:
        """The connection ends with its last stream."""
        with suppress(*_TOO_LATE):
            self._engine.send_goaway()

    def end(self, code: Code) -> None:
        with suppress(*_TOO_LATE):
            self._engine.terminate_connection(code)


def _uncopied(piece: Piece) -> Piece:
    """ngh2 copies anything but bytes."""
    if type(piece) is memoryview and type(whole := piece.obj) is bytes and len(whole) == len(piece):
        return whole
    return piece
