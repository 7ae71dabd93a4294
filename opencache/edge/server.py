"""Accepting clients, and keeping count of them."""

import asyncio
import ipaddress
import os
import socket
import ssl
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import aiofastnet

from opencache.clock import Clock
from opencache.config.settings import LimitSettings
from opencache.edge.batch import Batch
from opencache.edge.http1.connection import Http1Connection
from opencache.edge.http2.connection import Http2Connection
from opencache.edge.passage import Passage, Tenant, take_over
from opencache.edge.places import Place
from opencache.edge.proxy_protocol import BadHeader, begins_with_header, read_client_address
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer
from opencache.edge.responder import Handler
from opencache.edge.sni import NameReader
from opencache.ipc.table import Strip
from opencache.logs import SparingLog
from opencache.timerless import timerless_loop

ACCEPT_BATCH = 16
ACCEPT_RETRY_SECONDS = 0.25
# So many connections past the limit may be open, to be told 503 or to claim a provider's own part.
MARGIN = 256
SWEEP_SECONDS = 0.5
SWEEP_BATCH = 2000
# Linux would take four times this, all of it fetched in vain when a viewer seeks or leaves.
UNSENT_IN_KERNEL = 1024 * 1024
TLS_RECORD = 16 * 1024 + 64
# A TLS connection keeps its outgoing buffer for life, idle or not. A large one saves system
# calls, so this many connections at a time may have one.
LARGE_BUFFERS = 512
LARGE_BUFFER, SMALL_BUFFER = 8 * TLS_RECORD, 2 * TLS_RECORD

# Linux's number, for a Python built against a C library that lacks the name.
_TCP_NOTSENT_LOWAT = getattr(socket, "TCP_NOTSENT_LOWAT", 25)


Connection = Http1Connection | Http2Connection | Passage


@dataclass(frozen=True)
class Admission:
    """What applies to connections from now on."""

    limits: LimitSettings
    context_for: Callable[[str], ssl.SSLContext | None]
    tenant_for: Callable[[str], Tenant | None]
    trusted_proxies: Sequence[ipaddress.IPv4Network | ipaddress.IPv6Network]
    proxy_protocol: bool


