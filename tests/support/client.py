"""A client that sends exactly the bytes given, and parses answers strictly."""

import asyncio
import json
from collections import deque

import h11

from tests.support.origin import by_name, pairs, reset

HOST = "films.example"


class Cut(Exception):
    """The connection ended before the response did."""


class Response:
    def __init__(self, status, fields):
        self.status = status
        self.fields = fields
        self.headers = by_name(self.fields)
        self.body = b""

    @property
    def outcome(self):
        """Our member of Cache-Status, without the ttl."""
        ours = self.headers["cache-status"].rpartition("OpenCache; ")[2]
        return ours.partition("; ttl=")[0]

    def json(self):
        return json.loads(self.body)


def request_bytes(target="/a", headers=(), *, method="GET", host=HOST, body=None):
    fields = [("Host", host), *pairs(headers)]
    if body is not None:
        fields.append(("Content-Length", len(body)))
    lines = b"".join(b"%b: %b\r\n" % field for field in pairs(fields))
    return f"{method} {target} HTTP/1.1\r\n".encode() + lines + b"\r\n" + (body or b"")


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self._methods = deque()
        self._unread = b""

    def send(self, data):
        self.writer.write(data)
        return self

    def ask(self, target="/a", headers=(), *, method="GET", **options):
        self._methods.append(method)
        return self.send(request_bytes(target, headers, method=method, **options))

    async def head(self):
        method = self._methods.popleft() if self._methods else "GET"
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
        if self._unread:
            self._parser.receive_data(self._unread)
        self.interim = []
        while isinstance(event := await self._event(), h11.InformationalResponse):
            self.interim.append(event.status_code)
        self._response = Response(event.status_code, event.headers.raw_items())
        return self._response

    async def read(self, at_least):
        """The body so far, once it is this long."""
        while len(self._response.body) < at_least:
            self._response.body += (await self._event()).data
        return self._response.body

    async def rest(self):
        pieces = [self._response.body]
        try:
            while isinstance(event := await self._event(), h11.Data):
                pieces.append(event.data)
        finally:
            self._response.body = b"".join(pieces)
        self._unread = self._parser.trailing_data[0]
        return self._response

    async def response(self):
        await self.head()
        return await self.rest()

    async def is_closed(self):
        try:
            return not self._unread and await asyncio.wait_for(self.reader.read(1), 20) == b""
        except ConnectionError:
            return True

    def close(self):
        if not self.writer.is_closing():
            reset(self.writer)

    async def _event(self):
        try:
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                async with asyncio.timeout(20):
                    self._parser.receive_data(await self.reader.read(1 << 18))
        except (ConnectionError, h11.RemoteProtocolError) as error:
            raise Cut(str(error)) from None
        return event
