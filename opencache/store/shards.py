"""An order of keys and sizes that grows without long pauses.

A hash table stops the event loop while it is rebuilt: for 170 ms at 700,000 entries. So past
`MAX_TABLE` entries an order goes on in many small tables, and stamps keep it exact.
"""

import heapq
from collections import OrderedDict
from collections.abc import Hashable, Iterator

from opencache.collector import exempt

MAX_TABLE = 80_000

_SHARDS = 251


class Sharded:
    """It takes over from `older`, whose entries stay there until they are used or popped."""

    def __init__(self, older: OrderedDict[Hashable, int], value_bits: int = 48) -> None:
        self._older = older
        # In a shard, each value has a stamp above it.
        self._shards: list[OrderedDict[Hashable, int]] = [
            exempt(OrderedDict()) for _ in range(_SHARDS)
        ]
        self._tick = 1 << value_bits
        self._unstamp = self._tick - 1
        # For each shard, a value no newer than its oldest.
        self._oldest = [(0, number) for number in range(_SHARDS)]
        self._stamp = 0
        self._count = 0

    def __len__(self) -> int:
        return self._count + len(self._older)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._shards[hash(key) % _SHARDS] or key in self._older

    def __getitem__(self, key: Hashable) -> int:
        value = self._shards[hash(key) % _SHARDS].get(key)
        return self._older[key] if value is None else value & self._unstamp

    def __setitem__(self, key: Hashable, value: int) -> None:
        """For a key that is held, `move_to_end` must follow."""
        self._stamp += self._tick
        if key not in (shard := self._shards[hash(key) % _SHARDS]):
            self._older.pop(key, None)
            self._count += 1
        shard[key] = self._stamp | value

    def items(self) -> Iterator[tuple[Hashable, int]]:
        """In no order."""
        for table in (self._older, *self._shards):
            yield from ((key, value & self._unstamp) for key, value in table.items())

    def move_to_end(self, key: Hashable) -> None:
        shard = self._shards[hash(key) % _SHARDS]
        if (value := shard.get(key)) is None:
            self[key] = self._older.pop(key)
            return
        self._stamp += self._tick
        shard[key] = self._stamp | value & self._unstamp
        shard.move_to_end(key)

    def pop(self, key: Hashable) -> int:
        if (value := self._shards[hash(key) % _SHARDS].pop(key, None)) is None:
            return self._older.pop(key)
        self._count -= 1
        return value & self._unstamp

    def oldest_value(self) -> int:
        return next(iter(self._table_of_oldest().values())) & self._unstamp

    def popitem(self) -> tuple[Hashable, int]:
        """The oldest."""
        table = self._table_of_oldest()
        key, value = table.popitem(last=False)
        if table is not self._older:
            self._count -= 1
        return key, value & self._unstamp

    def _table_of_oldest(self) -> OrderedDict[Hashable, int]:
        if self._older or not self._count:
            return self._older
        while True:
            listed, number = self._oldest[0]
            shard = self._shards[number]
            oldest = next(iter(shard.values()), self._stamp + self._tick)
            if oldest == listed and shard:
                return shard
            heapq.heapreplace(self._oldest, (oldest, number))
