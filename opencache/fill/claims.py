"""Telling the other workers what this one is fetching, so that they follow it and ask no origin.

A whole fetch is named by its URL's key and the request's selector. Once the version is known, a
fetch also names the slices that it is about to bring, or all of them if there is no validator.
"""

from collections.abc import Callable
from typing import Any

from opencache.cache.record import Variant
from opencache.cache.uncacheable import Uncacheable
from opencache.ipc.channel import Channel
from opencache.ipc.flags import Flags

# A fetch is worth waiting for if it is within so many slices of the wanted byte.
NEAR_SLICES = 2


def name_of_slice(variant: Variant, position: int) -> bytes:
    number = position // variant.slice_size if variant.validator else 0
    return variant.salt + number.to_bytes(8)


class Peers:
    """A worker's view of the others."""

    def __init__(
        self,
        flags: Flags,
        uncacheable: Uncacheable,
        column: int,
        channel_to: Callable[[int], Channel],
    ) -> None:
        self.uncacheable = uncacheable
        self.flags = flags
        self.column = column
        self.channel_to = channel_to
        self.claims: dict[bytes, Claim] = {}

    def holder_of(self, name: bytes) -> int | None:
        """A fetch of our own counts only while its answer is unknown, and it may be any."""
        if claim := self.claims.get(name):
            return None if claim.fetch.answer else self.column
        return self.flags.another_with(name)


class Claim:
    """The names of one fetch. A newer fetch in the same worker takes a name over."""

    def __init__(self, peers: Peers) -> None:
        self.fetch: Any = None
        self.is_over = False
        self._peers = peers
        self._names: set[bytes] = set()
        self._first_slice = b""

    def take(self, name: bytes) -> int | None:
        """None once the name is ours, or else the worker that has it."""
        peers = self._peers
        if (holder := peers.holder_of(name)) is not None:
            return holder
        if earlier := peers.claims.get(name):
            earlier._names.discard(name)
        else:
            # Looking again afterwards means that of two who come at once, at most one goes ahead.
            peers.flags.put_up(name)
            if (holder := peers.flags.another_with(name)) is not None:
                peers.flags.take_down(name)
                return holder
        peers.claims[name] = self
        self._names.add(name)
        return None

    def move_to(self, variant: Variant, position: int, end: int) -> None:
        """Name the slices from this byte on, in place of the earlier ones."""
        if (first := name_of_slice(variant, position)) == self._first_slice:
            return
        self._first_slice, size = first, variant.slice_size
        starts = range(position - position % size, end, size)[:NEAR_SLICES]
        wanted = {name_of_slice(variant, start) for start in starts}
        for name in wanted - self._names:
            self.take(name)
        for name in self._names - wanted:
            if name.startswith(variant.salt):
                self.give_up(name)

    def give_up(self, name: bytes) -> None:
        self._names.remove(name)
        del self._peers.claims[name]
        self._peers.flags.take_down(name)

    def end(self) -> None:
        self.is_over, self.fetch = True, None
        for name in list(self._names):
            self.give_up(name)
