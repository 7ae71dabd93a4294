"""The slices of one provider's large objects. Each `key` here is that of the slices' record."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from cachetools import LRUCache

from opencache.cache.keys import Keys
from opencache.cache.record import Variant
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns

# A slice is found only by making its key, and so many are made in one step.
BLOCK = 256
MAX_MAPPED_VARIANTS = 4096


class Slices:
    def __init__(
        self, store: Store, partition: Partition, keys: Keys, turns: Turns, tasks: Tasks
    ) -> None:
        self._store = store
        self._partition = partition
        self._keys_of = keys.of_slice
        self._turns = turns
        self._tasks = tasks
        # By salt: how many clients read a variant, and the variants to erase when they have done.
        self._readers: Counter[bytes] = Counter()
        self._unwanted: dict[bytes, tuple[bytes, Variant]] = {}
        # By salt, for long variants: one bit for each block in which a slice was ever stored.
        self._used_blocks: LRUCache[bytes, int] = LRUCache(MAX_MAPPED_VARIANTS)

    def holds(self, key: bytes, variant: Variant, number: int) -> bool:
        return self._store.holds(self._partition, self._keys_of(key, variant, number)[0])

    async def first_missing(self, key: bytes, variant: Variant, numbers: range) -> int | None:
        def search(block: range) -> int | None:
            return next((number for number in block if not self.holds(key, variant, number)), None)

        while block := numbers[:BLOCK]:
            if (missing := await self._turns.run(partial(search, block))) is not None:
                return missing
            numbers = numbers[BLOCK:]
        return None

    def read_at_once(self, key: bytes, variant: Variant, number: int) -> bytes | None:
        """The slice, if it can be had with no wait. That counts as a use of it."""
        store, partition = self._store, self._partition
        slice_key, secret = self._keys_of(key, variant, number)
        content = store.peek(slice_key) or store.load_at_once(partition, slice_key, secret, bytes)
        if content is not None:
            store.touch(partition, slice_key)
        return content

    async def read(
        self, key: bytes, variant: Variant, number: int, *, is_reuse: bool
    ) -> bytes | None:
        store, partition = self._store, self._partition
        slice_key, secret = self._keys_of(key, variant, number)
        content = await store.load(partition, slice_key, secret, bytes)
        if content is not None and is_reuse:
            store.touch(partition, slice_key)
            store.outlast(partition, key, slice_key)
        return content

    def expect(self, variant: Variant) -> None:
        """Call it before a new variant's first `put`, so that erasing it can skip the gaps."""
        if (variant.length or 0) > BLOCK * variant.slice_size:
            self._used_blocks[variant.salt] = 0

    def put(self, key: bytes, variant: Variant, number: int, content: bytes, requests: int) -> bool:
        slice_key, secret = self._keys_of(key, variant, number)
        if not self._store.put(self._partition, slice_key, secret, content, requests):
            return False
        if variant.salt in self._used_blocks:
            self._used_blocks[variant.salt] |= 1 << number // BLOCK
        self._store.outlast(self._partition, key, slice_key)
        return True

    def begin_reading(self, variant: Variant) -> None:
        self._readers[variant.salt] += 1

    def end_reading(self, variant: Variant) -> None:
        self._readers[variant.salt] -= 1
        if not self._readers[variant.salt]:
            self._readers.pop(variant.salt)
            if unwanted := self._unwanted.pop(variant.salt, None):
                self.discard(*unwanted)

    def discard(self, key: bytes, variant: Variant) -> None:
        """Erase the slices of a variant that is not in its record, once nobody reads them."""
        if variant.body is None:
            self._unwanted[variant.salt] = key, variant
            if variant.salt not in self._readers:
                self._tasks.start(self._erase_if_unread(variant.salt))

    async def erase(self, key: bytes, variant: Variant) -> None:
        if variant.body is None:
            await self._for_each(self._store.remove, key, variant, self._blocks_of(variant))

    async def vouch_for(self, key: bytes, variant: Variant) -> None:
        if variant.body is None:
            numbers = variant.slices(0, variant.length or 0)
            blocks = (numbers[start : start + BLOCK] for start in numbers[::BLOCK])
            await self._for_each(self._store.vouch_for, key, variant, blocks)
        self._store.vouch_for(self._partition, key)

    async def _for_each(
        self,
        act: Callable[[Partition, bytes], None],
        key: bytes,
        variant: Variant,
        blocks: Iterable[range],
    ) -> None:
        def act_on(block: range) -> None:
            for number in block:
                act(self._partition, self._keys_of(key, variant, number)[0])

        for block in blocks:
            await self._turns.run(partial(act_on, block))

    async def _erase_if_unread(self, salt: bytes) -> None:
        if salt not in self._readers and (unwanted := self._unwanted.pop(salt, None)):
            await self.erase(*unwanted)

    def _blocks_of(self, variant: Variant) -> Iterator[range]:
        """Those that may hold a slice: all, if the variant is short or from before a restart."""
        numbers = variant.slices(0, variant.length or 0)
        used, start = self._used_blocks.pop(variant.salt, -1), 0
        while used and start < len(numbers):
            if used & 1:
                yield numbers[start : start + BLOCK]
            used, start = used >> 1, start + BLOCK
