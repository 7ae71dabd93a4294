"""A client's request, as the parser found it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from opencache.rules.fields import Fields, Headers

MAX_BUFFERED_BODY = 256 * 1024


@dataclass(frozen=True, slots=True)
class Peer:
    address: str
    # None on plain HTTP, and empty on TLS without SNI.
    server_name: str | None
    # A proxy whose forwarding headers are believed.
    trusted: bool


class RequestBody:
    def __init__(self, length: int | None, on_read: Callable[[], None]) -> None:
        self.length = length
        self.complete = False
        self.received = 0
        self._on_read = on_read
        # One buffer, since a list of one-byte chunks would cost forty times their bytes.
        self._buffer = bytearray()
        self._arrived = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return len(self._buffer) > MAX_BUFFERED_BODY

    def feed(self, chunk: bytes) -> None:
        self._buffer += chunk
        self.received += len(chunk)
        self._arrived.set()

    def finish(self) -> None:
        self.complete = True
        self._arrived.set()

    async def read(self) -> bytes:
        """The next bytes, or none at the end. If the body breaks, the reader is cancelled."""
        while not self._buffer and not self.complete:
            self._arrived.clear()
            await self._arrived.wait()
        chunk = bytes(self._buffer)
        self._buffer.clear()
        self._on_read()
        return chunk


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    # The authority as the client wrote it.
    host: bytes
    fields: Fields
    headers: Headers
    version: str
    keep_alive: bool
    body: RequestBody | None = None
    wants_websocket: bool = False
