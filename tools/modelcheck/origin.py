"""An origin that serves the model, with every mischief that a node is able to detect."""

import asyncio
import random
import re
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto

from opencache.lab.stage.bodies import Body
from tools.modelcheck.model import POLICIES, Item, Model

READ_TIMEOUT = 1.0
MISCHIEF_RATE = 0.25
PIECE = 64 * 1024
# More than a viewer reads, plus all that the node and the kernel can buffer.
MOST_OF_A_FILM = 96 * 2**20

_FORGED = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nContent-Length: 6\r\n\r\nforged"
_SURPLUS = (_FORGED, _FORGED[:-3], b"HTTP/1.1 200 OK\r\nX-Swallows: ", b"\r\n", b"\0")
# A stray 200 that crosses a request on the wire would deceive any client. That waits for a calm.
_STRAYS = (b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n", b"HTTP/1.1 4", b"\0")


class Mischief(Enum):
    NONE = auto()
    STRAY = auto()
    SURPLUS = auto()
    RESET = auto()
    CUT = auto()
    PAUSE = auto()
    STALL = auto()
    ANOTHER_RANGE = auto()
    NO_RANGE = auto()
    RANGE_AS_200 = auto()
    HINTS = auto()


_BREAKS_OFF = (Mischief.RESET, Mischief.CUT, Mischief.STALL)


class Origin:
    def __init__(self, provider: str, model: Model, chance: random.Random) -> None:
        # Body bytes written, and those of responses that the node must have read to the end.
        self.sent = self.surely_read = 0
        self._provider = provider
        self._model = model
        self._chance = chance
        self._conversations: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    @property
    def is_alone(self) -> bool:
        return not self._conversations

    async def start(self, tls: ssl.SSLContext | None) -> str:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, ssl=tls)
        return f"{self._provider}://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def stop(self) -> None:
        self._server.close()
        for conversation in self._conversations:
            conversation.cancel()

    def forge_responses(self) -> None:
        """One on every connection. No request may be under way."""
        for writer in self._conversations.values():
            if not writer.is_closing():
                writer.write(_FORGED)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._converse(reader, writer))
        self._conversations[task] = writer
        task.add_done_callback(self._conversations.pop)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        last_body, stray = 0, None
        try:
            with suppress(OSError, RuntimeError, asyncio.IncompleteReadError):
                while not writer.is_closing():
                    head = (await reader.readuntil(b"\r\n\r\n")).decode()
                    if stray:
                        stray.cancel()
                    self.surely_read += last_body
                    mischief = self._choose_mischief()
                    last_body = await self._answer(head, mischief, reader, writer)
                    if mischief is Mischief.STRAY:
                        stray = asyncio.create_task(self._send_stray(writer))
                await writer.wait_closed()
        finally:
            writer.transport.abort()

    def _choose_mischief(self) -> Mischief:
        if self._model.is_calm or self._chance.random() > MISCHIEF_RATE:
            return Mischief.NONE
        mischief = self._chance.choice(list(Mischief))
        if mischief is Mischief.STALL and self._chance.random() < 0.8:
            mischief = Mischief.PAUSE  # a stall keeps a client from its work for a long time
        self._model.counts["mischiefs"] += mischief is not Mischief.NONE
        return mischief

    async def _send_stray(self, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(self._chance.uniform(0, 0.005))
        if not (writer.is_closing() or self._model.is_calm):
            writer.write(self._chance.choice(_STRAYS))

    async def _answer(
        self,
        head: str,
        mischief: Mischief,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> int:
        """The size of the body that it sent."""
        method, path, _ = head.split(" ", 2)
        # As a CGI server does, it reads X_User as X-User.
        lines = (line.partition(": ") for line in head.split("\r\n")[1:-2])
        asked = {name.lower().replace("_", "-"): value for name, _, value in lines}
        item = self._model.find(self._provider, path)
        if method == "PUT":
            await reader.readexactly(int(asked["content-length"]))
            item.version += 1
            writer.write(b"HTTP/1.1 204 No Content\r\nX-Version: %d\r\n\r\n" % item.version)
            return 0
        if item in self._model.films and mischief in (Mischief.ANOTHER_RANGE, Mischief.NO_RANGE):
            mischief = Mischief.NONE  # the node would have to read on to where its viewer is
        body = item.body(item.version, asked.get("x-user", ""))
        response_head, span = self._describe(item, body, asked, mischief)
        if mischief is Mischief.HINTS:
            writer.write(b"HTTP/1.1 103 Early Hints\r\nLink : </style.css>\r\n\r\n")
        has_body = method == "GET" and bool(span)
        parts = list(_frame(item, span)) if has_body else []
        sent = await self._send(item, body, response_head, parts, mischief, writer)
        if has_body and item.framing == "close":
            writer.close()
        return sent

    def _describe(
        self, item: Item, body: Body, asked: dict[str, str], mischief: Mischief
    ) -> tuple[bytes, range]:
        """The head, and which bytes follow it."""
        status, span, etag = 200, range(body.size), f'"{body.tag}"'
        fields = {"Cache-Control": POLICIES[item.policy], "X-Version": str(item.version)}
        if item.policy == "varies":
            fields["Vary"] = "X-User"
        if item.has_validator:
            fields["ETag"] = etag
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", asked.get("range", ""))
        if item.has_validator and asked.get("if-none-match") == etag:
            status, span = 304, range(0)
        elif mischief is Mischief.ANOTHER_RANGE:
            first = self._chance.randrange(body.size)
            status, span = 206, span[first : self._chance.randint(first + 1, body.size)]
        elif wanted and mischief is not Mischief.NO_RANGE and asked.get("if-range", etag) == etag:
            part = span[int(wanted[1]) : int(wanted[2] or body.size) + 1]
            status, span = (206, part) if part else (status, span)
        if status == 206:
            fields["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{body.size}"
            status = 200 if mischief is Mischief.RANGE_AS_200 else status
        if span and item.framing == "length":
            fields["Content-Length"] = str(len(span))
        elif span and item.framing == "chunks":
            fields["Transfer-Encoding"] = "chunked"
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        return f"HTTP/1.1 {status} Status\r\n{lines}\r\n".encode(), span

    async def _send(
        self,
        item: Item,
        body: Body,
        head: bytes,
        parts: list[bytes | range],
        mischief: Mischief,
        writer: asyncio.StreamWriter,
    ) -> int:
        if mischief is Mischief.CUT and (self._provider, item.framing) == ("http", "close"):
            mischief = Mischief.RESET  # with no TLS and no framing, a cut looks like the end
        if mischief is Mischief.SURPLUS and parts and item.framing == "close":
            mischief = Mischief.NONE  # and surplus looks like more of the body
        parts, sent = [head[:9], head[9:], *parts], 0
        trouble_at = self._chance.randrange(len(parts))
        for place, part in enumerate(parts):
            if place == trouble_at and mischief is Mischief.PAUSE:
                await asyncio.sleep(self._chance.uniform(0, 0.05))
            elif place == trouble_at and mischief in _BREAKS_OFF:
                await _break_off(mischief, writer)
            if writer.is_closing():
                raise ConnectionAbortedError
            data = part if isinstance(part, bytes) else body.read(part.start, len(part))
            if place == len(parts) - 1 and mischief is Mischief.SURPLUS:
                data += self._chance.choice(_SURPLUS)
            writer.write(data)
            if isinstance(part, range):
                sent += len(part)
                self.sent += len(part)
            await asyncio.sleep(0)  # `drain` does not yield to learn of a reset
            await writer.drain()
            if not self._model.require(sent < MOST_OF_A_FILM, "a download outlived its viewers"):
                raise ConnectionAbortedError
        return sent


def _frame(item: Item, span: range) -> Iterator[bytes | range]:
    """The last byte goes alone, so that surplus behind it shares its packet."""
    span, last = span[:-1], span[-1:]
    for piece in [*(span[at : at + PIECE] for at in range(0, len(span), PIECE)), last]:
        if item.framing == "chunks":
            yield from (b"%x\r\n" % len(piece), piece, b"\r\n")
        else:
            yield piece
    if item.framing == "chunks":
        yield b"0\r\n\r\n"


async def _break_off(mischief: Mischief, writer: asyncio.StreamWriter) -> None:
    if mischief is Mischief.STALL:
        await asyncio.sleep(READ_TIMEOUT * 1.5)
    if mischief is not Mischief.CUT and (opened := writer.get_extra_info("socket")):
        linger = struct.pack("ii", 1, 0)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    raise ConnectionAbortedError
