"""An origin's response: a checked head, and a body that ends cleanly or raises."""

import asyncio
import math
import re
from collections.abc import Callable
from contextlib import suppress

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError

from opencache.cycles import release_frames
from opencache.origin.errors import OriginError
from opencache.origin.stats import OriginStats
from opencache.rules.fields import TOKEN, format_date, hop_by_hop, index, members, serialise

CHECK_SECONDS = 1.0

_FIELD_LINES = re.compile(rb"(?:%b: [^\x00-\x08\x0a-\x1f\x7f]*+\r\n)*+" % TOKEN.pattern)
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
# We never offer these as transfer codings, and could not pass them on as such.
_COMPRESSIONS = frozenset({b"gzip", b"x-gzip", b"deflate", b"compress", b"br", b"zstd"})


class WatchedResponse(aiohttp.ClientResponse):
    """Keeps hold of its connection's protocol, the only witness of some failures."""

    protocol: ResponseHandler | None = None

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        self.protocol = protocol = connection.protocol
        try:
            return await super().start(connection)
        except asyncio.CancelledError:
            # A response left in the protocol's queue is a cycle, and holds the body's first bytes.
            if protocol is not None:
                protocol.feed_eof()
                while not protocol.at_eof():
                    await protocol.read()
            raise


class OriginResponse:
    """Whoever holds one must `close` it."""

    def __init__(
        self,
        response: aiohttp.ClientResponse,
        stats: OriginStats,
        requested: float,
        received: float,
        patience: float,
        on_close: Callable[[], None],
    ) -> None:
        self.status = response.status
        self.requested = requested
        self.received = received
        self._response = response
        self._stats = stats
        self._patience = patience
        self._on_close: Callable[[], None] | None = on_close

        raw = [(name, value.strip(b" \t")) for name, value in response.raw_headers]
        headers = index(raw)
        reason = (response.reason or "").encode(errors="surrogateescape")
        self.status_line = b"HTTP/1.1 %d %b\r\n" % (self.status, _CONTROL.sub(b" ", reason))
        self.length = _declared_length(headers)
        framing = headers.get(b"transfer-encoding")
        codings = members(framing.lower()) if framing else []
        if (
            not 200 <= self.status <= 999
            or not _FIELD_LINES.fullmatch(serialise(raw))
            or (codings and (self.length is not None or not _COMPRESSIONS.isdisjoint(codings)))
        ):
            raise malformed()
        self._ends_by_closing = self.length is None and codings[-1:] != [b"chunked"]

        dropped = hop_by_hop(headers) | {b"content-length"}
        self.fields = [field for field in raw if field[0].lower() not in dropped]
        self.headers = {name: value for name, value in headers.items() if name not in dropped}
        if b"date" not in self.headers:  # RFC 9110 §6.6.1
            self.headers[b"date"] = format_date(received)
            self.fields.append((b"Date", self.headers[b"date"]))

    async def read(self) -> bytes:
        """The next bytes of the body, or none at its end."""
        try:
            content = self._response.content
            chunk = content.read_nowait() or (b"" if content.at_eof() else await self._wait())
        except TimeoutError:
            status, cause = 504, "the origin stopped sending"
        except (aiohttp.ClientError, HttpProcessingError, OSError) as error:
            release_frames(error)
            status, cause = 502, "the origin's response was cut short"
        else:
            if chunk or not self._was_reset():
                self._stats.body_bytes += len(chunk)
                return chunk
            status, cause = 502, "the origin reset the connection"
        self._stats.errors += 1
        raise OriginError(status, cause)

    def close(self) -> None:
        if self._on_close:
            self._response.release()  # it closes the connection if the body is unfinished
            self._on_close()
            self._on_close = None

    async def _wait(self) -> bytes:
        """After a bad chunk size aiohttp tells the reader nothing and stops its own timer."""
        checks = math.ceil(self._patience / CHECK_SECONDS)
        for _ in range(checks):
            with suppress(TimeoutError):
                async with asyncio.timeout(self._patience / checks):
                    return await self._response.content.readany()
            if isinstance(self._connection_error(), HttpProcessingError):
                raise HttpProcessingError
        raise TimeoutError

    def _was_reset(self) -> bool:
        """aiohttp ends a close-delimited body normally, even after a reset (RFC 9112 §8)."""
        return self._ends_by_closing and isinstance(self._connection_error(), OSError)

    def _connection_error(self) -> BaseException | None:
        assert isinstance(self._response, WatchedResponse) and self._response.protocol is not None
        return self._response.protocol.exception()


def malformed() -> OriginError:
    return OriginError(502, "the origin's response is malformed", answered=True)


def _declared_length(headers: dict[bytes, bytes]) -> int | None:
    declared = headers.get(b"content-length")
    if declared is None:
        return None
    if not declared.isdigit() or len(declared) > 19:
        raise malformed()
    return int(declared)
