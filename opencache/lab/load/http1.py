"""The load generator's HTTP/1.1 client: GETs on kept-alive connections, and nothing else.

A general client spends several times as long on a request as the node spends on a hit.
"""

import asyncio
from collections.abc import Callable
from typing import cast

import httptools

from opencache.lab.load.target import Target
from opencache.lab.stage.bodies import Body

MAX_HEAD_BYTES = 256 * 1024


class BadResponse(Exception):
    """The message names the cause, from a fixed few."""


class Response:
    """Checks the body as it arrives, if it is known, and keeps none of it."""

    def __init__(self, expected: Body | None) -> None:
        self.status = 0
        self.cache_status = b""
        self._expected = expected
        self.received = 0
        self._same = True

    @property
    def body_is_right(self) -> bool:
        return not self._expected or (self._same and self.received == self._expected.size)

    def on_body(self, piece: bytes) -> None:
        if self._expected and self._same:
            self._same = piece == self._expected.read(self.received, len(piece))
        self.received += len(piece)


class Http1Response(Response):
    """The parser calls `on_*`."""

    def __init__(self, expected: Body | None) -> None:
        super().__init__(expected)
        self.reusable = False
        self.complete = False
        self._head_bytes = 0
        self._framed = False
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)

    @property
    def started(self) -> bool:
        return bool(self._head_bytes)

    @property
    def ends_at_close(self) -> bool:
        return bool(self.status) and not self._framed

    def feed(self, data: bytes) -> None:
        assert self._parser
        if not self.status:
            self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            raise BadResponse("not an HTTP response") from None
        if not self.status and self._head_bytes > MAX_HEAD_BYTES:
            raise BadResponse("response head too large")
        if self.complete:
            self._parser = None  # it refers back to us, which would leave work for the collector

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name == b"cache-status":
            self.cache_status = value  # the last line holds the nearest cache
        elif name in (b"content-length", b"transfer-encoding"):
            self._framed = True

    def on_headers_complete(self) -> None:
        assert self._parser
        if (status := self._parser.get_status_code()) >= 200:
            self.status = status
            self.reusable = self._parser.should_keep_alive()

    def on_message_complete(self) -> None:
        self.complete = bool(self.status)


class _Connection(asyncio.Protocol):
    def __init__(self, on_lost: Callable[["_Connection"], None]) -> None:
        self._on_lost = on_lost
        self._awaited: tuple[Http1Response, asyncio.Future[None]] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    async def exchange(self, request: bytes, response: Http1Response, deadline: float) -> None:
        if self.transport.is_closing():
            raise BadResponse("connection closed early")
        loop = asyncio.get_running_loop()
        done = loop.create_future()
        self._awaited = response, done
        timer = loop.call_at(deadline, self._finish, TimeoutError())
        try:
            self.transport.write(request)
            await done
        finally:
            timer.cancel()

    def data_received(self, data: bytes) -> None:
        if not self._awaited:
            self.transport.abort()
            return
        response = self._awaited[0]
        try:
            response.feed(data)
        except BadResponse as error:
            self._finish(error)
        if response.complete:
            self._finish(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_lost(self)
        whole = self._awaited and self._awaited[0].ends_at_close and not exc
        self._finish(None if whole else BadResponse("connection closed early"))

    def _finish(self, error: Exception | None) -> None:
        awaited, self._awaited = self._awaited, None
        if not awaited or awaited[1].done():
            return
        if error:
            awaited[1].set_exception(error)
        else:
            awaited[1].set_result(None)


class Client:
    """Connections that carry one host in SNI and Host. Never more than its peak of requests."""

    def __init__(self, host: str, target: Target, timeout: float) -> None:
        self._host = host
        self._target = target
        self._timeout = timeout
        # An ordered set: the one used last is used next.
        self._idle: dict[_Connection, None] = {}

    async def get(self, path_and_query: str, expected: Body | None, part: str = "") -> Response:
        fields = f"Host: {self._host}\r\n" + (part and f"Range: {part}\r\n")
        request = f"GET {path_and_query} HTTP/1.1\r\n{fields}\r\n".encode()
        deadline = asyncio.get_running_loop().time() + self._timeout
        response = Http1Response(expected)
        if self._idle:
            try:
                return await self._ask(self._idle.popitem()[0], request, response, deadline)
            except BadResponse:
                # A server may close an idle connection just as a request is on its way.
                if response.started:
                    raise
        return await self._ask(await self._connect(deadline), request, response, deadline)

    def close(self) -> None:
        while self._idle:
            self._idle.popitem()[0].transport.abort()

    async def _connect(self, deadline: float) -> _Connection:
        connection = _Connection(lambda lost: self._idle.pop(lost, None))
        async with asyncio.timeout_at(deadline):
            await self._target.connect(self._host, connection)
        return connection

    async def _ask(
        self, connection: _Connection, request: bytes, response: Http1Response, deadline: float
    ) -> Response:
        try:
            await connection.exchange(request, response, deadline)
        finally:
            if response.complete and response.reusable:
                self._idle[connection] = None
            else:
                connection.transport.abort()
        return response
