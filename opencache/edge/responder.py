"""Writing responses on one connection, one at a time: framing and back-pressure."""

import asyncio
import fcntl
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from opencache.edge.batch import Batch
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request, RequestBody

Piece = bytes | memoryview

# Up to here, copying the body behind the head is cheaper than a second TLS record.
JOIN_LIMIT = 8 * 1024
# A client that reads as fast as we write must not keep the loop to itself.
YIELD_EVERY = 2 * 1024 * 1024
# Each connection may hold a piece of this size. A larger one counts under `unsent`.
OWN_PIECE = 128 * 1024

_SIOCOUTQNSD = 0x894B


class Responder:
    """A head is a status line and fields, without the blank line that closes it.

    Answer with `send`, or with `start`, any number of `write`s or `offer`s, and `finish`.
    Between pieces, wait until `drained`.
    """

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
        self.started = False
        self.paused = False
        self.written = 0
        self._yielded_at = 0
        # Applied to this response's head, last first.
        self.rewrites: list[Callable[[bytes], bytes]] = []
        # Once the connection carries a WebSocket: all that the client sends.
        self.tunnel: RequestBody | None = None
        self._on_tunnel_read = on_tunnel_read
        self.place = place
        self._held = 0
        self._transport = transport
        # Paused while anything at all is unsent, since the last byte of a slice holds all of it.
        transport.set_write_buffer_limits(0)
        self._batch = batch
        # A head or a small response that waits in the batch.
        self._pending = b""
        self._chunked = False
        self._ends_by_closing = False
        self._drained: asyncio.Future[None] | None = None

    def send(self, request: Request, head: bytes, body: Sequence[Piece]) -> None:
        """A whole response. The head states the length. Pieces are queued without a copy."""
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
        """In place of `start`, for a 101."""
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
        elif self.written - self._yielded_at >= YIELD_EVERY or self._transport.is_closing():
            self._yielded_at = self.written
            await asyncio.sleep(0)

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

    def unsent(self) -> int:
        """The bytes that wait for the client, here and in the megabytes that the kernel holds."""
        in_kernel = bytearray(4)
        with suppress(OSError, ValueError):
            fcntl.ioctl(self._transport.get_extra_info("socket"), _SIOCOUTQNSD, in_kernel)
        return self._transport.get_write_buffer_size() + int.from_bytes(in_kernel, sys.byteorder)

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

    def _close_head(self, request: Request, head: bytes) -> bytes:
        while self.rewrites:
            head = self.rewrites.pop()(head)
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


def _kept_alive_by(piece: Piece) -> int:
    return memoryview(piece.obj).nbytes if isinstance(piece, memoryview) else len(piece)
