"""The store on disk, with a hot set in memory.

The partitions are the index. One writer thread applies its changes. Each provider has a lane for
writes and one for erasing, so a purge waits for nobody's writes. No write overtakes a deletion, so
an evicted file is gone before its space is used again. Until a write lands, its value is served
from memory.
"""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from opencache.clock import Clock
from opencache.logs import log
from opencache.store.files import Files, Listing, Pour, tag_of, write_durably
from opencache.store.folder import Folder
from opencache.store.health import DiskHealth
from opencache.store.hot import HotSet, Value, packed
from opencache.store.lessons import pack_lessons, unpack_lessons
from opencache.store.memory import KEY_SIZE, Loaded, Store
from opencache.store.partition import Partition
from opencache.store.reading import DISK_TIMEOUT, Reading, divide_the_disk, is_the_disks_fault
from opencache.store.room import Room, Usage, measure_free
from opencache.store.sealing import SEAL_OVERHEAD, derive, seal, unseal
from opencache.store.threads import Space, Threads

NAME_BYTES = 128  # what a file's name costs in its folder
# A small write counts as this much of the queue.
LEAST_WRITE = 8192
# A write this large starts at once, while its bytes are still in the processor's cache.
LARGE_WRITE = 512 * 1024
# Evictions that can wait do, while so many jobs are queued.
BUSY_BACKLOG = 4096
MAX_REMEMBERED_KEYS = 100_000
BATCH = 2000
EVICTION_BATCH = 16
MAX_EVICTIONS = 64

_LESSONS = "eviction"
# Lanes that are no provider's.
_UPKEEP, _MEASURING = object(), object()


class Write(NamedTuple):
    size: int
    pour: Pour


def _erasing(partition: Partition) -> Hashable:
    return partition, "erasing"


