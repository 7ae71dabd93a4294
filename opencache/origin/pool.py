"""The connections to one origin: opening them, and keeping the clean ones for a while."""

import asyncio
import os
import ssl
from collections import deque
from functools import cache

import aiofastnet
import aiohappyeyeballs
from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.origin.connection import OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.names import Addresses
from opencache.origin.stats import OriginStats
from opencache.timerless import timerless_loop

# Below the five seconds after which Apache and Node.js close an idle connection.
IDLE_SECONDS = 4.0
NEXT_ADDRESS_SECONDS = 0.25  # RFC 8305 §5


class Pool:
    """Whoever takes a connection must give it back."""

    def __init__(
        self,
        url: URL,
        settings: ProviderSettings,
        trust: ssl.SSLContext | None,
        stats: OriginStats,
        clock: Clock,
    ) -> None:
        assert url.raw_host and url.port is not None
        self._name = url.raw_host.rstrip(".")
        self._addresses = Addresses(url.raw_host, url.port, clock)
        self._trust = (trust or _system_trust()) if url.scheme == "https" else None
        self._settings = settings
        self._stats = stats
        self._loop = asyncio.get_running_loop()
        self._transport_loop = timerless_loop()
        # The longest idle first.
        self._idle: deque[OriginConnection] = deque()
        self._expiry: asyncio.TimerHandle | None = None
        self._is_retired = False

    def take_idle(self) -> OriginConnection | None:
        while self._idle:
            if (connection := self._idle.pop()).is_quiet:
                return connection
            connection.cut()
        return None

    async def take_new(self, deadline: float) -> OriginConnection:
        """Raises OriginError."""
        try:
            async with asyncio.timeout_at(deadline):
                return await self._connect()
        except TimeoutError:
            raise OriginError(504, "the origin did not answer in time") from None

    def give_back(self, connection: OriginConnection) -> None:
        if not connection.finish():
            return
        if self._is_retired or len(self._idle) >= self._settings.origin_connections:
            connection.close()
            return
        connection.idle_since = self._loop.time()
        self._idle.append(connection)
        if not self._expiry:
            self._expire()

    def retire(self) -> None:
        """From now on, no connection outlasts its exchange."""
        self._is_retired = True
        while self._idle:
            self._idle.pop().close()

    def _expire(self) -> None:
        self._expiry = None
        while self._idle:
            left = (self._idle[0].idle_since or 0) + IDLE_SECONDS - self._loop.time()
            if left > 0:
                self._expiry = self._loop.call_later(left, self._expire)
                return
            self._idle.popleft().close()

    async def _connect(self) -> OriginConnection:
        if not (addresses := await self._addresses.get()):
            raise _unreachable("its name cannot be resolved")
        connection = OriginConnection(self._stats, self._settings.read_timeout)
        try:
            async with asyncio.timeout(self._settings.connect_timeout):
                opened = await aiohappyeyeballs.start_connection(
                    addresses, happy_eyeballs_delay=NEXT_ADDRESS_SECONDS
                )
                await aiofastnet.create_connection(
                    self._transport_loop,
                    lambda: connection,
                    sock=opened,
                    ssl=self._trust,
                    server_hostname=self._name if self._trust else None,
                )
        except ssl.SSLError as error:
            detail = getattr(error, "verify_message", None) or getattr(error, "reason", None)
            cause = "the origin's TLS certificate or handshake was refused"
            raise OriginError(502, cause, detail or "") from None
        except TimeoutError:
            raise OriginError(504, "the origin did not answer in time", "connect_timeout") from None
        except OSError as error:
            detail = os.strerror(error.errno) if error.errno else "no connection was completed"
            raise _unreachable(detail) from None
        return connection


def _unreachable(detail: str) -> OriginError:
    return OriginError(502, "the origin cannot be reached", detail)


@cache
def _system_trust() -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.set_alpn_protocols(["http/1.1"])
    return context
