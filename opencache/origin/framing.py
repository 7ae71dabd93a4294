"""Bytes to one response: all that aiohttp is asked to do, and all that it must be taught.

Its parser forgives what real origins get wrong, but it was made for a user agent:

- It limits each field, and not the head. So the head is gathered here, and fed to it whole.
- It refuses `Name : value`, which a proxy must repair (RFC 9112 §5.1).
- It takes bytes after a response for the start of the next, and keeps quiet about a part of one.
  So it is never fed past the end of a body without our knowing.

tests/origin/test_aiohttp.py holds each thing that is assumed of it.
"""

import asyncio
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiohttp import StreamReader
from aiohttp.http import HttpProcessingError, HttpResponseParser, RawResponseMessage

from opencache.origin.errors import OriginError, malformed
from opencache.rules.fields import (
    HOP_BY_HOP,
    TOKEN,
    Fields,
    Headers,
    index,
    members,
    remembered,
    serialise,
    without,
)

# For all of a response's heads together, interim ones included, and again for its trailers.
MAX_HEAD_BYTES = 64 * 1024
MAX_FIELDS = 256

_END_OF_HEAD = re.compile(rb"\n\r?\n")
_SPACE_BEFORE_COLON = re.compile(rb"(\n%b)[ \t]+:" % TOKEN.pattern)
_FIELD_LINES = re.compile(rb"(?:%b: [^\x00-\x08\x0a-\x1f\x7f]*+\r\n)*+" % TOKEN.pattern)
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
# We never offer these as transfer codings, and could not pass them on as such.
_COMPRESSIONS = frozenset({b"gzip", b"x-gzip", b"deflate", b"compress", b"br", b"zstd"})
# Without one of these a response could reach the wrong client, so `Connection` cannot remove them.
_GUARDS = frozenset(
    b"cache-control cdn-cache-control expires pragma vary set-cookie content-encoding "
    b"content-range".split()
)


class Followed(NamedTuple):
    """Of the redirects that led to a response."""

    # The least that one of them stated.
    lifetime: float
    is_on_origin: bool


@dataclass(slots=True)
class Head:
    """The fields are those to pass on: none that belongs to the connection or frames the body."""

    status: int
    status_line: bytes
    fields: Fields
    # The fields as lines.
    block: bytes
    headers: Headers
    # The Content-Length.
    length: int | None
    followed: Followed | None = None

    def set_fields(self, fields: Fields) -> None:
        self.fields, self.block, self.headers = fields, serialise(fields), index(fields)


class ResponseReader:
    """It does no I/O, and the same bytes, however split, give the same response."""

    def __init__(
        self,
        method: bytes,
        on_interim: Callable[[Head], None] | None = None,
        wants_websocket: bool = False,
    ) -> None:
        self.head: Head | None = None
        self.has_begun = False
        self.is_complete = False
        # False once anything suggests that the next bytes might not answer the next request.
        self.may_reuse = True
        self._is_bodiless = method == b"HEAD"
        self._on_interim = on_interim
        self._wants_websocket = wants_websocket
        self._unparsed = bytearray()
        self._head_room = self._trailer_room = MAX_HEAD_BYTES
        self._body_left: int | None = None
        self._chunks: _Parsed | None = None

    def feed(self, data: bytes) -> bytes:
        """The bytes of the body that are in these. Raises OriginError."""
        self.has_begun = True
        while data and not self.head:
            data = self._take_head(data)
        if not data:
            return b""
        if self.is_complete:
            self.may_reuse = False
            return b""
        if self._chunks:
            return self._take_chunks(self._chunks, data)
        if self._body_left is None:
            return data
        body = data[: self._body_left]
        self._body_left -= len(body)
        self.is_complete = not self._body_left
        self.may_reuse &= len(body) == len(data)
        return body

    def feed_end(self) -> None:
        """The origin has closed the connection in good order, which may be how the body ends."""
        self.is_complete |= bool(self.head) and self._body_left is None and not self._chunks
        self.may_reuse = False

    def _take_head(self, data: bytes) -> bytes:
        """What follows the head, if these bytes complete one."""
        if searched := len(self._unparsed):
            self._unparsed += data
        else:
            blank = len(data) - len(data := data.lstrip(b"\r\n"))
            self._head_room -= blank
        unparsed = self._unparsed or data
        if not b"HTTP/".startswith(unparsed[:5]):
            raise malformed("it is not HTTP")
        found = _END_OF_HEAD.search(unparsed, max(0, searched - 2))
        size = found.end() if found else len(unparsed)
        if size > self._head_room:
            raise malformed("its head is too large")
        if not found:
            if not searched:
                self._unparsed += data
            return b""
        self._head_room -= size
        head = bytes(unparsed[:size])
        self._unparsed.clear()
        self._begin(_Parsed(head))
        return data[size - searched :]

    def _begin(self, parsed: "_Parsed") -> None:
        message = parsed.message
        head = _checked(message)
        if head.status == 101:
            if (
                not self._wants_websocket
                or message.headers.get("Upgrade", "").lower() != "websocket"
            ):
                raise malformed("it switches to a protocol that was not asked for")
            head.length = None  # all that follows is its body
            self.head, self.may_reuse = head, False
            return
        if head.status < 200:
            if self._on_interim and head.status != 100:
                self._on_interim(head)
            return
        self.head = head
        # An origin sends a 400 or a 408 unasked, and the answer to our request may yet follow.
        self.may_reuse &= not message.should_close and head.status not in (400, 408)
        if self._is_bodiless or head.status in (204, 304):
            self.is_complete = True
            self.may_reuse &= not (head.status == 204 and (head.length or message.chunked))
        elif message.chunked:
            self._chunks = parsed
        else:
            self._body_left = head.length
            self.is_complete = head.length == 0

    def _take_chunks(self, chunks: "_Parsed", data: bytes) -> bytes:
        # A body that is whole before its last byte is fed has surplus behind it.
        body = chunks.feed(data[:-1])
        if chunks.has_ended:
            self.may_reuse = False
        else:
            body += chunks.feed(data[-1:])
        self.is_complete = chunks.has_ended
        self._trailer_room = MAX_HEAD_BYTES if body else self._trailer_room - len(data)
        if self._trailer_room < 0:
            raise malformed("its trailers or chunk extensions are too large")
        return body


