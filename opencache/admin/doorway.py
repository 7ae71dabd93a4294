"""Accepting connections for an API, with a bound on how many are open."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

MAX_CONNECTIONS = 256
HANDSHAKE_SECONDS = 10.0
ACCEPT_RETRY_SECONDS = 0.25


class Doorway:
    """Past the limit the oldest connection ends, so idle ones cannot keep a caller out."""

    def __init__(
        self, protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
    ) -> None:
        self._protocol = protocol
        self._tls = tls
        # Oldest first. Each gives its transport, or None after a failed handshake.
        self._visits: list[asyncio.Task[asyncio.Transport | None]] = []

    async def admit_from(self, listener: socket.socket) -> None:
        """Until it is cancelled. It closes the listener, and handshakes under way."""
        try:
            while True:
                try:
                    client, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError:
                    await asyncio.sleep(ACCEPT_RETRY_SECONDS)
                    continue
                self._make_room()
                self._visits.append(asyncio.create_task(self._open(client)))
                await asyncio.sleep(0)
        finally:
            listener.close()
            for visit in self._visits:
                visit.cancel()

    def _make_room(self) -> None:
        self._visits = list(filter(_is_open, self._visits))
        if len(self._visits) >= MAX_CONNECTIONS:
            oldest = self._visits.pop(0)
            if not oldest.cancel() and (transport := oldest.result()):
                transport.abort()

    async def _open(self, client: socket.socket) -> asyncio.Transport | None:
        with suppress(OSError):
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                self._protocol,
                client,
                ssl=self._tls,
                ssl_handshake_timeout=HANDSHAKE_SECONDS if self._tls else None,
                ssl_shutdown_timeout=HANDSHAKE_SECONDS if self._tls else None,
            )
            return transport
        return None


def _is_open(visit: asyncio.Task[asyncio.Transport | None]) -> bool:
    if not visit.done():
        return True
    transport = None if visit.cancelled() else visit.result()
    return transport is not None and not transport.is_closing()
