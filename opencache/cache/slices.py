"""The slices of one provider's large objects. Each `key` here is that of the slices' record."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from opencache.cache.keys import Keys
from opencache.cache.record import Variant
from opencache.ipc.flags import Flags
from opencache.store.memory import Saved, Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns

# A slice is found only by making its key, and so many are made in one step.
BLOCK = 256
# How often to look whether the other workers still read a variant that is to be erased.
READERS_POLL_SECONDS = 0.1


class Slices:
    def __init__(
        self,
        store: Store,
        partition: Partition,
        keys: Keys,
        turns: Turns,
        tasks: Tasks,
        flags: Flags | None,
    ) -> None:
        """With other workers, a variant's salt is among the `flags` while it is read."""
        self._flags = flags
        self._store = store
        self._partition = partition
        self._keys_of = keys.of_slice
        self._turns = turns
        self._tasks = tasks
        # By salt: how many clients read a variant, and the variants to erase when they have done.
        self._readers: Counter[bytes] = Counter()
        self._unwanted: dict[bytes, tuple[bytes, Variant]] = {}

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
            store.outlast(partition, key, slice_key)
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
        if name := _map_of(variant):
            self._store.begin_map(self._partition, name)

    async def put(
        self, key: bytes, variant: Variant, number: int, content: bytes, requests: int
    ) -> bool:
        slice_key, secret = self._keys_of(key, variant, number)
        if name := _map_of(variant):
            self._store.mark(self._partition, name, number // BLOCK)
        saved = await self._store.save(
            self._partition, slice_key, secret, content, requests, part_of=key
        )
        if saved is not Saved.KEPT:
            return False
        self._store.outlast(self._partition, key, slice_key)
        return True

    def begin_reading(self, variant: Variant) -> None:
        if self._flags and variant.salt not in self._readers:
            self._flags.put_up(variant.salt)
        self._readers[variant.salt] += 1

    def end_reading(self, variant: Variant) -> None:
        self._readers[variant.salt] -= 1
        if not self._readers[variant.salt]:
            self._readers.pop(variant.salt)
            if self._flags:
                self._flags.take_down(variant.salt)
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
            name = _map_of(variant)
            used = await self._store.take_map(self._partition, name) if name else -1
            await self._for_each(self._store.remove, key, variant, _blocks_of(variant, used))

    async def vouch_for(self, key: bytes, variant: Variant) -> None:
        if variant.body is None:
            await self._for_each(self._store.vouch_for, key, variant, _blocks_of(variant, -1))
        self._store.vouch_for(self._partition, key)

    async def have_record_outlast(self, key: bytes, variant: Variant) -> None:
        """For a record that was stored after its slices, which may stand higher than it does."""

        def outlast(partition: Partition, slice_key: bytes) -> None:
            self._store.outlast(partition, key, slice_key)

        if variant.body is None:
            await self._for_each(outlast, key, variant, _blocks_of(variant, -1))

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
        while self._flags and self._flags.another_with(salt) is not None:
            await asyncio.sleep(READERS_POLL_SECONDS)
        if salt not in self._readers and (unwanted := self._unwanted.pop(salt, None)):
            await self.erase(*unwanted)


def _map_of(variant: Variant) -> bytes | None:
    """A long variant has a map in the store, of the blocks in which a slice was ever put."""
    return variant.salt[:8] if (variant.length or 0) > BLOCK * variant.slice_size else None


def _blocks_of(variant: Variant, used: int) -> Iterator[range]:
    numbers, start = variant.slices(0, variant.length or 0), 0
    while used and start < len(numbers):
        if used & 1:
            yield numbers[start : start + BLOCK]
        used, start = used >> 1, start + BLOCK
