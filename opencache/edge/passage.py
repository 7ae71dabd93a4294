"""Passing a client on to a sealed provider's own node, with not a byte decrypted.

Over a Unix socket that node gets the client's descriptor, and this one is done. To an address,
bytes are relayed. Either way a PROXY header names the client.
"""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

from opencache.config.addresses import Address, UnixAddress
from opencache.edge.deadline import Deadline
from opencache.edge.places import Place
from opencache.edge.proxy_protocol import LONGEST_HEADER, address_in, header_for
from opencache.edge.readiness import readable, writable
from opencache.limits import Limits
from opencache.turns import Turns

# For the tenant to take a descriptor, or to answer a relayed hello.
ANSWER_SECONDS = 2.0
# What is encrypted does not show where a response ends, so silence must, when the node stops.
DRAIN_SILENCE = 3.0
READY = b"\n"

# All relays use it: what the far side does not take stays in the near side's socket.
_BUFFER = memoryview(bytearray(256 * 1024))


class Tenant(NamedTuple):
    address: Address
    limits: Limits
    turns: Turns
    # How long a relay may be silent.
    quiet_timeout: float
    # Is given the cause when the tenant does not take a client.
    on_failure: Callable[[str], None]


class Passage:
    """One client's. It has the methods that the edge calls on any connection."""

    def __init__(
        self,
        client: socket.socket,
        address: str,
        tenant: Tenant,
        place: Place,
        stall_timeout: float,
        on_end: Callable[["Passage"], None],
    ) -> None:
        self._client = client
        self._tenant = tenant
        self._stall_timeout = stall_timeout
        self._quiet_timeout = tenant.quiet_timeout
        self._deadline = Deadline()
        self._is_taken = False
        self._moves = 0
        self._stalled = 0

        def end(_: object) -> None:
            client.close()
            place.release()
            on_end(self)

        self._task = asyncio.create_task(self._run(address))
        self._task.add_done_callback(end)

    def check_deadline(self, now: float) -> None:
        patience = self._stall_timeout if self._stalled else self._quiet_timeout
        state = self._is_taken, self._moves
        if self._deadline.has_passed(now, state, patience if self._is_taken else ANSWER_SECONDS):
            if not self._is_taken:
                self._tenant.on_failure(f"no answer after {ANSWER_SECONDS:g} s")
            self.abort()

    def drain(self) -> None:
        self._quiet_timeout = min(self._quiet_timeout, DRAIN_SILENCE)

    def abort(self) -> None:
        # Closing would not end a connection whose descriptor is on its way to the tenant.
        with suppress(OSError):
            self._client.shutdown(socket.SHUT_RDWR)
        self._task.cancel()

    async def _run(self, client_address: str) -> None:
        try:
            header = header_for(self._client, client_address)
        except OSError:
            return  # the client has left
        address = self._tenant.address
        try:
            with socket.socket(address.family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as link:
                if isinstance(address, UnixAddress):
                    await self._hand_over(link, address, header)
                else:
                    await self._relay(link, address, header)
        except OSError as error:
            if not self._is_taken:
                self._tenant.on_failure(error.strerror or "it closed the connection")

    async def _hand_over(self, link: socket.socket, address: UnixAddress, header: bytes) -> None:
        link.connect(address.host)
        # A descriptor that waited in a stuck tenant's queue would count against this node's limit.
        await readable(link)
        if link.recv(1) != READY:
            raise ConnectionError
        socket.send_fds(link, [header], [self._client.fileno()])
        await readable(link)
        link.recv(1)  # it closes once it has the client, and resets if it died first

    async def _relay(self, link: socket.socket, address: Address, header: bytes) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(BlockingIOError):
            link.connect((address.host, address.port))
        await writable(link)
        link.send(header)
        upstream = asyncio.create_task(self._pump_until_broken(self._client, link))
        try:
            await readable(link)
            if not link.recv(1, socket.MSG_PEEK):
                raise ConnectionError
            self._is_taken = True
            await self._pump(link, self._client)
            # Closing on unread input is a reset, which would destroy the end of the response.
            self.drain()
            await upstream
        finally:
            upstream.cancel()
            await asyncio.wait([upstream])

    async def _pump_until_broken(self, source: socket.socket, sink: socket.socket) -> None:
        try:
            await self._pump(source, sink)
        except OSError:
            # What the tenant has sent may still be wanted. If not, sending it will fail.
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)

    async def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        turns = self._tenant.turns
        while True:
            await turns.wait()
            began, sent = perf_counter(), 0
            try:
                size = source.recv_into(_BUFFER, 0, socket.MSG_PEEK)
            except BlockingIOError:
                await readable(source)
                continue
            if not size:
                return sink.shutdown(socket.SHUT_WR)
            with suppress(BlockingIOError):
                sent = sink.send(_BUFFER[:size])
                source.recv_into(_BUFFER, sent, socket.MSG_TRUNC)
                self._moves += 1
            turns.charge(began)
            if sent < size:
                self._stalled += 1
                await writable(sink)
                self._stalled -= 1
            elif size < len(_BUFFER):
                await readable(source)


async def take_over(link: socket.socket) -> tuple[socket.socket, str]:
    """The tenant's half: a client and its address. It closes `link`. Raises OSError."""
    with link:
        link.send(READY)
        await readable(link)
        header, descriptors, _, _ = socket.recv_fds(link, LONGEST_HEADER, 1)
    if not descriptors:
        raise ConnectionError("no descriptor came")
    try:
        address = address_in(header)
        client = socket.socket(fileno=descriptors[0])
    except OSError:
        os.close(descriptors[0])
        raise
    client.setblocking(False)
    return client, address
