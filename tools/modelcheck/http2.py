"""HTTP/2 requests that look to the model's clients like aiohttp's. A host has one connection."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp

from opencache.config.addresses import Address
from tools.http2 import Connection, Ended, Field, Stream


class Http2Response:
    def __init__(self, stream: Stream, head: list[Field]) -> None:
        self.status = int(head[0][1])
        self.headers = {name.decode().title(): value.decode() for name, value in head}
        self.content = self
        self.close = stream.reset
        self._stream = stream

    async def iter_any(self) -> AsyncIterator[bytes]:
        while piece := await self._stream.piece():
            yield piece

    async def text(self) -> str:
        return (await self._stream.piece()).decode()


class Http2Session:
    def __init__(self, address: Address, tls: ssl.SSLContext) -> None:
        self._address = address
        self._tls = tls
        self._connections: dict[str, Connection] = {}
        self._connecting = asyncio.Lock()

    @asynccontextmanager
    async def request(
        self, method: str, host: str, path: str, headers: dict[str, str], body: bytes | None
    ) -> AsyncIterator[Http2Response]:
        own = {":method": method, ":scheme": "https", ":authority": host, ":path": path}
        own |= {"content-length": str(len(body))} if body else {}
        fields = [
            (name.lower().encode(), value.encode()) for name, value in (own | headers).items()
        ]
        stream = (await self._connection_to(host)).request(fields, is_whole=not body)
        try:
            if body:
                stream.send(body)
            yield Http2Response(stream, await stream.head())
        except Ended as error:
            raise aiohttp.ClientError(str(error)) from None
        finally:
            stream.reset()

    def close(self) -> None:
        for connection in self._connections.values():
            connection.writer.transport.abort()

    async def _connection_to(self, host: str) -> Connection:
        async with self._connecting:
            connection = self._connections.get(host)
            if not connection or connection.goaways or connection.reading.done():
                address = self._address
                streams = await asyncio.open_connection(
                    address.host, address.port, ssl=self._tls, server_hostname=host
                )
                connection = self._connections[host] = Connection(*streams)
        return connection
