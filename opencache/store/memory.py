"""The store, with every value in memory. `DiskStore` extends it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

from opencache.collector import exempt
from opencache.store.budget import Budget
from opencache.store.partition import Partition

KEY_SIZE = 16
# What the index, the eviction order and a ghost cost for each entry in CPython.
BOOKKEEPING = 400
VOUCHED_STANDING = 3

Loaded = TypeVar("Loaded")


class Packable(Protocol):
    def weight(self) -> int:
        """The bytes of memory that the value holds."""

    def parts(self) -> Iterable[object]:
        """The value, and each container in it. None may be part of a reference cycle."""

    def pack(self) -> bytes: ...


Value = bytes | Packable


def weigh(value: Value) -> int:
    return BOOKKEEPING + (len(value) if isinstance(value, bytes) else value.weight())


class Store:
    """Values under digests. A `secret` is the key that seals the value outside memory.

    A request never holds space in advance, and never touches the budget but through these methods.
    """

    def __init__(self) -> None:
        self.budget = Budget(0, on_evict=self._discard)
        # By the key's first byte, so that no table takes long to rebuild.
        self._values: list[dict[bytes, Any]] = [exempt({}) for _ in range(256)]

    def serve(self, partitions: Sequence[Partition]) -> None:
        """These are the providers in force, among whom the store's queues are divided."""

    def accepts(self, partition: Partition) -> bool:
        """False while new values would be turned away for another reason than room."""
        return True

    def may_rewrite(self, partition: Partition) -> bool:
        """False while putting a held value anew would likely lose it."""
        return True

    def could_hold(self, partition: Partition, size: int) -> bool:
        return self.budget.could_admit(partition, size)

    def free_for(self, partition: Partition) -> int:
        return self.budget.free_for(partition)

    def note_refused(self, partition: Partition, key: bytes, size: int, requests: int) -> None:
        self.budget.refuse(partition, key, size, requests)

    def may_skip(self, partition: Partition, key: bytes, size: int) -> bool:
        """Whether to leave a value unstored until it is asked for again. Memory does not wear."""
        return False

    def note_skipped(self, partition: Partition, key: bytes, size: int, requests: int) -> None:
        self.budget.skip(partition, key, size, requests)

    def vouch_for(self, partition: Partition, key: bytes) -> None:
        """The provider says that the value, held or about to be, will be asked for."""
        partition.order.vouch_for(key, VOUCHED_STANDING)

    @property
    def loading(self) -> bool:
        return False

    @property
    def keeps_up(self) -> bool:
        """False while so much work is queued that evictions which can wait should."""
        return True

    def trim(self, at_most: int) -> bool:
        """Drop some of what a resize left over a limit. True if there may be more."""
        return self.budget.trim(at_most)

    def peek(self, key: bytes) -> Any:
        """The value, if it is in memory."""
        return self._values[key[0]].get(key)

    def holds(self, partition: Partition, key: bytes) -> bool:
        return partition.order.holds(key)

    def touch(self, partition: Partition, key: bytes) -> None:
        """Count a use of the entry, if it is held."""
        try:
            partition.order.touch(key)
        except KeyError:
            return

    def outlast(self, partition: Partition, key: bytes, other: bytes) -> None:
        """Keep an entry for as long as another that was just used, if both are held."""
        if partition.order.holds(key) and partition.order.holds(other):
            partition.order.outlast(key, other)

    async def load(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        """The value as it is when this returns, never one that was replaced meanwhile."""
        value: Loaded | None = self.peek(key)
        return value

    def load_at_once(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        """A value that `peek` did not find, if it can be had with no wait."""
        return None

    def put(
        self, partition: Partition, key: bytes, secret: bytes, value: Value, requests: int
    ) -> bool:
        """False if the value was not kept. Either way an older value is gone."""
        if not self._charge(partition, key, weigh(value), requests):
            return False
        self._hold(key, value)
        return True

    def remove(self, partition: Partition, key: bytes) -> None:
        if partition.order.holds(key):
            self.budget.remove(partition, key)
            self._discard(partition, key)

    async def settle(self, partition: Partition, key: bytes) -> bool:
        """Wait until no crash can bring back an earlier value. False if that cannot be had."""
        return True

    def read_note(self, name: str, *, expected: bool = False) -> bytes | None:
        """A note is node state that outlives a restart. None if it is missing or damaged."""
        return None

    async def write_note(self, name: str, content: bytes) -> bool:
        return True

    def _hold(self, key: bytes, value: Value) -> None:
        shard = self._values[key[0]]
        shard[key] = value
        if not isinstance(value, bytes):
            # Before Python 3.14, a table is tracked again whenever it is given a container.
            for part in (shard, *value.parts()):
                exempt(part)

    def _charge(self, partition: Partition, key: bytes, size: int, requests: int) -> bool:
        if not partition.order.holds(key):
            return self.budget.admit(partition, key, size, requests)
        if self.budget.replace(partition, key, size):
            return True
        self._discard(partition, key)
        return False

    def _discard(self, partition: Partition, key: bytes) -> None:
        """Drop a value that the budget no longer charges."""
        del self._values[key[0]][key]
