"""Telling a client that is slow from one that has stopped."""

import asyncio
import fcntl
import sys
from contextlib import suppress

# How long input is discarded after a last response, so that a reset does not destroy it.
LINGER_SECONDS = 2.0

_SIOCOUTQNSD = 0x894B


class Deadline:
    """It is looked at now and then, and runs for as long as the state stays the same."""

    __slots__ = ("_since", "_state")

    def __init__(self) -> None:
        self._state: object = None
        self._since = 0.0

    def has_passed(self, now: float, state: object, patience: float) -> bool:
        if state != self._state:
            self._state, self._since = state, now
        return now - self._since >= patience


def unsent_on(transport: asyncio.Transport) -> int:
    """The bytes that wait for the client, here and in the megabytes that the kernel holds."""
    in_kernel = bytearray(4)
    with suppress(OSError, ValueError):
        fcntl.ioctl(transport.get_extra_info("socket"), _SIOCOUTQNSD, in_kernel)
    return transport.get_write_buffer_size() + int.from_bytes(in_kernel, sys.byteorder)
