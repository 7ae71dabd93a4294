"""Asking a provider's origins: the first that is up, and wherever it may redirect."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.limits import Limits
from opencache.logs import SparingLog
from opencache.origin.connection import OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.framing import Head, ResponseReader
from opencache.origin.pool import Pool
from opencache.origin.question import Question
from opencache.origin.redirects import Journey, Redirects, restrict
from opencache.origin.response import OriginResponse
from opencache.origin.servers import HealthCells, Server, in_turn
from opencache.origin.stats import OriginStats
from opencache.origin.tickets import Queue, Ticket
from opencache.rules.fields import Fields, index
from opencache.rules.freshness import is_event_stream
from opencache.rules.ranges import parse_content_range

# A body of up to this size is taken at the origin's pace, however slow its client is.
SMALL_BODY = 128 * 1024

_UNAVAILABLE = frozenset({502, 503, 504})
_REFERENCES = frozenset({b"location", b"content-location"})


class Trust(NamedTuple):
    """What verifies a provider's origins, and the hosts they redirect to. None is the system's."""

    origins: ssl.SSLContext | None = None
    redirects: ssl.SSLContext | None = None


class _Reply(NamedTuple):
    head: Head
    connection: OriginConnection
    pool: Pool

    def drop(self) -> None:
        self.pool.give_back(self.connection)


class Origin:
    """It lasts over reloads, each of which calls `configure`."""

    def __init__(
        self, limits: Limits, stats: OriginStats, clock: Clock, is_bypassed: Callable[[bytes], bool]
    ) -> None:
        self._is_bypassed = is_bypassed
        self.stats = stats
        self.servers: list[Server] = []
        self._limits = limits
        self._queue = Queue(limits)
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._log = SparingLog(clock.monotonic)
        self._redirects: Redirects | None = None
        self._is_open = False

    def configure(
        self, settings: ProviderSettings, trust: Trust, health: Sequence[HealthCells], workers: int
    ) -> None:
        """`health` is of each of its origins."""
        if self._is_open and settings == self._settings and not trust.origins:
            return
        self.retire()
        self._settings: ProviderSettings = settings
        stats, clock = self.stats, self._clock
        # A pool keeps as many idle connections as this says, so each worker is told its part.
        part = max(1, settings.origin_connections // workers)
        pooled = settings.model_copy(update={"origin_connections": part})
        self.servers = [
            Server(url, Pool(url, pooled, trust.origins, stats, clock), settings, cells)
            for url, cells in zip(map(URL, settings.origin), health, strict=True)
        ]
        follows = bool(settings.follow_redirects)
        self._redirects = (
            Redirects(pooled, trust.redirects, stats, clock, self._is_bypassed) if follows else None
        )
        self._is_open = True
        self._limits.origin_connections.fix(settings.origin_connections)
        self._limits.origin_queue.fix(settings.origin_queue)
        self._limits.transfers.fix(settings.transfers)

    def retire(self) -> None:
        """Requests under way finish, and their connections are then closed."""
        self._is_open = False
        for server in self.servers:
            server.pool.retire()
        if self._redirects:
            self._redirects.retire()

    async def request(self, question: Question) -> OriginResponse:
        """Raises OriginError."""
        patience, spares = self._settings.read_timeout, len(self.servers) - 1
        deadline = self._loop.time() + patience
        if not self._queue.enter_at_once():
            # Those ahead may spend as long on each origin, and the wait is no origin's fault.
            await self._queue.enter(deadline + spares * patience)
            if spares:
                deadline = self._loop.time() + patience
        ticket, clock = Ticket(self._queue), self._clock
        try:
            if not question.is_repeatable or question.wants_websocket:
                ticket.become_transfer()  # now, since once the origin has acted it is too late
            if question.body and not question.body.complete:
                ticket.stop_awaiting_origin()
            requested = clock.steady()
            server, reply = await self._ask_in_turn(question, deadline)
            if self._redirects and b"location" in reply.head.headers:
                reply = await self._follow(self._redirects, server, question, reply)
            _pace(reply, ticket)
        except BaseException:
            ticket.give_back()
            raise
        head, received = reply.head, clock.steady()
        self.stats.observe_latency(received - requested)
        _mend(head, server, question)
        if head.status == 101 or is_event_stream(head.headers):
            reply.connection.patience = self._settings.stream_timeout
        times = requested, received, clock.time()
        return OriginResponse(head, reply.connection, reply.pool, ticket, times, self.report)

    def report(self, failure: OriginError, server: Server | None = None) -> None:
        self.stats.errors += 1
        cause = f"{failure.cause}: {failure.detail}" if failure.detail else failure.cause
        is_one_of_several = len(self.servers) > 1 and server in self.servers
        which = {"origin": self.servers.index(server) + 1} if server and is_one_of_several else {}
        kind, name = f"{which}{failure.cause}", self._settings.name
        self._log.warning("the origin failed", kind, provider=name, cause=cause, **which)

    async def _ask_in_turn(self, question: Question, deadline: float) -> tuple[Server, _Reply]:
        """An origin that fails is passed over, unless it may have acted on the request."""
        servers, patience = self.servers, self._settings.read_timeout
        if servers[0].health.is_down:
            trial = patience if question.is_repeatable else None
            servers = in_turn(servers, self._clock.monotonic(), trial)
        *others, last = servers
        for server in others:
            try:
                reply = await self._ask_server(server, question, deadline)
            except OriginError as error:
                if error.answered or (error.was_sent and not question.is_repeatable):
                    raise
            else:
                if reply.head.status not in _UNAVAILABLE or not question.is_repeatable:
                    return server, reply
                reply.drop()
            deadline = self._loop.time() + patience
        return last, await self._ask_server(last, question, deadline)

    async def _ask_server(self, server: Server, question: Question, deadline: float) -> _Reply:
        request_head = server.head_for(question, server.prefix + question.target)
        try:
            reply = await self._ask(server.pool, question, request_head, deadline, server)
        except OriginError as error:
            if not error.answered:
                server.note_failure(self._clock.monotonic())
            raise
        if reply.head.status in _UNAVAILABLE:
            server.note_failure(self._clock.monotonic())
        else:
            server.note_success()
        return reply

    async def _follow(
        self, redirects: Redirects, server: Server, question: Question, reply: _Reply
    ) -> _Reply:
        if question.method not in (b"GET", b"HEAD") or question.body or question.wants_websocket:
            return reply
        journey = Journey(server, question, server.prefix + question.target)
        while True:
            try:
                hop = redirects.follow(journey, reply.head)
            except OriginError as error:
                reply.drop()
                self.report(error, server)
                raise
            if not hop:
                restrict(reply.head, journey)
                return reply
            reply.drop()
            deadline = self._loop.time() + self._settings.read_timeout
            reply = await self._ask(hop[0], question, hop[1], deadline, server)

    async def _ask(
        self, pool: Pool, question: Question, request_head: bytes, deadline: float, server: Server
    ) -> _Reply:
        """An idle connection may be dead, so only a request that can be repeated risks one."""
        self.stats.requests += 1
        idle, head, was_sent = pool.take_idle() if question.is_repeatable else None, None, False
        try:
            while not head:
                connection, idle = idle or await pool.take_new(deadline), None
                reader = ResponseReader(
                    question.method, question.on_interim, question.wants_websocket
                )
                # An origin that ignores a body reads it as the next request.
                reader.may_reuse = not question.body
                connection.begin(request_head, question.body, reader, deadline)
                was_sent = True
                try:
                    head = await connection.head()
                finally:
                    if not head:
                        pool.give_back(connection)
        except OriginError as error:
            self.report(error, server)
            raise replace(error, was_sent=was_sent) from None
        if head.status >= 500:
            failure = OriginError(502, "the origin answered with an error", str(head.status))
            self.report(failure, server)
        return _Reply(head, connection, pool)


def _pace(reply: _Reply, ticket: Ticket) -> None:
    """A body that may have to wait for its client is a transfer. Raises OriginError."""
    size = reply.connection.buffered if reply.connection.is_complete else reply.head.length
    try:
        if size is None or size > SMALL_BODY:
            ticket.become_transfer()
    except OriginError as error:
        reply.drop()
        raise replace(error, was_sent=True) from None
    if ticket.is_transfer:
        ticket.stop_awaiting_origin()


def _mend(head: Head, server: Server, question: Question) -> None:
    if b"content-range" in head.headers and _is_unannounced_part(head, question.fields):
        head.status, head.status_line = 206, b"HTTP/1.1 206 Partial Content\r\n"
    if not _REFERENCES.isdisjoint(head.headers):
        head.set_fields(
            [
                (name, server.as_public(value, question) if name.lower() in _REFERENCES else value)
                for name, value in head.fields
            ]
        )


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