class _Parsed:
    """aiohttp's parser, past one whole head."""

    def __init__(self, head: bytes) -> None:
        if head.count(b"\r") != head.count(b"\r\n"):
            raise malformed("its head has a carriage return that ends no line")
        if b" :" in head or b"\t:" in head:
            head = _SPACE_BEFORE_COLON.sub(rb"\1:", head)
        self._parser = HttpResponseParser(
            _NO_FLOW_CONTROL,
            asyncio.get_running_loop(),
            MAX_HEAD_BYTES,
            max_line_size=MAX_HEAD_BYTES,
            max_field_size=MAX_HEAD_BYTES,
            max_headers=MAX_FIELDS,
            auto_decompress=False,
        )
        try:
            messages, _, _ = self._parser.feed_data(head)
        except HttpProcessingError:
            messages = []
        if len(messages) != 1:
            raise malformed("its head cannot be parsed")
        self.message: RawResponseMessage = messages[0][0]
        self._body: StreamReader = messages[0][1]

    @property
    def has_ended(self) -> bool:
        return self._body.is_eof()

    def feed(self, data: bytes) -> bytes:
        try:
            self._parser.feed_data(data)
        except HttpProcessingError:
            if not self.has_ended:
                raise OriginError(502, "the origin's chunks are malformed", answered=True) from None
        return self._body.read_nowait()


class _NoFlowControl:
    """aiohttp would pause its parser and keep the rest. We pause the connection instead."""

    def pause_reading(self) -> None:
        pass

    def resume_reading(self, resume_parser: bool = True) -> None:
        pass


_NO_FLOW_CONTROL: Any = _NoFlowControl()


@remembered
def _dropped_under(connection: bytes) -> frozenset[bytes]:
    """The names that belong to one connection (RFC 9110 §7.6.1), or frame the body."""
    return HOP_BY_HOP.union(members(connection.lower()), [b"content-length"]) - _GUARDS


def _checked(message: RawResponseMessage) -> Head:
    fields = [(name, value.strip(b" \t")) for name, value in message.raw_headers]
    headers = index(fields)
    if message.code < 100:
        raise malformed("its status answers no request of ours")
    length = headers.pop(b"content-length", None)
    if length is not None and not (length.isdigit() and len(length) <= 19):
        raise malformed("its Content-Length is not a number")
    if framing := headers.get(b"transfer-encoding"):
        codings = members(framing.lower())
        if (
            length is not None
            or not _COMPRESSIONS.isdisjoint(codings)
            or bool(message.chunked) != (codings[-1:] == [b"chunked"])
        ):
            raise malformed("its Transfer-Encoding cannot be followed")
    dropped = _dropped_under(headers.get(b"connection", b""))
    for name in dropped.intersection(headers):
        del headers[name]
    fields = without(fields, dropped)
    if not _FIELD_LINES.fullmatch(block := serialise(fields)):
        raise malformed("a field has a control character")
    reason = _CONTROL.sub(b" ", message.reason.encode(errors="surrogateescape"))
    return Head(
        message.code,
        b"HTTP/1.1 %d %b\r\n" % (message.code, reason),
        fields,
        block,
        headers,
        None if length is None else int(length),
    )
