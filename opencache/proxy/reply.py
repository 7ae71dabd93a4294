"""What a variant's answer to one request is: all of it, 304, or ranges."""

import secrets
from typing import NamedTuple

from opencache.cache.record import OF_ONE_EXTENT, Variant
from opencache.edge.request import Request
from opencache.rules.fields import deserialise, serialise, without
from opencache.rules.ranges import OPEN_END, RangeSpec, Span, is_live, parse_range, resolve
from opencache.rules.validators import if_range_holds, is_not_modified

PARTIAL = b"HTTP/1.1 206 Partial Content\r\n"
_NOT_IN_304 = frozenset(b"content-type content-encoding content-language content-range".split())
_NOT_IN_MULTIPART = OF_ONE_EXTENT | {b"content-type"}


class Reply(NamedTuple):
    # Up to the fields that say how the cache came by it.
    head: bytes
    spans: list[Span]
    # In a multipart body: what goes before each span, and after the last.
    dividers: list[bytes] | None = None

    @property
    def length_unknown(self) -> bool:
        return bool(self.spans) and self.spans[0][1] == OPEN_END


def requested_ranges(request: Request, limit: int) -> list[RangeSpec]:
    """Past the limit there are none, and the client gets the whole object."""
    value = request.headers.get(b"range")
    specs = parse_range(value) if value and request.method == b"GET" else []
    return specs if len(specs) <= limit else []


def plan_reply(request: Request, specs: list[RangeSpec], variant: Variant) -> Reply:
    asked, length = request.headers, variant.length
    conditional = b"if-none-match" in asked or b"if-modified-since" in asked
    if conditional and variant.status < 300 and is_not_modified(asked, variant.headers):
        return Reply(b"HTTP/1.1 304 Not Modified\r\n" + _block_without(variant, _NOT_IN_304), [])
    if (
        specs
        and length
        and variant.status == 200
        and (b"if-range" not in asked or if_range_holds(asked[b"if-range"], variant.headers))
    ):
        return _ranges(variant, resolve(specs, length), length)
    head = variant.status_line + variant.block
    if length is not None and variant.status != 204:
        head += b"Content-Length: %d\r\n" % length
    if length == 0 or request.method == b"HEAD":
        return Reply(head, [])
    return Reply(head, [(0, length or OPEN_END)])


def growing_range(variant: Variant, span: Span) -> Reply:
    """A part of an object whose length is not yet known. A live one runs to wherever it ends."""
    (first, end), block = span, _block_without(variant, OF_ONE_EXTENT)
    head = b"%b%bContent-Range: bytes %d-%d/*\r\n" % (PARTIAL, block, first, end - 1)
    if is_live(first, end):
        return Reply(head, [(first, OPEN_END)])
    return Reply(head + b"Content-Length: %d\r\n" % (end - first), [span])


def hit_fields(variant: Variant, now: float, report: bytes = b"hit") -> bytes:
    """The end of a head that does not come straight from the origin."""
    age = int(variant.freshness.age(now))
    ttl = variant.freshness.lifetime - age
    return b"Age: %d\r\n%b%b; ttl=%d\r\n" % (age, variant.trail, report, ttl)


def _ranges(variant: Variant, spans: list[Span], length: int) -> Reply:
    if len(spans) == 1:
        (first, end), block = spans[0], variant.block
        if variant.describes_whole:
            block = _block_without(variant, OF_ONE_EXTENT)
        head = b"%b%bContent-Range: bytes %d-%d/%d\r\nContent-Length: %d\r\n"
        return Reply(head % (PARTIAL, block, first, end - 1, length, end - first), spans)
    if not spans:
        # None of the object's fields: its lifetime must not become this error's.
        head = b"HTTP/1.1 416 Range Not Satisfiable\r\nContent-Range: bytes */%d\r\n" % length
        return Reply(head + b"Content-Length: 0\r\n", [])
    return _multipart(variant, spans, length)


def _multipart(variant: Variant, spans: list[Span], length: int) -> Reply:
    boundary = secrets.token_hex(16).encode()
    media_type = variant.headers.get(b"content-type")
    labelled = b"Content-Type: %b\r\n" % media_type if media_type else b""
    divider = b"\r\n--%b\r\n%bContent-Range: bytes %d-%d/%d\r\n\r\n"
    dividers = [divider % (boundary, labelled, first, end - 1, length) for first, end in spans]
    dividers.append(b"\r\n--%b--\r\n" % boundary)
    size = sum(map(len, dividers)) + sum(end - first for first, end in spans)
    head = b"%b%bContent-Type: multipart/byteranges; boundary=%b\r\nContent-Length: %d\r\n"
    block = _block_without(variant, _NOT_IN_MULTIPART)
    return Reply(head % (PARTIAL, block, boundary, size), spans, dividers)


def _block_without(variant: Variant, names: frozenset[bytes]) -> bytes:
    return serialise(without(deserialise(variant.block), names))
