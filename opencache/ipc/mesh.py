"""Channels between workers, each opened when it is first needed.

Every worker has a door: a datagram socket, through which any other can pass it one end of a new
socket pair. The doors outlast the workers, so a replacement is reached in the same way.
"""

import asyncio
import os
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from opencache.ipc.channel import Channel


class Host(Protocol):
    """What answers one other worker's calls."""

    def close(self) -> None: ...


class Mesh:
    def __init__(self, own_door: int, doors: Sequence[int], make_host: Callable[[], Host]) -> None:
        """Of the doors, it is given the inner side of its own and the outer side of all."""
        self._own_door = socket.socket(fileno=os.dup(own_door))
        self._doors = doors
        self._make_host = make_host
        self._outgoing: dict[int, Channel] = {}
        self._incoming: set[Channel] = set()
        asyncio.get_running_loop().add_reader(self._own_door.fileno(), self._admit)

    @staticmethod
    def make_door() -> tuple[int, int]:
        """Its inner side and its outer."""
        inner, outer = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        return inner.detach(), outer.detach()

    def channel_to(self, column: int) -> Channel:
        """If the worker cannot be reached, the channel's calls say so. Raises OSError."""
        if not (channel := self._outgoing.get(column)):
            ours, theirs = socket.socketpair()
            channel = Channel(ours, None, lambda: self._outgoing.pop(column))
            self._outgoing[column] = channel
            with theirs, socket.socket(fileno=os.dup(self._doors[column])) as door:
                socket.send_fds(door, [b"."], [theirs.fileno()])
        return channel

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._own_door.fileno())
        self._own_door.close()
        for channel in [*self._outgoing.values(), *self._incoming]:
            channel.close()

    def _admit(self) -> None:
        with suppress(OSError):
            for descriptor in socket.recv_fds(self._own_door, 1, 1)[1]:
                self._host(socket.socket(fileno=descriptor))

    def _host(self, connection: socket.socket) -> None:
        def forget() -> None:
            self._incoming.discard(channel)
            host.close()

        host = self._make_host()
        self._incoming.add(channel := Channel(connection, host, forget))
