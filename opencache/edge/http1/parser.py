"""Bytes to requests: llhttp, plus the limits and checks that it leaves to us."""

from collections.abc import Callable
from itertools import filterfalse

import httptools

from opencache.config.settings import LimitSettings
from opencache.edge.refusal import Refusal, no_tunnels
from opencache.edge.request import Request, RequestBody
from opencache.rules.fields import Fields, Headers, index, is_set_by_proxies, members, without
from opencache.rules.targets import split_url

# Any of these calls for a closer look. Most requests have none.
_NOTABLE = frozenset({b"content-length", b"transfer-encoding", b"expect"})
_HARMLESS_CONNECTION = frozenset({None, b"keep-alive", b"Keep-Alive", b"close"})
_LINE_BYTES = len(b": \r\n")
_REQUEST_LINE_BYTES = len(b"GET  HTTP/1.1\r\n\r\n")


class RequestParser:
    """Calls `on_request` as each head completes. The same bytes, however split, do the same."""

    def __init__(
        self,
        limits: LimitSettings,
        on_request: Callable[[Request], None],
        on_body_read: Callable[[], None],
    ) -> None:
        # The body that is still arriving, if any.
        self.body: RequestBody | None = None
        self._max_head = limits.head_size
        self._max_target = limits.target_size
        self._max_fields = limits.fields
        self._on_request = on_request
        self._on_body_read = on_body_read
        self._llhttp = httptools.HttpRequestParser(self)
        self._target = b""
        self._fields: Fields = []
        self._headers: Headers = {}
        self._head_size = _REQUEST_LINE_BYTES
        # Bytes fed since llhttp last gave us a head or a piece of body.
        self._undigested = 0

    @property
    def in_head(self) -> bool:
        return bool(self._undigested or self._target)

    def feed(self, data: bytes) -> None:
        """Raises Refusal, after which the stream cannot go on."""
        self._undigested += len(data)
        while data:
            try:
                self._llhttp.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._decline_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserCallbackError as error:
                raise error.__context__ or error from None
            except httptools.HttpParserError:
                raise Refusal(400, "the request is malformed") from None
        if self._undigested > self._max_head or len(self._fields) > self._max_fields:
            raise Refusal(431, "the request's head is too large")

    def on_url(self, piece: bytes) -> None:
        self._target += piece
        if len(self._target) > self._max_target:
            raise Refusal(414, "the request's target is too long")

    def on_header(self, name: bytes, value: bytes) -> None:
        self._head_size += len(name) + len(value) + _LINE_BYTES
        self._headers[name.lower()] = value = value.rstrip(b" \t")
        self._fields.append((name, value))

    def on_headers_complete(self) -> None:
        target, fields, headers, llhttp = self._target, self._fields, self._headers, self._llhttp
        if self._head_size + len(target) > self._max_head or len(fields) > self._max_fields:
            raise Refusal(431, "the request's head is too large")
        self._begin_head()
        if self.body:
            return  # the stand-in head of `_decline_upgrade`
        request = Request(
            llhttp.get_method(),
            target,
            headers.get(b"host", b""),
            fields,
            headers,
            llhttp.get_http_version(),
            llhttp.should_keep_alive(),
        )
        if (
            len(headers) != len(fields)
            or request.version != "1.1"
            or not request.host
            or not target.startswith(b"/")
            or b"#" in target
            or not _NOTABLE.isdisjoint(headers)
            or headers.get(b"connection") not in _HARMLESS_CONNECTION
        ):
            self._look_closer(request)
        self._on_request(request)

    def on_body(self, chunk: bytes) -> None:
        assert self.body
        self._undigested = 0
        self.body.feed(chunk)

    def on_message_complete(self) -> None:
        if self.body and not self._llhttp.should_upgrade():
            self.body.finish()
            self.body = None
            self._begin_head()  # trailers are dropped

    def _begin_head(self) -> None:
        self._target = b""
        self._fields = []
        self._headers = {}
        self._head_size = _REQUEST_LINE_BYTES
        self._undigested = 0

    def _look_closer(self, request: Request) -> None:
        if request.version not in ("1.0", "1.1"):
            raise Refusal(505, "only HTTP/1.0 and HTTP/1.1 are spoken here")
        if request.method == b"CONNECT":
            raise no_tunnels()
        hosts = sum(name.lower() == b"host" for name, _ in request.fields)
        if hosts > 1 or (not hosts and request.version == "1.1"):
            raise Refusal(400, "the request needs exactly one Host")
        if b"#" in request.target:
            raise Refusal(400, "the request's target has a fragment")
        if not request.target.startswith(b"/"):
            if not (url := split_url(request.target)):
                raise Refusal(400, "the request's target is neither a path nor an http URL")
            _, request.host, request.target = url  # RFC 9112 §3.2.2
        headers = index(request.fields)
        if headers.get(b"expect", b"100-continue").lower() != b"100-continue":
            raise Refusal(417, "only 100-continue is understood")
        self.body = request.body = self._expect_body(request.version, headers)
        # Dropped on arrival, so that the cache and the origin see the same request.
        # A balancer passes on the client's list, which must not remove what the balancer adds.
        listed = members(headers.get(b"connection", b"").lower())
        request.wants_websocket = (
            (request.method, request.version, request.body) == (b"GET", "1.1", None)
            and b"upgrade" in listed
            and b"websocket" in members(headers.get(b"upgrade", b"").lower())
        )
        request.fields = without(request.fields, set(filterfalse(is_set_by_proxies, listed)))
        request.headers = index(request.fields)

    def _expect_body(self, version: str, headers: Headers) -> RequestBody | None:
        if b"transfer-encoding" in headers:
            if version == "1.0" or headers[b"transfer-encoding"].lower() != b"chunked":
                raise Refusal(400, "the only transfer coding accepted is HTTP/1.1's chunked")
            return RequestBody(None, self._on_body_read)
        length = int(headers.get(b"content-length", b"").lstrip(b"0") or 0)
        return RequestBody(length, self._on_body_read) if length else None

    def _decline_upgrade(self) -> bytes:
        """Stay on HTTP/1.1, unless and until an origin accepts a WebSocket.

        llhttp skips the body of a request that asks to upgrade, and would read it as the
        next request. A fresh parser, fed a head with the same framing, reads it as a body.
        """
        self._llhttp = httptools.HttpRequestParser(self)
        if not self.body:
            return b""
        if self.body.length is None:
            return b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
        return b"PUT / HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % self.body.length
