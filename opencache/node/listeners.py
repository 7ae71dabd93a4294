"""The listening sockets: all of them, or none."""

import errno
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from opencache.config.addresses import Address, UnixAddress
from opencache.errors import UserError
from opencache.node.setup import Setup

BACKLOG = 4096
FOR_CLIENTS = ("http", "https")


class Listeners:
    """Each worker has its own socket on a clients' address, and the kernel deals among them.

    The supervisor keeps them open, so connections wait there while a worker is replaced.
    """

    def __init__(self, setup: Setup, workers: int) -> None:
        """Raises UserError."""
        self.addresses: dict[str, list[Address]] = {}
        self._sockets: list[tuple[str, list[socket.socket]]] = []
        for kind, addresses in setup.settings.listen:
            for address in addresses:
                try:
                    self._open(kind, address, workers if kind in FOR_CLIENTS else 1)
                except OSError as error:
                    self.close()
                    cause = f"cannot listen on {address}: {os.strerror(error.errno or 0)}"
                    raise UserError(setup.document.describe(("listen", kind), cause)) from None

    def of_kind(self, wanted: str) -> list[socket.socket]:
        return [sockets[0] for kind, sockets in self._sockets if kind == wanted]

    def of_worker(self, place: int) -> Iterator[tuple[str, socket.socket]]:
        return ((kind, sockets[place]) for kind, sockets in self._sockets if kind in FOR_CLIENTS)

    def close(self, *kinds: str) -> None:
        """Of these kinds, or of all."""
        for kind, sockets in self._sockets:
            for listener in sockets if kind in kinds or not kinds else ():
                listener.close()

    def _open(self, kind: str, address: Address, count: int) -> None:
        self._sockets.append((kind, sockets := []))
        if isinstance(address, UnixAddress):
            sockets.append(listener := socket.socket(address.family))
            _bind_to_path(listener, address.host)
            sockets += [listener.dup() for _ in range(count - 1)]
            self.addresses.setdefault(kind, []).append(address)
            return
        for place in range(count):
            sockets.append(listener := socket.socket(address.family))
            listener.setblocking(False)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if address.family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            # Accepted sockets inherit it.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # The first binds without sharing, so an address that another node has is refused.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, place > 0)
            listener.bind((address.host, address.port))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, count > 1)
            listener.listen(BACKLOG)
            address = Address(address.host, listener.getsockname()[1])
        self.addresses.setdefault(kind, []).append(Address(*sockets[0].getsockname()[:2]))


def _bind_to_path(listener: socket.socket, path: str) -> None:
    """It replaces the socket of a node that has ended. The folder decides who may connect."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            Path(path).unlink()
    listener.setblocking(False)
    listener.bind(path)
    Path(path).chmod(0o666)
    listener.listen(BACKLOG)
