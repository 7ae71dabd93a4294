"""The load generator's HTTP/2 client: a connection to a host, and more as its streams run out."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import ngh2

from opencache.lab.load.http1 import BadResponse, Response
from opencache.lab.load.target import Target
from opencache.lab.stage.bodies import Body

WINDOW = 2**30
# Until the server says how many it allows.
USUAL_STREAMS = 100


class _Unprocessed(BadResponse):
    """The server has said that it did nothing with the request."""


class _Connection(asyncio.Protocol):
    def __init__(self, on_full_stop: Callable[["_Connection"], None]) -> None:
        self._on_full_stop = on_full_stop
        self._engine = ngh2.Connection(ngh2.Role.CLIENT)
        self._awaited: dict[int, tuple[Response, asyncio.Future[None]]] = {}
        self._most_streams = USUAL_STREAMS
        self._will_write = False

    @property
    def has_room(self) -> bool:
        return len(self._awaited) < self._most_streams and not self.transport.is_closing()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._engine.initiate_connection({ngh2.Setting.INITIAL_WINDOW_SIZE: WINDOW})
        self._engine.set_local_window_size(WINDOW)

    async def exchange(self, fields: list[tuple[bytes, bytes]], response: Response) -> None:
        try:
            stream = self._engine.send_request(fields, end_stream=True)
        except ngh2.NGH2Error:
            self._on_full_stop(self)
            raise _Unprocessed("connection closed early") from None
        done = asyncio.get_running_loop().create_future()
        self._awaited[stream] = response, done
        self._write_soon()
        try:
            await done
        finally:
            if self._awaited.pop(stream, None):
                with suppress(ngh2.NGH2Error):
                    self._engine.reset_stream(stream)
                self._write_soon()

    def data_received(self, data: bytes) -> None:
        try:
            self._engine.receive_data(data)
        except ngh2.NGH2Error:
            self.transport.abort()
            return
        self._write()

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_full_stop(self)
        for stream in list(self._awaited):
            self._finish(stream, BadResponse("connection closed early"))

    def _write_soon(self) -> None:
        if not self._will_write:
            self._will_write = True
            asyncio.get_running_loop().call_soon(self._write)

    def _write(self) -> None:
        self._will_write = False
        if not self.transport.is_closing():
            self.transport.write(self._engine.data_to_send())
            for event in self._engine.events():
                self._take(event)

    def _take(self, event: ngh2.Event) -> None:
        match event:
            case ngh2.DataReceived(stream, data) if stream in self._awaited:
                self._awaited[stream][0].on_body(data)
            case ngh2.ResponseReceived(stream, fields) if stream in self._awaited:
                response, named = self._awaited[stream][0], dict(fields)
                response.status = int(named[b":status"])
                response.cache_status = named.get(b"cache-status", b"")
            case ngh2.StreamClosed(stream, ngh2.ErrorCode.REFUSED_STREAM):
                self._finish(stream, _Unprocessed("stream refused"))
            case ngh2.StreamClosed(stream, code):
                self._finish(stream, BadResponse("stream reset") if code else None)
            case ngh2.SettingsReceived(settings):
                most = settings.get(ngh2.Setting.MAX_CONCURRENT_STREAMS, self._most_streams)
                self._most_streams = most
            case ngh2.GoAwayReceived():
                self._on_full_stop(self)
            case ngh2.ConnectionClosed():
                self.transport.close()

    def _finish(self, stream: int, error: Exception | None) -> None:
        if (awaited := self._awaited.pop(stream, None)) and not awaited[1].done():
            awaited[1].set_exception(error) if error else awaited[1].set_result(None)


class Http2Client:
    def __init__(self, host: str, target: Target, timeout: float) -> None:
        self._host = host
        self._target = target
        self._timeout = timeout
        self._fields = [
            (b":method", b"GET"),
            (b":scheme", b"https"),
            (b":authority", host.encode()),
        ]
        # Those that take requests, as an ordered set.
        self._open: dict[_Connection, None] = {}
        self._connecting = asyncio.Lock()

    async def get(self, path_and_query: str, expected: Body | None, part: str = "") -> Response:
        fields, response = [*self._fields, (b":path", path_and_query.encode())], Response(expected)
        fields += [(b"range", part.encode())] if part else []
        async with asyncio.timeout(self._timeout):
            try:
                await (await self._with_room()).exchange(fields, response)
            except _Unprocessed:
                await (await self._with_room()).exchange(fields, response)
        return response

    def close(self) -> None:
        while self._open:
            self._open.popitem()[0].transport.abort()

    async def _with_room(self) -> _Connection:
        async with self._connecting:
            if not (connection := next((each for each in self._open if each.has_room), None)):
                connection = _Connection(lambda stopped: self._open.pop(stopped, None))
                await self._target.connect(self._host, connection)
                self._open[connection] = None
        return connection