class _Negotiation(asyncio.Protocol):
    """It gives way to a connection of the version that the handshake has settled on."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        tls = transport.get_extra_info("ssl_object")
        kind = Http2Connection if tls and tls.selected_alpn_protocol() == "h2" else Http1Connection
        self.connection: Http1Connection | Http2Connection = kind(*self._parts)
        transport.set_protocol(self.connection)
        self.connection.connection_made(transport)


@contextmanager
def _closed_on_failure(client: socket.socket) -> Iterator[None]:
    try:
        yield
    except BaseException:
        client.close()
        raise


class Edge:
    """It accepts for itself: the certificate must be chosen before the transport exists."""

    def __init__(self, handler: Handler, census: Strip, clock: Clock) -> None:
        """`census` has each worker's count of connections. Call `admit` before `listen`."""
        self._census = census
        self._handler = handler
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._transport_loop = timerless_loop()
        self._batch = Batch()
        self._names = NameReader()
        self._listeners: dict[socket.socket, bool] = {}
        self._connections: set[Connection] = set()
        self._opening: set[asyncio.Task[None]] = set()
        # Those that no provider has taken on, oldest first.
        self._unclaimed: OrderedDict[Place, None] = OrderedDict()
        self._emptied = asyncio.Event()
        self._draining = False
        self._log = SparingLog(clock.monotonic)

    @property
    def connection_count(self) -> int:
        return len(self._connections) + len(self._opening)

    def admit(self, admission: Admission) -> None:
        self._admission: Admission = admission

    def listen(self, listener: socket.socket, *, tls: bool) -> None:
        if listener.family != socket.AF_UNIX:
            # Connections inherit it.
            listener.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, UNSENT_IN_KERNEL)
        self._listeners[listener] = tls
        self._watch(listener)

    async def enforce_deadlines(self) -> None:
        """One sweep for all connections costs less than a timer for each request."""
        while True:
            await self._clock.sleep(SWEEP_SECONDS)
            connections = list(self._connections)
            for start in range(0, len(connections), SWEEP_BATCH):
                if start:
                    await asyncio.sleep(0)
                now = self._clock.monotonic()
                for connection in connections[start : start + SWEEP_BATCH]:
                    if connection in self._connections:
                        connection.check_deadline(now)

    async def drain(self, timeout: float) -> None:
        """Stop accepting, let responses finish for up to `timeout`, and end the rest."""
        self._draining = True
        for listener in self._listeners:
            self._loop.remove_reader(listener.fileno())
            listener.close()
        self._listeners.clear()
        for connection in list(self._connections):
            connection.drain()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._connections:
                    self._emptied.clear()
                    await self._emptied.wait()
        for opening in self._opening:
            opening.cancel()
        await asyncio.gather(*self._opening, return_exceptions=True)
        for connection in list(self._connections):
            connection.abort()

    def _watch(self, listener: socket.socket) -> None:
        if listener in self._listeners:
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(ACCEPT_BATCH):
            try:
                client, address = listener.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError as error:
                self._rest(listener, error)
                return
            self._make_room()
            place, tls = Place(self._unclaimed), self._listeners[listener]
            opening = self._loop.create_task(
                self._open(client, address and address[0], place, tls=tls)
            )
            place.end = opening.cancel
            self._opening.add(opening)
            opening.add_done_callback(self._opened)
            self._census.set(self.connection_count)

    def _opened(self, opening: asyncio.Task[None]) -> None:
        self._opening.discard(opening)
        self._census.set(self.connection_count)

    def _make_room(self) -> None:
        """The newcomer may be any provider's, so the oldest that is nobody's makes way for it."""
        if self._unclaimed and self._census.total() >= self._admission.limits.connections + MARGIN:
            self._unclaimed.popitem(last=False)[0].end()

    def _rest(self, listener: socket.socket, error: OSError) -> None:
        """Out of descriptors or memory: waiting clients stay in the kernel's queue."""
        self._loop.remove_reader(listener.fileno())
        self._loop.call_later(ACCEPT_RETRY_SECONDS, self._watch, listener)
        self._log.warning("cannot accept connections", cause=os.strerror(error.errno or 0))

    async def _open(self, client: socket.socket, address: str, place: Place, *, tls: bool) -> None:
        limits = self._admission.limits
        client.setblocking(False)
        try:
            async with asyncio.timeout(limits.handshake_timeout):
                client, peer = await self._meet(client, address, tls=tls)
                connection = self._pass_on(client, peer, place)
                connection = connection or await self._serve(client, peer, place)
        except (OSError, Refusal, asyncio.CancelledError):
            place.release()  # a failed handshake is the client's affair
            return
        if connection:
            self._connections.add(connection)
            if self._draining:
                connection.drain()

    async def _meet(
        self, client: socket.socket, address: str, *, tls: bool
    ) -> tuple[socket.socket, Peer]:
        is_trusted = False
        try:
            if client.family == socket.AF_UNIX:
                client, address = await take_over(client)
            elif (is_trusted := self._is_trusted(address)) and self._admission.proxy_protocol:
                # A TCP balancer passes on the client's own headers, so none of them is believed.
                address, is_trusted = await read_client_address(client) or address, False
            name = await self._names.read(client) if tls else None
            if name == "" and begins_with_header(client):
                self._log.warning("a PROXY header came; see trusted_proxies and proxy_protocol")
        except BaseException as error:
            if isinstance(error, BadHeader):
                self._log.warning("a trusted proxy sent no valid PROXY header")
            client.close()
            raise
        return client, Peer(address, name, is_trusted)

    def _pass_on(self, client: socket.socket, peer: Peer, place: Place) -> Connection | None:
        """None unless the client is a sealed provider's."""
        if not (tenant := peer.server_name and self._admission.tenant_for(peer.server_name)):
            return None
        with _closed_on_failure(client):
            place.claim(tenant.limits)
        stall_timeout = self._admission.limits.stall_timeout
        return Passage(client, peer.address, tenant, place, stall_timeout, self._forget)

    async def _serve(self, client: socket.socket, peer: Peer, place: Place) -> Connection | None:
        """None if the connection is lost already."""
        with _closed_on_failure(client):
            options = {} if peer.server_name is None else self._tls_options(peer.server_name)
        limits = self._admission.limits
        negotiation = _Negotiation(self._handler, peer, limits, place, self._batch, self._forget)
        # From here on, closing the socket is the transport's job.
        await aiofastnet.connect_accepted_socket(
            self._transport_loop, lambda: negotiation, client, **options
        )
        return None if negotiation.connection.is_lost else negotiation.connection

    def _tls_options(self, name: str) -> dict[str, Any]:
        if not (context := self._admission.context_for(name)):
            raise ConnectionError("no certificate is configured")
        has_room = self.connection_count <= LARGE_BUFFERS
        return {
            "ssl": context,
            "ssl_incoming_bio_size": TLS_RECORD,
            "ssl_outgoing_bio_size": LARGE_BUFFER if has_room else SMALL_BUFFER,
        }

    def _is_trusted(self, address: str) -> bool:
        networks = self._admission.trusted_proxies
        return bool(networks) and any(ipaddress.ip_address(address) in net for net in networks)

    def _forget(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self._census.set(self.connection_count)
        if not self._connections:
            self._emptied.set()
