"""How much of each shared resource one provider may hold."""

from collections.abc import Sequence
from dataclasses import dataclass

from opencache.collector import exempt


@dataclass(slots=True)
class _Commons:
    """What is left for whoever goes past their own part."""

    spare: int = 0


class Limit:
    """It has room while any is left, so the last taker may go over by what it takes."""

    __slots__ = ("_commons", "name", "own", "refusals", "used")

    def __init__(self, name: str) -> None:
        self.name = name
        self.own = self.used = self.refusals = 0
        self._commons = exempt(_Commons())
        exempt(self)  # a thousand providers have nine thousand, and none is in a cycle

    @property
    def cause(self) -> str:
        return f"the provider is at its limit of {self.name}"

    def has_room(self) -> bool:
        return self.used < self.own or self._commons.spare > 0

    def admits(self) -> bool:
        """As `has_room`, but a no is counted."""
        if self.has_room():
            return True
        self.refusals += 1
        return False

    def add(self, amount: int) -> None:
        """A negative amount gives back."""
        before, own = self.used, self.own
        self.used = after = before + amount
        if before > own or after > own:
            self._commons.spare -= max(after, own) - max(before, own)

    def fix(self, size: int) -> None:
        """Make it the provider's alone, with nothing to borrow."""
        self.own = size
        self._commons = exempt(_Commons(min(0, size - self.used)))


def divide(total: int, limits: Sequence[Limit]) -> None:
    """Half of a node's total is guaranteed in equal parts. The rest goes to whoever comes."""
    commons = _Commons(total)
    for limit in limits:
        limit.own, limit._commons = total // (2 * len(limits)), commons
        commons.spare -= max(limit.own, limit.used)


class Limits:
    """One provider's. docs/isolation.md says what each counts."""

    def __init__(self) -> None:
        self.connections = Limit("connections")
        self.unsent = Limit("unsent")
        self.origin_connections = Limit("origin_connections")
        self.origin_queue = Limit("origin_queue")
        self.transfers = Limit("transfers")
        self.fill_memory = Limit("fill_memory")
        self.disk_reads = Limit("disk_reads")
        self.disk_writes = Limit("disk_writes")
        self.slow_matches = Limit("slow_matches")

    def all(self) -> list[Limit]:
        return list(vars(self).values())


class LimitReached(Exception):
    def __init__(self, limit: Limit) -> None:
        super().__init__(limit.cause)
