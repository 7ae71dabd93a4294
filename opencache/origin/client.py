"""Asking one provider's origin."""

import asyncio
import ssl
from collections.abc import Callable
from dataclasses import replace

from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.limits import Limits
from opencache.logs import SparingLog
from opencache.origin.connection import Body, OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.framing import Head, ResponseReader
from opencache.origin.pool import Pool
from opencache.origin.response import OriginResponse
from opencache.origin.stats import OriginStats
from opencache.origin.tickets import Queue, Ticket
from opencache.rules.fields import Fields, index, serialise, spelled_plainly
from opencache.rules.ranges import parse_content_range

# A body of up to this size is taken at the origin's pace, however slow its client is.
SMALL_BODY = 128 * 1024

_IDEMPOTENT = frozenset({b"GET", b"HEAD", b"OPTIONS", b"PUT", b"DELETE"})
_SAFE = frozenset({b"GET", b"HEAD", b"OPTIONS"})


class Origin:
    """It lasts over reloads, each of which calls `configure`."""

    def __init__(self, limits: Limits, clock: Clock) -> None:
        self.stats = OriginStats()
        self._limits = limits
        self._queue = Queue(limits)
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._log = SparingLog(clock.monotonic)
        self._is_open = False

    def configure(self, settings: ProviderSettings, trust: ssl.SSLContext | None) -> None:
        if self._is_open and settings == self._settings and not trust:
            return
        self.retire()
        self.prefix = URL(settings.origin).raw_path.rstrip("/").encode()
        self._settings: ProviderSettings = settings
        self._pool, self._is_open = Pool(settings, trust, self.stats, self._clock), True
        self._limits.origin_connections.fix(settings.origin_connections)
        self._limits.origin_queue.fix(settings.origin_queue)
        self._limits.transfers.fix(settings.transfers)
        own = [(name.encode(), value.encode()) for name, value in settings.origin_headers.items()]
        self._own_names = frozenset(spelled_plainly(name) for name, _ in own)
        self._own_fields = serialise(own)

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
        deadline = self._loop.time() + self._settings.read_timeout
        if not self._queue.enter_at_once():
            await self._queue.enter(deadline)
        ticket, pool, clock = Ticket(self._queue), self._pool, self._clock
        try:
            if body or method not in _SAFE:
                ticket.become_transfer()  # now, since once the origin has acted it is too late
            if body and not body.complete:
                ticket.stop_awaiting_origin()
            self.stats.requests += 1
            requested = clock.steady()
            request_head = self._request_head(method, host, target, fields, body)
            head, connection = await _ask(pool, method, request_head, body, on_interim, deadline)
            _pace(head, connection, pool, ticket)
        except BaseException as error:
            ticket.give_back()
            if isinstance(error, OriginError) and not error.is_refusal:
                self.report(error)
            raise
        received = clock.steady()
        self.stats.observe_latency(received - requested)
        if b"content-range" in head.headers and _is_unannounced_part(head, fields):
            head.status, head.status_line = 206, b"HTTP/1.1 206 Partial Content\r\n"
        if head.status >= 500:
            self.report(OriginError(502, "the origin answered with an error", str(head.status)))
        times = requested, received, clock.time()
        return OriginResponse(head, connection, pool, ticket, times, self.report)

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
        if self._is_open:
            self._is_open = False
            self._pool.retire()

    def _request_head(
        self, method: bytes, host: str, target: bytes, fields: Fields, body: Body | None
    ) -> bytes:
        if self._own_names:
            fields = [field for field in fields if spelled_plainly(field[0]) not in self._own_names]
        if not body:
            framing = b"" if method in _SAFE else b"Content-Length: 0\r\n"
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


async def _ask(
    pool: Pool,
    method: bytes,
    request_head: bytes,
    body: Body | None,
    on_interim: Callable[[Head], None] | None,
    deadline: float,
) -> tuple[Head, OriginConnection]:
    """An idle connection may be dead, so only a request that can be repeated risks one."""
    idle, was_sent = pool.take_idle() if method in _IDEMPOTENT and not body else None, False
    try:
        while True:
            connection, idle = idle or await pool.take_new(deadline), None
            reader = ResponseReader(method, on_interim)
            # An origin that ignores a body reads it as the next request.
            reader.may_reuse = not body
            connection.begin(request_head, body, reader, deadline)
            head, was_sent = None, True
            try:
                head = await connection.head()
            finally:
                if not head:
                    pool.give_back(connection)
            if head:
                return head, connection
    except OriginError as error:
        raise replace(error, was_sent=was_sent) from None


def _pace(head: Head, connection: OriginConnection, pool: Pool, ticket: Ticket) -> None:
    """A body that may have to wait for its client is a transfer. Raises OriginError."""
    size = connection.buffered if connection.is_complete else head.length
    try:
        if size is None or size > SMALL_BODY:
            ticket.become_transfer()
    except OriginError as error:
        pool.give_back(connection)
        raise replace(error, was_sent=True) from None
    if ticket.is_transfer:
        ticket.stop_awaiting_origin()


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
