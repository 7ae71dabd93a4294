"""The store as a worker has it: read from the shelf and the disk, and changed through a clerk."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, cast

from cachetools import FIFOCache

from opencache.clock import Clock
from opencache.ipc.channel import Channel, Unreachable
from opencache.store.files import SCRATCH_SIZE, Files
from opencache.store.hot import HotSet, Value, packed, weigh
from opencache.store.memory import ANY_VERSION, Loaded, Saved, Store
from opencache.store.partition import Partition
from opencache.store.reading import Reading, divide_the_disk, is_the_disks_fault
from opencache.store.sealing import seal, unseal
from opencache.store.shared.clerk import Clerk, Note
from opencache.store.shared.directory import VERSION_SIZE, Parcel, Where
from opencache.store.shared.erasures import Overtaken
from opencache.store.shared.shelf import Shelf

# Uses, and whatever else needs no answer, wait so long for others to go with them.
NOTE_SECONDS = 0.1
# So many keys are remembered that may not be in the directory yet.
RECENT_PUTS = 4096
# Of the hot set, in keys.
SWEPT_AT_ONCE, LEAST_SHARD_COST = 200, 20

_ON_DISK = Where.ON_DISK.value


class Copy(NamedTuple):
    value: Any
    version: bytes

    def weight(self) -> int:
        return weigh(self.value)

    def parts(self) -> list[object]:
        return [self] if isinstance(self.value, bytes) else [self, *self.value.parts()]


class RemoteStore(Store):
    """Its budget and partitions hold no entries, only the figures last read from the shelf."""

    def __init__(
        self,
        channel: Channel,
        shelf: Shelf,
        arena: int,
        clock: Clock,
        *,
        folder: Path | None,
        skips: bool,
    ) -> None:
        super().__init__()
        self.hot = HotSet()
        self._channel = channel
        self._shelf = shelf
        self._locate = shelf.locate
        self._arena = arena
        self._clock = clock
        self._disk = Reading(Files(folder)) if folder else None
        self._skips = skips
        self._scratch = memoryview(bytearray(SCRATCH_SIZE))
        self._by_row: dict[int, Partition] = {}
        self._shards_to_sweep = cycle(self.hot.shards)
        self._sweep_credit = 0
        self._put_lately: FIFOCache[bytes, None] = FIFOCache(RECENT_PUTS)
        self._touched_rows: list[int] = []
        self._touched: list[bytes] = []
        self._notes: list[Note] = []
        self._reporting: asyncio.Handle | None = None

    def serve(self, partitions: Sequence[Partition]) -> None:
        self._by_row = {partition.row: partition for partition in partitions}
        divide_the_disk(partitions)

    def limit_hot_set(self, size: int) -> None:
        self.hot.limit = size

    def tidy(self) -> None:
        """It also drops a few copies of what has been evicted or replaced."""
        self.catch_up()
        self.hot.trim(SWEPT_AT_ONCE)
        self._sweep_credit = min(self._sweep_credit, 0) + SWEPT_AT_ONCE
        while self._sweep_credit > 0:
            shard = next(self._shards_to_sweep)
            self._sweep_credit -= len(shard) + LEAST_SHARD_COST
            for key in [key for key in shard if self.version_of(key) != shard[key].version]:
                self.hot.drop(key)

    def close(self) -> None:
        self._report()
        if self._disk:
            self._disk.threads.stop()

    # Room

    @property
    def loading(self) -> bool:
        return bool(self._shelf.state.loading)

    def accepts(self, partition: Partition) -> bool:
        state = self._shelf.state
        if self._channel.is_silent or state.loading:
            return False
        is_resting = state.failing and self._clock.monotonic() < state.rests_until
        return not self._disk or (not is_resting and partition.limits.disk_writes.admits())

    def may_rewrite(self, partition: Partition) -> bool:
        return not self._shelf.state.failing and self.accepts(partition)

    def could_hold(self, partition: Partition, size: int) -> bool:
        self._read_figures(partition)
        return super().could_hold(partition, size)

    def free_for(self, partition: Partition) -> int:
        self._read_figures(partition)
        return super().free_for(partition)

    async def may_skip(self, partition: Partition, key: bytes, size: int) -> bool:
        if self._skips:
            self._report()
            with suppress(Unreachable):
                return await self._channel.call(Clerk.may_skip, partition.row, key, size)
        return False

    # Reading

    def holds(self, partition: Partition, key: bytes) -> bool:
        return self._locate(key) is not None

    def version_of(self, key: bytes) -> bytes | None:
        return self._shelf.version_of(key)

    def peek(self, key: bytes) -> Any:
        if (copy := self.hot.get(key)) is None:
            return None
        if (place := self._locate(key)) and place.startswith(copy.version):
            return copy.value
        self.hot.drop(key)
        return None

    def load_at_once(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        if not (place := self._locate(key)):
            return None
        if place[-1] == _ON_DISK and self._disk:
            content = self._disk.at_once(partition, key, secret)
        else:
            content = unseal(secret, key, self._shelf.arenas.read(Parcel.at(place)))
        return self._accept(key, place, unpack(content)) if content else None

    async def load(
        self, partition: Partition, key: bytes, secret: bytes, unpack: Callable[[bytes], Loaded]
    ) -> Loaded | None:
        while place := self._locate(key):
            if value := self.peek(key) or self.load_at_once(partition, key, secret, unpack):
                return cast(Loaded, value)
            content = None
            if place[-1] == _ON_DISK and self._disk:
                if not partition.limits.disk_reads.admits():
                    return None
                try:
                    content = await self._disk.in_turn(partition, key, secret)
                except OSError as error:
                    if is_the_disks_fault(error):
                        self._channel.tell(Clerk.note_failure, error.errno)
                    return None
            if self._locate(key) == place:
                if content:
                    return self._accept(key, place, unpack(content))
                if not self.loading:
                    with suppress(Unreachable):
                        await self._channel.call(Clerk.note_damage, partition.row, key, place)
                break
        return None

    # Changing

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
        channel, row = self._channel, partition.row
        self._report()
        if value is not None and (parcel := self._seal(partition, key, secret, value)):
            self._put_lately[key] = None
            terms = weigh(value), requests, expected, part_of or key, self._shelf.erasures.count
            answer = channel.call(Clerk.put, row, key, tuple(parcel), *terms)
        else:
            answer = channel.call(Clerk.remove, row, key, expected)
        if erases:
            channel.tell(Clerk.announce_erasure, row, key)
        try:
            return Saved(await _to_its_end(answer))
        except Unreachable:
            return Saved.UNKNOWN
        finally:
            self.catch_up()

    def catch_up(self) -> None:
        while True:
            try:
                if not (erased := self._shelf.erasures.read_on()):
                    return
            except Overtaken:
                for each in self._by_row.values():
                    each.on_erase(None)
                continue
            row, key = erased
            self.hot.drop(key)
            if partition := self._by_row.get(row):
                partition.on_erase(key)

    async def settle(self, partition: Partition, key: bytes) -> bool:
        self._report()
        try:
            return await self._channel.call(Clerk.settle, partition.row, key)
        except Unreachable:
            return False

    def begin_map(self, partition: Partition, name: bytes) -> None:
        self._note(Store.begin_map, partition, name)

    def mark(self, partition: Partition, name: bytes, bit: int) -> None:
        self._note(Store.mark, partition, name, bit)

    async def take_map(self, partition: Partition, name: bytes) -> int:
        self._report()
        try:
            return await self._channel.call(Clerk.take_map, partition.row, name)
        except Unreachable:
            return -1

    def touch(self, partition: Partition, key: bytes) -> None:
        self._touched_rows.append(partition.row)
        self._touched.append(key)
        if not self._reporting:
            self._report_soon()

    def remove(self, partition: Partition, key: bytes) -> None:
        if self._locate(key) or key in self._put_lately:
            self.hot.drop(key)
            self._note(Store.remove, partition, key)

    def outlast(self, partition: Partition, key: bytes, other: bytes) -> None:
        self._note(Store.outlast, partition, key, other)

    def vouch_for(self, partition: Partition, key: bytes) -> None:
        self._note(Store.vouch_for, partition, key)

    def note_refused(self, partition: Partition, key: bytes, size: int, requests: int) -> None:
        self._note(Store.note_refused, partition, key, size, requests)

    def note_skipped(self, partition: Partition, key: bytes, size: int, requests: int) -> None:
        self._note(Store.note_skipped, partition, key, size, requests)
        self._report()  # its second request may come to another worker at any moment

    def _accept(self, key: bytes, place: bytes, value: Loaded) -> Loaded:
        """A file may be newer than the place that led to it. The copy is then never used."""
        if self.hot.limit:
            self.hot.keep(key, Copy(value, place[:VERSION_SIZE]))
        return value

    def _seal(self, partition: Partition, key: bytes, secret: bytes, value: Value) -> Parcel | None:
        # A provider that was removed hears of no erasure, so it may store no more.
        if self._by_row.get(partition.row) is partition and not self._channel.is_silent:
            with suppress(OSError):
                sealed = seal(secret, key, packed(value), self._scratch)
                return self._shelf.arenas.append(self._arena, sealed)
        return None

    def _read_figures(self, partition: Partition) -> None:
        state, space = self._shelf.state, self._shelf.space_of(partition.row)
        self.budget.capacity, self.budget.used = state.capacity, state.used
        partition.share, partition.ceiling, partition.used = space.share, space.ceiling, space.used

    def _note(self, method: Callable[..., None], partition: Partition, *arguments: object) -> None:
        self._notes.append((method.__name__, partition.row, arguments))
        if not self._reporting:
            self._report_soon()

    def _report_soon(self) -> None:
        self._reporting = asyncio.get_running_loop().call_later(NOTE_SECONDS, self._report)

    def _report(self) -> None:
        if self._reporting:
            self._reporting.cancel()
            self._channel.tell(Clerk.take_notes, self._touched_rows, self._touched, self._notes)
            self._reporting, self._touched_rows, self._touched, self._notes = None, [], [], []


async def _to_its_end(answer: "asyncio.Future[int]") -> int:
    """A cancellation takes effect at the caller's next wait, so that it can tidy up first."""
    try:
        return await asyncio.shield(answer)
    except asyncio.CancelledError:
        task = asyncio.current_task()
        assert task
        task.uncancel()
        try:
            return await answer
        finally:
            task.cancel()
