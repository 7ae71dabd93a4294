"""Asking one provider's origin."""

import asyncio
import ssl
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.logs import SparingLog
from opencache.origin.connection import OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.framing import Head, ResponseReader
from opencache.origin.pool import Pool
from opencache.origin.response import OriginResponse
from opencache.origin.stats import OriginStats
from opencache.origin.upload import Body, Upload
from opencache.rules.fields import Fields, index, serialise, spelled_plainly
from opencache.rules.ranges import parse_content_range

_IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"PUT", b"DELETE"})
_NEED_NO_LENGTH = frozenset({b"GET", b"HEAD", b"OPTIONS"})


class Origin:
    def __init__(
        self,
        settings: ProviderSettings,
        trust: ssl.SSLContext | None,
        stats: OriginStats,
        clock: Clock,
    ) -> None:
        self.prefix = URL(settings.origin).raw_path.rstrip("/").encode()
        self.stats = stats
        self._settings = settings
        self._clock = clock
        self._pool = Pool(settings, trust, stats, clock)
        self._log = SparingLog(clock.monotonic)
        own = [(name.encode(), value.encode()) for name, value in settings.origin_headers.items()]
        self._own_names = frozenset(spelled_plainly(name) for name, _ in own)
        self._own_fields = serialise(own)
        self._open = 0

    async def request(
        self,
        method: bytes,
        host: str,
        target: bytes,
        fields: Fields,
        body: Body | None = None,
        on_interim: Callable[[Head], None] | None = None,
    ) -> OriginResponse:
        """Raises OriginError."""
        settings, clock = self._settings, self._clock
        if self._open >= settings.origin_connections + settings.origin_queue:
            raise OriginError(503, "too many requests are waiting for the origin")
        self.stats.requests += 1
        self._open += 1
        requested = clock.steady()
        try:
            request_head = self._request_head(method, host, target, fields, body)
            head, connection, upload = await self._send(method, request_head, body, on_interim)
        except BaseException as error:
            self._open -= 1
            if isinstance(error, OriginError):
                self.report(error)
            raise
        received = clock.steady()
        self.stats.observe_latency(received - requested)
        if b"content-range" in head.headers and _is_unannounced_part(head, fields):
            head.status, head.status_line = 206, b"HTTP/1.1 206 Partial Content\r\n"
        if head.status >= 500:
            self.report(OriginError(502, "the origin answered with an error", str(head.status)))
        return OriginResponse(
            head,
            connection,
            requested=requested,
            received=received,
            calendar=clock.time(),
            patience=settings.read_timeout,
            on_failure=self.report,
            on_close=partial(self._close, connection, upload),
        )

    def report(self, failure: OriginError) -> None:
        self.stats.errors += 1
        self._log.warning(
            "the origin failed",
            failure.cause,
            provider=self._settings.name,
            cause=f"{failure.cause}: {failure.detail}" if failure.detail else failure.cause,
        )

    def retire(self) -> None:
        """Requests under way finish, and their connections are then closed."""
        self._pool.retire()

    def _request_head(
        self, method: bytes, host: str, target: bytes, fields: Fields, body: Body | None
    ) -> bytes:
        if self._own_names:
            fields = [field for field in fields if spelled_plainly(field[0]) not in self._own_names]
        if not body:
            framing = b"" if method in _NEED_NO_LENGTH else b"Content-Length: 0\r\n"
        elif body.length is None:
            framing = b"Transfer-Encoding: chunked\r\nConnection: close\r\n"
        else:
            framing = b"Content-Length: %d\r\nConnection: close\r\n" % body.length
        return b"%b %b%b HTTP/1.1\r\nHost: %b\r\n%b%b%b\r\n" % (
            method,
            self.prefix,
            target,
            (self._settings.origin_host or host).encode(),
            serialise(fields),
            self._own_fields,
            framing,
        )

    async def _send(
        self,
        method: bytes,
        request_head: bytes,
        body: Body | None,
        on_interim: Callable[[Head], None] | None,
    ) -> tuple[Head, OriginConnection, Upload | None]:
        """An idle connection may be dead, so only a request that can be repeated risks one."""
        patience = self._settings.read_timeout
        needs_new = bool(body) or method not in _IDEMPOTENT
        connection = None
        try:
            async with asyncio.timeout(patience) as deadline:
                while True:
                    connection = await self._pool.take(new=needs_new)
                    reader = ResponseReader(method, on_interim)
                    # An origin that ignores a body reads it as the next request.
                    reader.may_reuse = not body
                    connection.begin(request_head, reader)
                    upload = Upload(body, connection, deadline, patience) if body else None
                    head = None
                    try:
                        head = await connection.head()
                    finally:
                        if upload:
                            upload.deadline = None
                        if not head:
                            self._release(connection, upload)
                    if head:
                        return head, connection, upload
                    needs_new = True
        except TimeoutError:
            failure = OriginError(504, "the origin did not answer in time")
        except OriginError as error:
            failure = error
        raise replace(failure, was_sent=connection is not None)

    def _close(self, connection: OriginConnection, upload: Upload | None) -> None:
        self._open -= 1
        self._release(connection, upload)

    def _release(self, connection: OriginConnection, upload: Upload | None) -> None:
        if upload:
            upload.stop()
        self._pool.give_back(connection)


def _is_unannounced_part(head: Head, request: Fields) -> bool:
    """Some S3 gateways answer a range with a 200, and only Content-Range gives it away."""
    if head.status not in (200, 203):
        return False
    asked_for_part = b"range" in index(request)
    if not (extent := parse_content_range(head.headers[b"content-range"])):
        return asked_for_part
    first, end, length = extent
    if (first, end) == (0, length):
        return asked_for_part or head.length not in (None, length)
    return length is None or head.length != length
