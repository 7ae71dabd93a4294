"""Writing responses on one connection, one at a time."""

import asyncio
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress

from opencache.edge.batch import Batch
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request, RequestBody
from opencache.edge.responder import JOIN_LIMIT, Piece, Responder


class Http1Responder(Responder):
    def __init__(
        self,
        transport: asyncio.Transport,
        peer: Peer,
        place: Place,
        batch: Batch,
        on_tunnel_read: Callable[[], None],
    ) -> None:
        self.peer = peer
        # Whether the connection ends with this response.
        self.last = False
        self.started = self.paused = self.is_closing = False
        self.rewrites = []
        # Once the connection carries a WebSocket: all that the client sends.
        self.tunnel: RequestBody | None = None
        self._on_tunnel_read = on_tunnel_read
        self.place = place
        self._transport = transport
        # Paused while anything at all is unsent, since the last byte of a slice holds all of it.
        transport.set_write_buffer_limits(0)
        self._batch = batch
        # A head or a small response that waits in the batch.
        self._pending = b""
        self._chunked = False
        self._ends_by_closing = False

    def send(self, request: Request, head: bytes, body: Sequence[Piece]) -> None:
        if self.rewrites or self.last or request.body or request.version != "1.1":
            head = self._close_head(request, head)
        else:
            head += b"\r\n"
        if len(body) == 1 and len(body[0]) <= JOIN_LIMIT and not self._pending:
            self._pending = head + body[0]
            self._batch.add_output(self.flush)
        else:
            self._put([head, *body])
            if self.paused:
                self._hold(body)

    def send_interim(self, request: Request, head: bytes) -> None:
        if request.version != "1.0":  # RFC 9110 §15.2
            self._put([head + b"\r\n"])

    def refuse(self, request: Request | None, refusal: Refusal) -> None:
        head, body = refusal.render()
        if request is None or request.body or refusal.ends_connection:
            self.last = True
        if request is None:
            self._put([head + b"Connection: close\r\n\r\n" + body])
        else:
            self.send(request, head, () if request.method == b"HEAD" else (body,))

    def start(self, request: Request, head: bytes, *, length_unknown: bool) -> None:
        self.started = True
        self._chunked = length_unknown and request.version == "1.1"
        self._ends_by_closing = length_unknown and not self._chunked
        self.last |= self._ends_by_closing
        if self._chunked:
            head += b"Transfer-Encoding: chunked\r\n"
        # Held for a moment, to share a packet with body bytes that are already here.
        self._pending += self._close_head(request, head)
        self._batch.add_output(self.flush)

    def switch_to_websocket(self, head: bytes) -> RequestBody:
        self.started = self.last = True
        self._chunked = False
        self.tunnel = RequestBody(None, self._on_tunnel_read)
        self._put([head + b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"])
        return self.tunnel

    def write(self, piece: Piece) -> None:
        self._put([b"%x\r\n" % len(piece), piece, b"\r\n"] if self._chunked else [piece])
        self.written += len(piece)
        if self.paused:
            self._hold([piece])

    def is_lost(self) -> bool:
        return self.is_closing or self._transport.is_closing()

    def finish(self) -> None:
        if self._chunked:
            self._put([b"0\r\n\r\n"])
        self.started = self._ends_by_closing = False

    def abort(self) -> None:
        """End the connection so that the client can tell that the body is incomplete."""
        self.last = True
        self.flush()
        if self._ends_by_closing:
            with suppress(OSError):
                reset = struct.pack("ii", 1, 0)
                self._transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, reset
                )
        self._transport.abort()

    def flush(self) -> None:
        """Call it before the transport is closed."""
        if pending := self._pending:
            self._pending = b""
            if not self._transport.is_closing():
                self._transport.write(pending)

    def _close_head(self, request: Request, head: bytes) -> bytes:
        head = self._rewritten(head)
        if request.body and not request.body.complete:
            self.last = True
        if self.last:
            return head + b"Connection: close\r\n\r\n"
        return head + (b"\r\n" if request.version == "1.1" else b"Connection: keep-alive\r\n\r\n")

    def _put(self, pieces: list[Piece]) -> None:
        if self._pending:
            pieces.insert(0, self._pending)
            self._pending = b""
        if not self._transport.is_closing():
            self._transport.writelines(pieces)
