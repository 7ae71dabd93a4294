"""An origin's addresses, looked up apart from every other origin's."""

import asyncio
import ipaddress
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

from aiohappyeyeballs import AddrInfoType

from opencache.clock import Clock

DNS_SECONDS = 10.0


class Addresses:
    """A look-up gets a thread of its own: in a shared pool, a silent name server holds up all."""

    def __init__(self, host: str, port: int, clock: Clock) -> None:
        self._host = host
        self._port = port
        self._clock = clock
        self._found: list[AddrInfoType] = []
        self._expires = float("-inf")
        self._lookup: asyncio.Future[list[AddrInfoType]] | None = None
        with suppress(ValueError):  # it is a name
            ipaddress.ip_address(host)
            self._found, self._expires = self._ask(), float("inf")

    async def get(self) -> list[AddrInfoType]:
        """None at all if the name cannot be resolved."""
        if self._clock.monotonic() < self._expires:
            return self._found
        if not self._lookup:
            answer: Future[list[AddrInfoType]] = Future()
            # A daemon, so that a look-up that hangs cannot keep the process from exiting.
            threading.Thread(target=lambda: answer.set_result(self._ask()), daemon=True).start()
            self._lookup = asyncio.wrap_future(answer)
            self._lookup.add_done_callback(self._remember)
        return await asyncio.shield(self._lookup)

    def _ask(self) -> list[AddrInfoType]:
        try:
            return list(socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM))
        except (OSError, UnicodeError):
            return []

    def _remember(self, lookup: asyncio.Future[list[AddrInfoType]]) -> None:
        self._lookup = None
        if found := lookup.result():
            self._found, self._expires = found, self._clock.monotonic() + DNS_SECONDS
