"""Eviction orders. They hold keys and sizes, and only nominate victims."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial

from opencache.collector import exempt
from opencache.store.shards import MAX_TABLE, Sharded

DIGEST_SIZE = 8
PROTECTED_SHARE = 0.8


def digest_of(key: Hashable) -> int:
    """What is kept of a key that is gone. Keys that begin alike are versions of one entry."""
    return int.from_bytes(key[:DIGEST_SIZE]) if type(key) is bytes else hash(key)


class Order:
    """An entry's standing is a small number, which says how well it has proven its worth.

    The methods here are those of an order that keeps no standings and learns nothing.
    """

    def add(self, key: Hashable, size: int, standing: int = 0) -> None:
        """The key must be new."""
        raise NotImplementedError

    def standing_of(self, key: Hashable) -> int:
        return 0

    def greet(self, key: Hashable, size: int, *, is_ghost: bool) -> int:
        """The standing of a key that was asked for, and is not held."""
        return 0

    def turn_away(self, key: Hashable, size: int, standing: int) -> None:
        """The key was greeted, and will not be added."""

    def vouch_for(self, key: Hashable, standing: int) -> None:
        """The key, held or not, counts as used so many times before its next use."""

    def doubts(self, key: Hashable) -> bool:
        """Whether it would cost no hits to wait for a second request before adding the key."""
        return False

    def resize(self, size: int) -> None:
        """This is now the partition's share."""

    def pack(self) -> bytes:
        """What it has learned, at its end. After a restart: `unpack`, then `restore` each entry."""
        return b""

    def unpack(self, packed: bytes) -> None:
        """Take up what `pack` gave."""

    def restore(self, key: Hashable, size: int) -> None:
        self.add(key, size)


class Lru(Order):
    """Least recently used goes first. Methods are bound once: they run on every request.

    In place of a size it can hold any number of up to `value_bits` bits.
    """

    def __init__(self, value_bits: int = 48) -> None:
        sizes: OrderedDict[Hashable, int] = exempt(OrderedDict())
        # Oldest first. A held key's value may be changed here.
        self.table: OrderedDict[Hashable, int] | Sharded = sizes
        self._value_bits = value_bits
        self._bind(sizes.move_to_end, partial(sizes.popitem, False))

    def __len__(self) -> int:
        return len(self.table)

    def add(self, key: Hashable, size: int, standing: int = 0) -> None:
        sizes = self.table
        sizes[key] = size
        if type(sizes) is OrderedDict and len(sizes) >= MAX_TABLE:
            self.table = sharded = Sharded(sizes, self._value_bits)
            self._bind(sharded.move_to_end, sharded.popitem)

    def outlast(self, key: Hashable, other: Hashable) -> None:
        """Keep a held key for as long as `other`, just used. That is no use of the key itself."""
        self.touch(key)

    def oldest_value(self) -> int:
        table = self.table
        return table.oldest_value() if isinstance(table, Sharded) else next(iter(table.values()))

    def _bind(
        self, touch: Callable[[Hashable], object], pop_oldest: Callable[[], tuple[Hashable, int]]
    ) -> None:
        self.holds: Callable[[Hashable], bool] = self.table.__contains__
        self.remove: Callable[[Hashable], int] = self.table.pop
        self.touch = touch
        self.pop_victim = pop_oldest


class SegmentedLru(Order):
    """New entries wait in probation; those asked for again are protected from them."""

    def __init__(self) -> None:
        self._probation = Lru()
        self._protected = Lru()
        self._protected_bytes = 0
        self._protected_limit = 0

    def __len__(self) -> int:
        return len(self._probation) + len(self._protected)

    def holds(self, key: Hashable) -> bool:
        return self._protected.holds(key) or self._probation.holds(key)

    def standing_of(self, key: Hashable) -> int:
        return int(self._protected.holds(key))

    def greet(self, key: Hashable, size: int, *, is_ghost: bool) -> int:
        return int(is_ghost)

    def touch(self, key: Hashable) -> None:
        if self._protected.holds(key):
            self._protected.touch(key)
        else:
            self.add(key, self._probation.remove(key), standing=1)

    def outlast(self, key: Hashable, other: Hashable) -> None:
        if self._protected.holds(key) or self._protected.holds(other):
            self.touch(key)
        else:
            self._probation.touch(key)

    def add(self, key: Hashable, size: int, standing: int = 0) -> None:
        if not standing:
            self._probation.add(key, size)
            return
        self._protected.add(key, size)
        self._protected_bytes += size
        # After a large resize the overflow drains over many calls, not in one long pause.
        target = max(self._protected_limit, self._protected_bytes - 16 * size)
        while self._protected_bytes > target:
            self.add(*self._pop_protected())

    def pop_victim(self) -> tuple[Hashable, int]:
        if self._protected_bytes > self._protected_limit:
            self.add(*self._pop_protected())
        return self._probation.pop_victim() if self._probation else self._pop_protected()

    def remove(self, key: Hashable) -> int:
        if self._probation.holds(key):
            return self._probation.remove(key)
        size = self._protected.remove(key)
        self._protected_bytes -= size
        return size

    def resize(self, size: int) -> None:
        self._protected_limit = int(size * PROTECTED_SHARE)

    def _pop_protected(self) -> tuple[Hashable, int]:
        key, size = self._protected.pop_victim()
        self._protected_bytes -= size
        return key, size
