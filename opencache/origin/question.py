"""A request on its way to an origin."""

from collections.abc import Callable
from dataclasses import dataclass

from opencache.origin.connection import Body
from opencache.origin.framing import Head
from opencache.rules.fields import Fields

SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS"})


@dataclass(slots=True)
class Question:
    method: bytes
    # The scheme, host and target of the client's URL.
    scheme: str
    host: str
    target: bytes
    fields: Fields
    body: Body | None = None
    on_interim: Callable[[Head], None] | None = None
    wants_websocket: bool = False

    @property
    def is_repeatable(self) -> bool:
        return self.method in SAFE_METHODS and not self.body

    def head(self, host: bytes, target: bytes, field_lines: bytes) -> bytes:
        if self.wants_websocket:
            framing = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        elif not self.body:
            framing = b"" if self.method in SAFE_METHODS else b"Content-Length: 0\r\n"
        elif self.body.length is None:
            framing = b"Transfer-Encoding: chunked\r\nConnection: close\r\n"
        else:
            framing = b"Content-Length: %d\r\nConnection: close\r\n" % self.body.length
        request_line = b"%b %b HTTP/1.1\r\n" % (self.method, target)
        return b"%bHost: %b\r\n%b%b\r\n" % (request_line, host, field_lines, framing)
