"""One connection to an origin, which carries one exchange at a time.

Any byte that is no part of the response being read ends it (RFC 9112 §6.3).
"""

import asyncio
import select
from collections import deque
from typing import Protocol, cast

from opencache.origin.errors import OriginError
from opencache.origin.framing import Head, ResponseReader
from opencache.origin.stats import OriginStats

READ_BUFFER = 256 * 1024
# What a piece of the buffer costs beyond its bytes.
PIECE_OVERHEAD = 64
# How often a wait for the origin looks for its deadline and for a reset; and again after a reset.
WATCH_SECONDS, REREAD_SECONDS = 0.25, 0.001


class Body(Protocol):
    """A client's, on its way to the origin."""

    length: int | None
    complete: bool

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""


class OriginConnection(asyncio.Protocol):
    def __init__(self, stats: OriginStats, patience: float) -> None:
        # When its last exchange ended, if it has had one.
        self.idle_since: float | None = None
        self._stats = stats
        # How long the origin may be silent in this exchange, and in any.
        self.patience = self._usual_patience = patience
        # When the origin must have answered or sent more, if we are waiting for it.
        self._deadline: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._upload: asyncio.Task[None] | None = None
        self._loop = asyncio.get_running_loop()
        self._reader: ResponseReader | None = None
        self._pieces: deque[bytes] = deque()
        self._buffered = 0
        self._failure: OriginError | None = None
        self._progress: asyncio.Future[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._socket = select.poll()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket.register(transport.get_extra_info("socket").fileno(), select.POLLIN)

    def data_received(self, data: bytes) -> None:
        if not (reader := self._reader):
            return self.cut()
        try:
            body = reader.feed(data)
        except OriginError as error:
            return self._fail(error.again())
        if body:
            self._pieces.append(body)
            self._buffered += len(body) + PIECE_OVERHEAD
            self._stats.body_bytes += len(body)
        if reader.is_complete:
            if not reader.may_reuse:
                self.cut()
        elif self._buffered >= READ_BUFFER:
            # Not from here: aiofastnet would never hand over the rest of what TLS has taken in.
            self._loop.call_soon(self._pause_if_full)
        return self._wake()

    def eof_received(self) -> None:
        """Over TLS, aiofastnet calls this for a close_notify alone, as RFC 9112 §9.8 needs."""
        if self._reader:
            self._reader.feed_end()
        self._ended()

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    @property
    def is_complete(self) -> bool:
        return self._reader is not None and self._reader.is_complete

    @property
    def buffered(self) -> int:
        return self._buffered

    @property
    def is_drained(self) -> bool:
        """Whether all of the response has been read."""
        return self.is_complete and not self._pieces

    @property
    def is_quiet(self) -> bool:
        """Whether it is open, with nothing in the kernel that the loop has yet to hand us."""
        return not (self._failure or self._socket.poll(0))

    def begin(
        self, request_head: bytes, body: Body | None, reader: ResponseReader, deadline: float
    ) -> None:
        """The body is sent beside the response, which may begin before it has ended."""
        self._reader, self.patience = reader, self._usual_patience
        if not self._failure:
            self._transport.write(request_head)
            self._expect_by(deadline)
            if body:
                self._upload = self._loop.create_task(self._send(body, reader))

    def tunnel(self, from_client: Body) -> None:
        """After a 101: send the client's bytes as they are. Each puts off the deadline."""

        async def send() -> None:
            while (chunk := await from_client.read()) and not self._failure:
                self._transport.write(chunk)
                if self._deadline:
                    self._deadline = self._loop.time() + self.patience
                await self._writable.wait()

        self._upload = self._loop.create_task(send())

    async def head(self) -> Head | None:
        """None if the origin had given up on this connection while it lay idle.

        Raises OriginError.
        """
        reader, was_idle = self._reader, self.idle_since is not None
        assert reader
        while not reader.head:
            if was_idle and self._failure and self._failure.status != 504 and not reader.has_begun:
                return None
            await self._wait()
        self._deadline = None
        return None if was_idle and reader.head.status == 408 else reader.head

    async def read(self) -> bytes:
        """The next bytes of the body, or none at its end. Raises OriginError."""
        if not (self._pieces or self.is_drained):
            self._expect_by(self._loop.time() + self.patience)
            while not (self._pieces or self.is_drained):
                await self._wait()
            self._deadline = None
        body = b"".join(self._pieces)
        self._pieces.clear()
        if self._buffered >= READ_BUFFER and not self._failure:
            self._transport.resume_reading()
        self._buffered = 0
        return body

    def finish(self) -> bool:
        """End the exchange. True if the connection is fit for another; if not, it is cut."""
        reader, self._reader, self._deadline = self._reader, None, None
        if self._upload:
            self._upload.cancel()
        self._pieces.clear()
        self._buffered = 0
        if not (reader and reader.is_complete and reader.may_reuse):
            self.cut()
        return not self._failure

    def close(self) -> None:
        """For an idle connection: TLS sends its close_notify, and does not wait for the reply."""
        if self.is_quiet:
            self._transport.close()
        self.cut()

    def cut(self) -> None:
        """A graceful end would have TLS read on, to the end of whatever the origin is sending."""
        self._fail(OriginError(502, "the origin sent bytes that answer no request"))

    def _pause_if_full(self) -> None:
        if self._buffered >= READ_BUFFER and self._reader and not self._reader.is_complete:
            self._transport.pause_reading()

    def _ended(self) -> None:
        if self._reader and self._reader.head:
            self._fail(OriginError(502, "the origin's response was cut short"))
        else:
            self._fail(OriginError(502, "the origin closed the connection"))

    async def _send(self, body: Body, reader: ResponseReader) -> None:
        """The deadline for the head runs only while the origin is the one that is slow."""
        while not self._failure:
            if not reader.head:
                self._deadline = None
            chunk = await body.read()
            if self._failure:
                return
            if not reader.head:
                self._expect_by(self._loop.time() + self.patience)
            pieces = [chunk] if body.length else [b"%x\r\n" % len(chunk), chunk, b"\r\n"]
            self._transport.writelines(pieces)
            if not chunk:
                return
            await self._writable.wait()

    def _expect_by(self, deadline: float) -> None:
        """One timer serves many waits: it is left running, and stops when it finds no deadline."""
        self._deadline = deadline
        if not (self._timer or self._failure):
            self._timer = self._loop.call_at(
                min(deadline, self._loop.time() + WATCH_SECONDS), self._watch
            )

    def _watch(self) -> None:
        self._timer = None
        if self._deadline is None:
            return
        if self._loop.time() < self._deadline:
            if any(events & select.POLLERR for _, events in self._socket.poll(0)):
                # On a reset uvloop reads once and stops watching, so bytes before it would hide it.
                self._transport.pause_reading()
                self._transport.resume_reading()
                self._timer = self._loop.call_later(REREAD_SECONDS, self._watch)
            self._expect_by(self._deadline)
        elif self._reader and self._reader.head:
            self._fail(OriginError(504, "the origin stopped sending"))
        else:
            self._fail(OriginError(504, "the origin did not answer in time"))

    def _fail(self, error: OriginError) -> None:
        """What has arrived can still be read. Whoever wants more gets the first failure."""
        if not self._failure:
            self._failure = error
            self._transport.abort()
            if self._timer:
                self._timer.cancel()
            self._writable.set()
            self._wake()

    async def _wait(self) -> None:
        if self._failure:
            raise self._failure.again()
        self._progress = self._loop.create_future()
        await self._progress

    def _wake(self) -> None:
        if self._progress and not self._progress.done():
            self._progress.set_result(None)
