"""Learning the server name before the TLS handshake begins.

aiofastnet drives OpenSSL itself, and Python's `sni_callback` does not work on its
connections. So a throw-away handshake reads a copy of the ClientHello, and the real one
then starts with the right certificate.
"""

import asyncio
import select
import socket
import ssl
from contextlib import suppress

from opencache.edge.readiness import readable

MAX_HELLO_BYTES = 32 * 1024
EARLY_WAKE_SECONDS = 0.02


class NameReader:
    def __init__(self) -> None:
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.sni_callback = self._note_name
        self._name: str | None = None

    async def read(self, client: socket.socket) -> str:
        """The name asked for, or an empty one. Consumes nothing. Raises OSError."""
        seen = 0
        while True:
            await readable(client)
            try:
                hello = client.recv(MAX_HELLO_BYTES, socket.MSG_PEEK)
            except BlockingIOError:
                continue
            if len(hello) <= seen:
                if len(hello) in (0, MAX_HELLO_BYTES) or _has_hung_up(client):
                    raise ConnectionError("the ClientHello ended early or is too large")
                # When tiny segments fill its buffer, Linux wakes a reader before the mark.
                await asyncio.sleep(EARLY_WAKE_SECONDS)
                continue
            if (name := self._parse(hello)) is not None:
                if seen:
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)
                return name
            # Peeked bytes stay readable: sleep until there are more of them.
            seen = len(hello)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, seen + 1)

    def _parse(self, hello: bytes) -> str | None:
        """None if more bytes are needed. What is not TLS is left for the real handshake."""
        incoming = ssl.MemoryBIO()
        incoming.write(hello)
        self._name = None
        with suppress(ssl.SSLError):
            try:
                self._context.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True).do_handshake()
            except ssl.SSLWantReadError:
                return None
        return self._name or ""

    def _note_name(self, _: object, name: str | None, context: object) -> int:
        self._name = name and name.lower().removesuffix(".")
        return ssl.ALERT_DESCRIPTION_INTERNAL_ERROR  # that is all we came for


def _has_hung_up(client: socket.socket) -> bool:
    watch = select.poll()
    watch.register(client, getattr(select, "POLLRDHUP", select.POLLHUP))
    return bool(watch.poll(0))
