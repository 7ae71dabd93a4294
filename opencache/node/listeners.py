"""The listening sockets: all of them, or none."""

import os
import socket

from opencache.config.addresses import Address
from opencache.errors import UserError
from opencache.node.setup import Setup

BACKLOG = 4096


def open_listeners(setup: Setup) -> dict[str, list[socket.socket]]:
    """By kind. Raises UserError."""
    listeners: dict[str, list[socket.socket]] = {}
    for kind, addresses in setup.settings.listen:
        for address in addresses:
            try:
                listeners.setdefault(kind, []).append(_listen(address))
            except OSError as error:
                close_listeners(listeners)
                cause = f"cannot listen on {address}: {os.strerror(error.errno or 0)}"
                raise UserError(setup.document.describe(("listen", kind), cause)) from None
    return listeners


def close_listeners(listeners: dict[str, list[socket.socket]]) -> None:
    for sockets in listeners.values():
        for listener in sockets:
            listener.close()


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    listener = socket.create_server((address.host, address.port), family=family, backlog=BACKLOG)
    listener.setblocking(False)
    # Accepted sockets inherit it.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
