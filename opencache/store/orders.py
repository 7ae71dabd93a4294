"""Eviction orders. They hold keys and sizes, and only nominate victims."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Literal

from opencache.collector import exempt
from opencache.store.shards import MAX_TABLE, Sharded

Eviction = Literal["lru", "slru"]

PROTECTED_SHARE = 0.8


class Lru:
    """Least recently used goes first. Methods are bound once: they run on every request."""

    def __init__(self) -> None:
        sizes: OrderedDict[Hashable, int] = exempt(OrderedDict())
        self._sizes: OrderedDict[Hashable, int] | Sharded = sizes
        self._bind(sizes.move_to_end, partial(sizes.popitem, False))

    def __len__(self) -> int:
        return len(self._sizes)

    def add(self, key: Hashable, size: int) -> None:
        """The key must be new."""
        sizes = self._sizes
        sizes[key] = size
        if type(sizes) is OrderedDict and len(sizes) >= MAX_TABLE:
            self._sizes = sharded = Sharded(sizes, self.pop_victim)
            self._bind(sharded.__getitem__, sharded.popitem)

    add_proven = add

    def _bind(
        self, touch: Callable[[Hashable], object], pop_oldest: Callable[[], tuple[Hashable, int]]
    ) -> None:
        self.holds: Callable[[Hashable], bool] = self._sizes.__contains__
        self.remove: Callable[[Hashable], int] = self._sizes.pop
        self.touch = self.refresh = touch
        self.pop_victim = pop_oldest

    def is_proven(self, key: Hashable) -> bool:
        return False

    def resize(self, size: int) -> None:
        """One list has no proportions to keep."""


class SegmentedLru:
    """New entries wait in probation; those asked for again are protected from them."""

    def __init__(self) -> None:
        self._probation = Lru()
        self._protected = Lru()
        self._protected_bytes = 0
        self._protected_limit = 0
        self.add = self._probation.add

    def __len__(self) -> int:
        return len(self._probation) + len(self._protected)

    def holds(self, key: Hashable) -> bool:
        return self._protected.holds(key) or self._probation.holds(key)

    def is_proven(self, key: Hashable) -> bool:
        return self._protected.holds(key)

    def touch(self, key: Hashable) -> None:
        if self._protected.holds(key):
            self._protected.touch(key)
        else:
            self.add_proven(key, self._probation.remove(key))

    def refresh(self, key: Hashable) -> None:
        """Make an entry recent without taking that as proof of its worth."""
        (self._protected if self._protected.holds(key) else self._probation).touch(key)

    def add_proven(self, key: Hashable, size: int) -> None:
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
