"""A client like `Client`, over HTTP/2. Its requests go out at once, and are read in order."""

import asyncio
from collections import deque
from contextlib import asynccontextmanager

from tests.support.client import HOST, Cut, Response
from tests.support.origin import pairs, reset
from tools.http2 import Connection, Ended


def request_fields(target="/a", headers=(), *, method="GET", host=HOST):
    pseudo = {":method": method, ":scheme": "https", ":authority": host, ":path": target}
    return pairs(pseudo) + [(name.lower(), value) for name, value in pairs(headers)]


@asynccontextmanager
async def _cut_if_ended():
    try:
        async with asyncio.timeout(20):
            yield
    except Ended as error:
        raise Cut(str(error)) from None


class Http2Client(Connection):
    def __init__(self, *streams, http2=True, **options):
        super().__init__(*streams, **options)
        self._asked = deque()

    def ask(self, target="/a", headers=(), *, body=None, **options):
        fields = request_fields(target, headers, **options)
        if body is not None:
            fields += pairs({"content-length": len(body)})
        is_whole = not body and all(name != b"transfer-encoding" for name, _ in fields)
        self._asked.append(stream := self.request(fields, is_whole=is_whole))
        if body:
            stream.send(body)
        return self

    async def head(self):
        self.stream = self._asked.popleft()
        self.interim = self.stream.interim
        async with _cut_if_ended():
            (_, status), *fields = await self.stream.head()
        self._response = Response(int(status), fields)
        return self._response

    async def read(self, at_least):
        async with _cut_if_ended():
            while len(self._response.body) < at_least:
                self._response.body += await self.stream.piece()
        return self._response.body

    async def rest(self):
        pieces = [self._response.body]
        try:
            async with _cut_if_ended():
                while piece := await self.stream.piece():
                    pieces.append(piece)
        finally:
            self._response.body = b"".join(pieces)
        return self._response

    async def response(self):
        await self.head()
        return await self.rest()

    async def is_closed(self):
        await asyncio.wait_for(asyncio.shield(self.reading), 20)
        return True

    def close(self):
        if not self.writer.is_closing():
            reset(self.writer)
