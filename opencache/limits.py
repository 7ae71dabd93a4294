"""How much of each shared resource one provider may hold, over all of the node's processes."""

from collections.abc import Sequence

import numpy as np

from opencache.collector import exempt
from opencache.ipc.table import Seat, Strip


class _Commons:
    """What is left of a total for whoever goes past their own part."""

    def __init__(self, total: int, own: int, limits: Sequence[Strip]) -> None:
        self._total = total
        self._own = own
        self._numbers = np.frombuffer(limits[0].numbers, np.int64)
        self._places = np.array([range(limit.start, limit.end) for limit in limits])

    def spare(self) -> int:
        used = self._numbers[self._places].sum(axis=1)
        return self._total - int(np.maximum(used, self._own).sum())


class Limit(Strip):
    """It has room while any is left, so the last taker may go over by what it takes."""

    __slots__ = ("_commons", "name", "own", "refusals")

    def __init__(self, name: str, seat: Seat | None = None, place: int = 0) -> None:
        super().__init__(seat := seat or Seat.apart(2), place)
        self.name = name
        self.own = 0
        self.refusals = exempt(Strip(seat, place + 1))
        self._commons: _Commons | None = None
        exempt(self)  # a thousand providers have nine thousand, and none is in a cycle

    @property
    def cause(self) -> str:
        return f"the provider is at its limit of {self.name}"

    def has_room(self, *, counted: int = 0) -> bool:
        """Or had, before the amount that has just been `counted`."""
        if sum(self.numbers[self.start : self.end]) - counted < self.own:
            return True
        return self._commons is not None and self._commons.spare() + counted > 0

    def admits(self) -> bool:
        """As `has_room`, but a no is counted."""
        if not (has_room := self.has_room()):
            self.refusals.add(1)
        return has_room

    def try_to_take(self) -> bool:
        """Take one if there is room. Adding comes first, so two workers cannot get the last."""
        self.add(1)
        if not (had_room := self.has_room(counted=1)):
            self.add(-1)
        return had_room

    def take(self) -> bool:
        """As `try_to_take`, but a no is counted."""
        if not (is_taken := self.try_to_take()):
            self.refusals.add(1)
        return is_taken

    def fix(self, size: int) -> None:
        """Make it the provider's alone, with nothing to borrow."""
        self.own, self._commons = size, None


def divide(total: int, limits: Sequence[Limit]) -> None:
    """Half of a node's total is guaranteed in equal parts. The rest goes to whoever comes."""
    own = total // (2 * len(limits))
    commons = _Commons(total, own, limits)
    for limit in limits:
        limit.own, limit._commons = own, commons


class Limits:
    """One provider's. docs/isolation.md says what each counts."""

    STRIPS = 19

    def __init__(self, seat: Seat | None = None) -> None:
        seat = seat or Seat.apart(self.STRIPS)
        self.connections = Limit("connections", seat, 0)
        self.unsent = Limit("unsent", seat, 2)
        self.origin_connections = Limit("origin_connections", seat, 4)
        self.origin_queue = Limit("origin_queue", seat, 6)
        self.transfers = Limit("transfers", seat, 8)
        self.fill_memory = Limit("fill_memory", seat, 10)
        self.disk_reads = Limit("disk_reads", seat, 12)
        self.disk_writes = Limit("disk_writes", seat, 14)
        self.slow_matches = Limit("slow_matches", seat, 16)
        # When the first in each process's origin queue came, in monotonic nanoseconds, or 0.
        self.queued_since = exempt(Strip(seat, 18))

    def all(self) -> list[Limit]:
        return [each for each in vars(self).values() if isinstance(each, Limit)]

    def give_back_all(self) -> None:
        """For a process that has ended."""
        for strip in (*self.all(), self.queued_since):
            strip.set(0)


class LimitReached(Exception):
    def __init__(self, limit: Limit) -> None:
        super().__init__(limit.cause)
