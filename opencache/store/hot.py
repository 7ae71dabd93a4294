"""Values in memory: all of a store's, or the most recently used."""

from collections.abc import Iterable
from typing import Any, Protocol, cast

from opencache.collector import exempt
from opencache.store.orders import Lru

# What the index, the eviction order and a ghost cost for each entry in CPython.
BOOKKEEPING = 400
TRIM_BATCH = 2000


class Holdable(Protocol):
    def weight(self) -> int:
        """The bytes of memory that the value holds."""

    def parts(self) -> Iterable[object]:
        """The value, and each container in it. None may be part of a reference cycle."""


class Packable(Holdable, Protocol):
    def pack(self) -> bytes: ...


Value = bytes | Packable


def weigh(value: bytes | Holdable) -> int:
    return BOOKKEEPING + (len(value) if isinstance(value, bytes) else value.weight())


def packed(value: Value) -> bytes:
    return value if isinstance(value, bytes) else value.pack()


class Values:
    def __init__(self) -> None:
        # By the key's first byte, so that no table takes long to rebuild.
        self.shards: list[dict[bytes, Any]] = [exempt({}) for _ in range(256)]

    def hold(self, key: bytes, value: bytes | Holdable) -> None:
        shard = self.shards[key[0]]
        shard[key] = value
        if not isinstance(value, bytes):
            # Before Python 3.14, a table is tracked again whenever it is given a container.
            for part in (shard, *value.parts()):
                exempt(part)


class HotSet(Values):
    """Copies of what is stored elsewhere."""

    def __init__(self) -> None:
        super().__init__()
        self.limit = self.size = 0
        self._order = Lru()

    def get(self, key: bytes) -> Any:
        if (value := self.shards[key[0]].get(key)) is not None:
            self._order.touch(key)
        return value

    def keep(self, key: bytes, value: bytes | Holdable) -> None:
        if self.limit and (weight := weigh(value)) <= self.limit:
            self.drop(key)
            self.hold(key, value)
            self._order.add(key, weight)
            self.size += weight
            self.trim(TRIM_BATCH)

    def drop(self, key: bytes) -> None:
        if self.shards[key[0]].pop(key, None) is not None:
            self.size -= self._order.remove(key)

    def trim(self, at_most: int) -> bool:
        """True if it is still over its limit."""
        while self.size > self.limit and (at_most := at_most - 1) >= 0:
            key, weight = cast(tuple[bytes, int], self._order.pop_victim())
            del self.shards[key[0]][key]
            self.size -= weight
        return self.size > self.limit
