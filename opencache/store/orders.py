"""Eviction orders. They hold keys and sizes, and only nominate victims."""

import sys
from collections.abc import Hashable
from typing import Literal

from cachetools import LRUCache

Eviction = Literal["lru", "slru"]

PROTECTED_SHARE = 0.8


def _segment() -> LRUCache[Hashable, int]:
    # Unbounded, because the budget decides when to evict, across all partitions.
    return LRUCache(sys.maxsize)


class Lru:
    """Least recently used goes first. Methods are bound once: they run on every request."""

    def __init__(self) -> None:
        self._sizes = _segment()
        self.holds = self._sizes.__contains__
        self.touch = self.refresh = self._sizes.__getitem__
        self.add = self.add_proven = self._sizes.__setitem__
        self.pop_victim = self._sizes.popitem

    def __len__(self) -> int:
        return len(self._sizes)

    def remove(self, key: Hashable) -> int:
        return self._sizes.pop(key)

    def is_proven(self, key: Hashable) -> bool:
        return False

    def resize(self, size: int) -> None:
        """One list has no proportions to keep."""


class SegmentedLru:
    """New entries wait in probation; those asked for again are protected from them."""

    def __init__(self) -> None:
        self._probation = _segment()
        self._protected = _segment()
        self._protected_bytes = 0
        self._protected_limit = 0
        self.add = self._probation.__setitem__
        self.is_proven = self._protected.__contains__

    def __len__(self) -> int:
        return len(self._probation) + len(self._protected)

    def holds(self, key: Hashable) -> bool:
        return key in self._protected or key in self._probation

    def touch(self, key: Hashable) -> None:
        if key in self._protected:
            self._protected[key]
        else:
            self.add_proven(key, self._probation.pop(key))

    def refresh(self, key: Hashable) -> None:
        """Make an entry recent without taking that as proof of its worth."""
        (self._protected if key in self._protected else self._probation)[key]

    def add_proven(self, key: Hashable, size: int) -> None:
        self._protected[key] = size
        self._protected_bytes += size
        # After a large resize the overflow drains over many calls, not in one long pause.
        target = max(self._protected_limit, self._protected_bytes - 16 * size)
        while self._protected_bytes > target:
            self.add(*self._pop_protected())

    def pop_victim(self) -> tuple[Hashable, int]:
        if self._protected_bytes > self._protected_limit:
            self.add(*self._pop_protected())
        return self._probation.popitem() if self._probation else self._pop_protected()

    def remove(self, key: Hashable) -> int:
        if key in self._probation:
            return self._probation.pop(key)
        size = self._protected.pop(key)
        self._protected_bytes -= size
        return size

    def resize(self, size: int) -> None:
        self._protected_limit = int(size * PROTECTED_SHARE)

    def _pop_protected(self) -> tuple[Hashable, int]:
        key, size = self._protected.popitem()
        self._protected_bytes -= size
        return key, size
