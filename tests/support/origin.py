"""An origin that says exactly what a test tells it to, on a real socket."""

import asyncio
import random
import re
import socket
import struct
from contextlib import suppress

import h11

FRESH = {"Cache-Control": "max-age=60"}


def pairs(headers):
    items = headers.items() if isinstance(headers, dict) else headers
    return [tuple(x if isinstance(x, bytes) else str(x).encode() for x in item) for item in items]


def by_name(fields):
    joined = {}
    for name, value in fields:
        name, value = name.decode().lower(), value.decode("latin-1")
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def reset(writer):
    linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.transport.abort()


class Asked:
    """One request, and the connection to answer it on."""

    def __init__(self, request, writer):
        self.method = request.method.decode()
        self.target = request.target.decode()
        self.fields = request.headers.raw_items()
        self.headers = by_name(self.fields)
        self.body = b""
        self.is_complete = False
        self.hung_up = asyncio.Event()
        self.writer = writer

    def respond(self, body=b"hello", headers=FRESH, status=200):
        body = body.encode() if isinstance(body, str) else body
        if status in (204, 304):
            self.head(headers, status)
        else:
            self.head([*pairs(headers), ("Content-Length", len(body))], status)
            self.send(b"" if self.method == "HEAD" else body)

    def head(self, headers, status=200):
        lines = b"".join(b"%b: %b\r\n" % field for field in pairs(headers))
        self.send(b"HTTP/1.1 %d Status\r\n%b\r\n" % (status, lines))

    def start_chunks(self, headers=FRESH):
        self.head([*pairs(headers), ("Transfer-Encoding", "chunked")])

    def chunk(self, data):
        self.send(b"%x\r\n%b\r\n" % (len(data), data))

    def send(self, data):
        if not self.writer.is_closing():
            self.writer.write(data)

    def close(self):
        self.writer.close()

    def reset(self):
        reset(self.writer)


class File:
    """An answer with validators and ranges. `read` lets it be larger than memory."""

    def __init__(self, body=b"", *, etag='"v1"', headers=FRESH, ranges=True, size=None, read=None):
        self.body, self.etag, self.headers, self.ranges = body, etag, headers, ranges
        self.size = len(body) if size is None else size
        self.read = read or (lambda first, end: body[first:end])
        self.sent = 0

    def __call__(self, asked):
        headers = self.headers | ({"ETag": self.etag} if self.etag else {})
        if self.etag and asked.headers.get("if-none-match") == self.etag:
            return asked.respond(headers=headers, status=304)
        first, end, status = 0, self.size, 200
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", asked.headers.get("range", ""))
        if wanted and self.ranges and asked.headers.get("if-range", self.etag) == self.etag:
            if wanted[1]:
                first, end = int(wanted[1]), min(end, int(wanted[2] or end) + 1)
            else:
                first = max(0, end - int(wanted[2]))
            if first >= end:
                return asked.respond(b"", {"Content-Range": f"bytes */{self.size}"}, 416)
            status, headers["Content-Range"] = 206, f"bytes {first}-{end - 1}/{self.size}"
        self.sent += end - first
        return asked.respond(self.read(first, end), headers, status)


class ScriptedOrigin:
    """With an `answer` it responds by itself. Without one, the test takes each request in turn."""

    def __init__(self):
        self.answer = None
        self.requests = []
        self._unanswered = asyncio.Queue()
        self._connections = {}

    async def start(self, tls=None, host="127.0.0.1", port=0):
        self._server = await asyncio.start_server(self._converse, host, port, ssl=tls, backlog=2048)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{host}:{self.port}"
        return self

    def always(self, body=b"hello", headers=FRESH, status=200):
        self.answer = lambda asked: asked.respond(body, headers, status)

    async def next(self):
        return await asyncio.wait_for(self._unanswered.get(), 20)

    async def stop(self):
        self._server.close()
        for writer in self._connections.values():
            writer.transport.abort()
        await asyncio.gather(*self._connections)

    async def _converse(self, reader, writer):
        self._connections[asyncio.current_task()] = writer
        asked, unread = None, b""
        with suppress(OSError, h11.RemoteProtocolError):
            parser = _parser(unread)
            while not isinstance(event := parser.next_event(), h11.ConnectionClosed):
                if event is h11.NEED_DATA:
                    parser.receive_data(await reader.read(1 << 16))
                elif isinstance(event, h11.Request):
                    self.requests.append(asked := Asked(event, writer))
                elif isinstance(event, h11.Data):
                    asked.body += event.data
                elif isinstance(event, h11.EndOfMessage):
                    asked.is_complete = True
                    (self.answer or self._unanswered.put_nowait)(asked)
                    parser = _parser(parser.trailing_data[0])
        if asked:
            asked.hung_up.set()
        writer.close()


def _parser(unread):
    parser = h11.Connection(h11.SERVER, max_incomplete_event_size=1 << 20)
    if unread:
        parser.receive_data(unread)
    return parser
