"""From a stream's fields to a request, and from a response's head to fields."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain

from opencache.config.settings import LimitSettings
from opencache.edge.http1.parser import RequestParser
from opencache.edge.http2.session import Field
from opencache.edge.refusal import Refusal, no_tunnels
from opencache.edge.request import Request
from opencache.rules.fields import HOP_BY_HOP, MAX_REMEMBERED_VALUE, TOKEN, serialise

MAX_REMEMBERED_LINES = 4096

_PSEUDO_FIELDS = 4
_NOTABLE = HOP_BY_HOP | {b"content-length", b"expect", b"host"}
_is_a_path = re.compile(rb'/[!"$-~]*').fullmatch
_has_a_break = re.compile(rb"[\0\r\n]").search


def read_request(
    fields: Sequence[Field], is_whole: bool, limits: LimitSettings, on_body_read: Callable[[], None]
) -> Request:
    """Raises Refusal. All but a plain GET is written as HTTP/1.1, and read by that parser."""
    text = b"".join(chain.from_iterable(fields))
    if _has_a_break(text):
        raise Refusal(400, "the request is malformed")
    headers = dict(fields)
    method, target = headers.pop(b":method", b""), headers.pop(b":path", b"")
    scheme, host = headers.pop(b":scheme", b""), headers.pop(b":authority", b"")
    if (
        (method == b"GET" and scheme == b"https" and is_whole and host and _is_a_path(target))
        and len(headers) + _PSEUDO_FIELDS == len(fields) <= limits.fields
        and _NOTABLE.isdisjoint(headers)
        and len(text) + 4 * len(fields) <= limits.head_size
        and len(target) <= limits.target_size
    ):
        headers[b"host"] = host
        return Request(method, target, host, list(fields[_PSEUDO_FIELDS:]), headers, "2", True)

    if method == b"CONNECT":
        raise no_tunnels()
    if scheme != b"https" or not (TOKEN.fullmatch(method) and _is_a_path(target)):
        raise Refusal(400, "the request's target is not a path under https")
    lines = _as_lines(fields, host)
    if not (is_whole or b"content-length" in headers):
        lines.append((b"transfer-encoding", b"chunked"))
    read: list[Request] = []
    head = b"%b %b HTTP/1.1\r\n%b\r\n" % (method, target, serialise(lines))
    RequestParser(limits, read.append, on_body_read).feed(head)
    if len(read) != 1 or (is_whole and read[0].body):
        raise Refusal(400, "the request is malformed")
    read[0].version = "2"
    return read[0]


def _as_lines(fields: Sequence[Field], authority: bytes) -> list[Field]:
    lines, cookies = [(b"host", authority)] if authority else [], []
    for name, value in fields:
        if name == b"cookie":
            cookies.append(value)
        elif name == b"host" and authority:
            if value.lower() != authority.lower():
                raise Refusal(400, "the request names two hosts")
        elif name in (b"connection", b"transfer-encoding", b"upgrade"):
            raise Refusal(400, "the request has a field of HTTP/1.1's connections")
        elif not name.startswith(b":"):
            lines.append((name, value))
    return [*lines, (b"cookie", b"; ".join(cookies))] if cookies else lines  # RFC 9113 §8.2.3


class _Lines(dict[bytes, Field | None]):
    """Most lines of a head recur, and a hit should not pay to take them apart again."""

    def __missing__(self, line: bytes) -> Field | None:
        name, _, value = line.partition(b":")
        field: Field | None = name.lower(), value.strip(b" \t")
        if line.startswith(b"HTTP/1.1 "):
            field = b":status", line[9:12]
        elif not TOKEN.fullmatch(name) or name.lower() in HOP_BY_HOP or _has_a_break(value):
            field = None
        if len(line) <= MAX_REMEMBERED_VALUE:
            if len(self) >= MAX_REMEMBERED_LINES:
                self.clear()
            self[line] = field
        return field


_field_of = _Lines().__getitem__


def fields_of(head: bytes) -> Iterable[Field]:
    return filter(None, map(_field_of, head.split(b"\r\n")))
