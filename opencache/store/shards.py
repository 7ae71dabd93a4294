"""An order of keys and sizes that grows without long pauses.

A hash table stops the event loop while it is rebuilt: for 170 ms at 700,000 entries. So past
`MAX_TABLE` entries an order goes on in many small tables, and stamps keep it exact.
"""

import heapq
from collections import OrderedDict
from collections.abc import Callable, Hashable, MutableMapping

from opencache.collector import exempt

MAX_TABLE = 80_000

_SHARDS = 251
# A value is a stamp above a size.
_STAMP = 1 << 48
_SIZE = _STAMP - 1


class Sharded:
    """It takes over from `older`, whose entries stay there until they are used or popped."""

    def __init__(
        self, older: MutableMapping[Hashable, int], pop_oldest: Callable[[], tuple[Hashable, int]]
    ) -> None:
        self._older = older
        self._pop_from_older = pop_oldest
        self._shards: list[OrderedDict[Hashable, int]] = [
            exempt(OrderedDict()) for _ in range(_SHARDS)
        ]
        # For each shard, a value no newer than its oldest.
        self._oldest = [(0, number) for number in range(_SHARDS)]
        self._stamp = 0
        self._count = 0

    def __len__(self) -> int:
        return self._count + len(self._older)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._shards[hash(key) % _SHARDS] or key in self._older

    def __getitem__(self, key: Hashable) -> int:
        """This also makes it the newest."""
        shard = self._shards[hash(key) % _SHARDS]
        if (value := shard.get(key)) is None:
            self[key] = size = self._older.pop(key)
            return size
        self._stamp += _STAMP
        shard[key] = self._stamp | (size := value & _SIZE)
        shard.move_to_end(key)
        return size

    def __setitem__(self, key: Hashable, size: int) -> None:
        """The key must be new."""
        self._stamp += _STAMP
        self._shards[hash(key) % _SHARDS][key] = self._stamp | size
        self._count += 1

    def pop(self, key: Hashable) -> int:
        if (value := self._shards[hash(key) % _SHARDS].pop(key, None)) is None:
            return self._older.pop(key)
        self._count -= 1
        return value & _SIZE

    def popitem(self) -> tuple[Hashable, int]:
        """The oldest."""
        if self._older or not self._count:
            return self._pop_from_older()
        while True:
            listed, number = self._oldest[0]
            shard = self._shards[number]
            oldest = next(iter(shard.values()), self._stamp + _STAMP)
            if oldest == listed and shard:
                self._count -= 1
                return shard.popitem(last=False)[0], oldest & _SIZE
            heapq.heapreplace(self._oldest, (oldest, number))