class DiskStore(Store):
    def __init__(self, folder: Folder, clock: Clock) -> None:
        super().__init__()
        self.health = DiskHealth(clock)
        self.values = self.hot = HotSet()
        self._folder = folder
        self._clock = clock
        self._files = Files(folder.path)
        self._reading = Reading(self._files)
        self._writer = Threads("disk-write", 1)
        self._unwritten: dict[bytes, Value] = {}
        self._queued_bytes = 0
        self._room = Room(clock)
        self._file_count = 0
        # For each key being read: a token per read, dropped if the value changes meanwhile.
        self._reads: dict[bytes, set[object]] = {}
        self._used_lately: dict[bytes, Partition] = {}
        self._undeleted: set[str] = set()
        # Until the index is loaded, any key may be on disk, except for these.
        self._removed_early: set[bytes] | None = set()

    @property
    def loading(self) -> bool:
        return self._removed_early is not None

    def serve(self, partitions: Sequence[Partition]) -> None:
        divide_the_disk(partitions)

    def limit_hot_set(self, size: int) -> None:
        self.hot.limit = size

    def accepts(self, partition: Partition) -> bool:
        return (
            not self.loading and not self.health.resting and partition.limits.disk_writes.admits()
        )

    def may_rewrite(self, partition: Partition) -> bool:
        return not self.health.failing and self.accepts(partition)

    async def may_skip(self, partition: Partition, key: bytes, size: int) -> bool:
        is_new = not partition.order.holds(key)
        return is_new and self.budget.may_skip(partition, key, self._disk_use(size + SEAL_OVERHEAD))

    def note_skipped(self, partition: Partition, key: bytes, size: int, requests: int) -> None:
        super().note_skipped(partition, key, self._disk_use(size + SEAL_OVERHEAD), requests)

    @property
    def backlog(self) -> int:
        return self._writer.backlog

    @property
    def keeps_up(self) -> bool:
        return self._writer.backlog < BUSY_BACKLOG

    def trim(self, at_most: int) -> bool:
        return self.hot.trim(at_most) or not self.keeps_up or self.budget.trim(at_most)

    def peek(self, key: bytes) -> Any:
        return self.hot.get(key) or self._unwritten.get(key)

    def holds(self, partition: Partition, key: bytes) -> bool:
        if self._removed_early is None:
            return partition.order.holds(key)
        return key not in self._removed_early

    def touch(self, partition: Partition, key: bytes) -> None:
        super().touch(partition, key)
        if len(self._used_lately) < MAX_REMEMBERED_KEYS:
            self._used_lately[key] = partition

    async def load(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        while (
            value := self.peek(key) or self.load_at_once(partition, key, secret, unpack)
        ) is None:
            if not (self.holds(partition, key) and partition.limits.disk_reads.admits()):
                return None
            reads, token = self._reads.setdefault(key, set()), object()
            reads.add(token)
            try:
                content = await self._reading.in_turn(partition, key, secret)
                if token in reads:
                    return self._accept(partition, key, content, unpack)
            except OSError as error:
                if is_the_disks_fault(error):
                    self.health.failed(error)
                return None
            finally:
                reads.discard(token)
                if not reads and self._reads.get(key) is reads:
                    del self._reads[key]
        return cast(Loaded, value)

    def load_at_once(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        if not self.holds(partition, key):
            return None
        content = self._reading.at_once(partition, key, secret)
        return self._accept(partition, key, content, unpack) if content else None

    def put(
        self, partition: Partition, key: bytes, secret: bytes, value: Value, requests: int
    ) -> bool:
        if not self.accepts(partition):
            self.remove(partition, key)
            return False
        write = self._plan_write(key, secret, value)
        size = self._disk_use(write.size)
        if not self._make_room_on_disk(size):
            self.remove(partition, key)
            return False
        replaces = partition.order.holds(key)
        if not self._charge(partition, key, size, requests):
            return False
        self._file_count += not replaces
        self._forget(key)
        self._hold(key, value)
        self._unwritten[key] = value
        self._queued_bytes += size
        partition.limits.disk_writes.add(max(size, LEAST_WRITE))
        path = self._files.path_of(partition.name, key)
        if replaces or path in self._undeleted:
            self._undeleted.discard(path)
            self._delete(_erasing(partition), path)
        self._writer.submit(
            partition,
            partial(self._write, path, key, value, write.pour),
            partial(self._written, partition, key, value, size),
            Space.TAKES,
        )
        if size >= LARGE_WRITE:
            self._writer.hurry()
        return True

    def remove(self, partition: Partition, key: bytes) -> None:
        if partition.order.holds(key):
            self.budget.remove(partition, key)
        elif not self.holds(partition, key):
            return
        self._discard(partition, key)

    async def settle(self, partition: Partition, key: bytes) -> bool:
        if self._writer.length_of(_erasing(partition)) >= MAX_REMEMBERED_KEYS:
            return False
        path = self._files.path_of(partition.name, key)
        job = partial(self._files.settle, path, keep=partition.order.holds(key))
        return await self._write_through(_erasing(partition), job)

    def read_note(self, name: str, *, expected: bool = False) -> bytes | None:
        path, content = self._folder.path / name, None
        with suppress(OSError):
            content = unseal(derive(self._folder.secret, b"note"), name.encode(), path.read_bytes())
        if content is None and expected and not self._folder.is_new:
            self.health.damaged += 1
            log.warning("a file is damaged or missing; what it covers is fetched again", file=name)
        return content

    async def write_note(self, name: str, content: bytes) -> bool:
        sealed = seal(derive(self._folder.secret, b"note"), name.encode(), content)
        return await self._write_through(
            name, partial(write_durably, self._folder.path / name, *sealed)
        )

    async def load_index(self) -> None:
        """Charge what is on disk to the partitions, least recently used first."""
        partitions = list(self.budget.partitions)
        owners = {tag_of(partition.name): place for place, partition in enumerate(partitions)}
        while True:
            try:
                listing: Listing = await self._reading.threads.run(
                    _UPKEEP, partial(self._files.scan, owners), None
                )
                break
            except OSError as error:
                self.health.failed(error)
                await self._clock.sleep(DISK_TIMEOUT)
        by_time = await self._reading.threads.run(_UPKEEP, partial(np.argsort, listing.times), None)
        lessons = await self._reading.threads.run(_UPKEEP, partial(self.read_note, _LESSONS), None)
        await unpack_lessons(lessons or b"", partitions)
        keys = memoryview(listing.keys)
        for start in range(0, len(by_time), BATCH):
            for row in by_time[start : start + BATCH].tolist():
                key = keys[row * KEY_SIZE : (row + 1) * KEY_SIZE].tobytes()
                partition = partitions[listing.owners[row]]
                if self.holds(partition, key):
                    self._restore(partition, key, listing.sizes[row])
            await asyncio.sleep(0)
        self._file_count = sum(len(partition.order) for partition in partitions)
        self._measure_room()
        await self._write_through(_MEASURING, lambda: None)  # nothing is stored until that is known
        self._removed_early = None
        self.budget.resize(())

    async def tend(self) -> None:
        """Record recency in the files' times, and try again to delete what would not go."""
        used, self._used_lately = list(self._used_lately.items()), {}
        for start in range(0, len(used), BATCH):
            batch = used[start : start + BATCH]
            paths = [self._files.path_of(partition.name, key) for key, partition in batch]
            now = int(self._clock.time() * 1e9)
            if not await self._write_through(_UPKEEP, partial(self._files.touch, paths, now)):
                break
        for _ in range(min(len(self._undeleted), BATCH)):
            self._delete(_UPKEEP, self._undeleted.pop())
        if not self.loading:
            self._measure_room()

    async def close(self) -> None:
        await self.tend()
        if not self.loading:
            await self._save_lessons()
        with suppress(TimeoutError):
            async with asyncio.timeout(DISK_TIMEOUT):
                while self._writer.backlog:
                    await self._writer.run(_UPKEEP, lambda: None, None)
        self._writer.stop()
        self._reading.threads.stop()
        self._folder.close()

    async def _save_lessons(self) -> None:
        if lessons := pack_lessons(self.budget.partitions):
            await self.write_note(_LESSONS, lessons)
        else:
            self._delete(_UPKEEP, str(self._folder.path / _LESSONS))

    def _accept(
        self,
        partition: Partition,
        key: bytes,
        content: bytes | None,
        unpack: Callable[[bytes], Loaded],
    ) -> Loaded | None:
        indexed = partition.order.holds(key)
        if content is None:
            if indexed:
                self.health.damaged += 1
                self.remove(partition, key)
            return None
        value = unpack(content)
        if indexed:
            self.hot.keep(key, cast(Value, value))
        return value

    def _restore(self, partition: Partition, key: bytes, size: int) -> None:
        self.budget.restore(partition, key, self._disk_use(size))

    def _plan_write(self, key: bytes, secret: bytes, value: Value) -> Write:
        content = packed(value)
        return Write(
            len(content) + SEAL_OVERHEAD, partial(self._files.seal_into, key, secret, content)
        )

    def _hold(self, key: bytes, value: Value) -> None:
        self.hot.keep(key, value)

    def _let_go(self, key: bytes, value: Value, *, is_on_disk: bool) -> None:
        """The value's write is over."""

    def _measure_room(self) -> None:
        # What lands before the writer measures makes the room seem less, never more.
        ours = Usage(self._file_count - len(self._unwritten), self.budget.used - self._queued_bytes)
        self._writer.submit(
            _MEASURING,
            partial(measure_free, self._folder.path),
            lambda free, _: self._room.learn(ours, free) if free else None,
            Space.TAKES,
        )

    def _make_room_on_disk(self, size: int) -> bool:
        for _ in range(MAX_EVICTIONS):
            # A few at a time where there are many, since finding a victim visits each partition.
            count = min(EVICTION_BATCH, 1 + self._file_count // 1000)
            if self._room.lacks_files(self._file_count + 1):
                self.budget.evict_from_largest(lambda partition: len(partition.order), count)
            elif self._room.lacks_bytes(self.budget.used + size):
                self.budget.evict_from_largest(lambda partition: partition.used, count)
            else:
                return True
        return False

    def _disk_use(self, file_size: int) -> int:
        return file_size + -file_size % self._folder.block_size + NAME_BYTES

    def _forget(self, key: bytes) -> None:
        self.hot.drop(key)
        self._unwritten.pop(key, None)
        if reads := self._reads.pop(key, None):
            reads.clear()

    def _discard(self, partition: Partition, key: bytes) -> None:
        if self._removed_early is not None:
            self._removed_early.add(key)
        self._file_count -= 1
        self._forget(key)
        self._delete(_erasing(partition), self._files.path_of(partition.name, key))

    def _write(self, path: str, key: bytes, value: Value, pour: Pour) -> bool:
        """On the writer's thread. A later deletion of this file may have gone ahead of it."""
        if is_wanted := self._unwritten.get(key) is value:
            self._files.write(path, pour)
        return is_wanted

    def _delete(self, lane: Hashable, path: str) -> None:
        delete, deleted = partial(self._files.delete, path), partial(self._deleted, path)
        self._writer.submit(lane, delete, deleted, Space.FREES)

    def _deleted(self, path: str, _: None, error: Exception | None) -> None:
        if error:
            self.health.failed(error)
            if len(self._undeleted) < MAX_REMEMBERED_KEYS:
                self._undeleted.add(path)

    def _written(
        self,
        partition: Partition,
        key: bytes,
        value: Value,
        size: int,
        is_written: bool | None,
        error: Exception | None,
    ) -> None:
        if is_written:
            partition.totals.written_bytes += size
        self._queued_bytes -= size
        partition.limits.disk_writes.add(-max(size, LEAST_WRITE))
        if error:
            self.health.failed(error)
        else:
            self.health.succeeded()
        if is_current := self._unwritten.get(key) is value:
            del self._unwritten[key]
            if error:
                self.remove(partition, key)
        self._let_go(key, value, is_on_disk=is_current and not error)
        if error:
            self._measure_room()  # another program may have filled the disk

    async def _write_through(self, lane: Hashable, job: Callable[[], None]) -> bool:
        try:
            await self._writer.run(lane, job, DISK_TIMEOUT)
        except OSError as error:
            self.health.failed(error)
            return False
        return True
