"""The store, with every value in memory. `DiskStore` extends it."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, TypeVar

from opencache.store.budget import Budget
from opencache.store.hot import Value, Values, weigh
from opencache.store.partition import Partition

KEY_SIZE = 16
VOUCHED_STANDING = 3
ANY_VERSION = b""

Loaded = TypeVar("Loaded")


class Saved(Enum):
    KEPT = auto()
    # Neither this value nor an older one is held.
    GONE = auto()
    # Only with workers: another changed the entry first, or the supervisor did not answer.
    CHANGED = auto()
    UNKNOWN = auto()


class Store:
    """Values under digests. A `secret` is the key that seals the value outside memory.

    A request never holds space in advance, and never touches the budget but through these methods.
    """

    def __init__(self) -> None:
        self.budget = Budget(0, on_evict=self._discard, on_resize=self._on_resize)
        self.values = Values()

    def serve(self, partitions: Sequence[Partition]) -> None:
        """These are the providers in force, among whom the store's queues are divided."""

    def limit_hot_set(self, size: int) -> None:
        """For copies in memory of what is held elsewhere."""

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

    async def may_skip(self, partition: Partition, key: bytes, size: int) -> bool:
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
        return self.values.shards[key[0]].get(key)

    def holds(self, partition: Partition, key: bytes) -> bool:
        return partition.order.holds(key)

    def version_of(self, key: bytes) -> bytes | None:
        """It tells whether another process has changed the entry. Here none can."""
        return None

    def catch_up(self) -> None:
        """Call `on_erase` for what other processes have erased."""

    def tidy(self) -> None:
        """Call it ten times a second, or an idle worker would fall too far behind to catch up."""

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

    async def save(
        self,
        partition: Partition,
        key: bytes,
        secret: bytes,
        value: Value | None,
        requests: int = 0,
        *,
        expected: bytes | None = ANY_VERSION,
        erases: bool = False,
        part_of: bytes | None = None,
    ) -> Saved:
        """Put or remove a value, if the entry's version is still the `expected` one.

        If that `erases` what was there, every process calls the partition's `on_erase`. No value is
        kept by a process that has yet to hear this of its key, or of the key that it is `part_of`.
        """
        if erases:
            partition.on_erase(key)
        if value is None:
            self.remove(partition, key)
        elif self.put(partition, key, secret, value, requests):
            return Saved.KEPT
        return Saved.GONE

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

    def begin_map(self, partition: Partition, name: bytes) -> None:
        """A map is a row of bits that every process can `mark`. The oldest are forgotten."""
        partition.maps[name] = 0

    def mark(self, partition: Partition, name: bytes, bit: int) -> None:
        if name in partition.maps:
            partition.maps[name] |= 1 << bit

    async def take_map(self, partition: Partition, name: bytes) -> int:
        """One that is not known has every bit set."""
        return partition.maps.pop(name, -1)

    async def settle(self, partition: Partition, key: bytes) -> bool:
        """Wait until no crash can bring back an earlier value. False if that cannot be had."""
        return True

    def read_note(self, name: str, *, expected: bool = False) -> bytes | None:
        """A note is node state that outlives a restart. None if it is missing or damaged."""
        return None

    async def write_note(self, name: str, content: bytes) -> bool:
        return True

    def _on_resize(self) -> None:
        """The budget's capacity, shares or partitions may have changed."""

    def _hold(self, key: bytes, value: Value) -> None:
        self.values.hold(key, value)

    def _charge(self, partition: Partition, key: bytes, size: int, requests: int) -> bool:
        if not partition.order.holds(key):
            return self.budget.admit(partition, key, size, requests)
        if self.budget.replace(partition, key, size):
            return True
        self._discard(partition, key)
        return False

    def _discard(self, partition: Partition, key: bytes) -> None:
        """Drop a value that the budget no longer charges."""
        del self.values.shards[key[0]][key]
