"""The supervisor's store. Its values are parcels, which it cannot open."""

import os
from functools import partial
from typing import Any, NamedTuple

from opencache.clock import Clock
from opencache.store.disk import DiskStore, Write
from opencache.store.folder import Folder
from opencache.store.hot import BOOKKEEPING
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.store.shared.directory import FOUND, Parcel, Where
from opencache.store.shared.shelf import Shelf


class Consignment(NamedTuple):
    parcel: Parcel
    # What a node of one process would be charged to hold the value in memory.
    charge: int

    def weight(self) -> int:
        return self.charge - BOOKKEEPING


class SharedStore(Store):
    """Once `put` has kept a consignment, the store frees its parcel."""

    shelf: Shelf
    by_row: dict[int, Partition]

    def put(
        self, partition: Partition, key: bytes, secret: bytes, value: Any, requests: int
    ) -> bool:
        is_kept = super().put(partition, key, secret, value, requests)
        self._post_use(partition)
        return is_kept

    def _on_resize(self) -> None:
        self.by_row = {partition.row: partition for partition in self.budget.partitions}
        for partition in self.budget.partitions:
            space = self.shelf.space_of(partition.row)
            space.share, space.ceiling = partition.share, partition.ceiling
            self._post_use(partition)
        self.shelf.state.capacity, self.shelf.state.loading = self.budget.capacity, self.loading

    def _post_use(self, partition: Partition) -> None:
        self.shelf.space_of(partition.row).used = partition.used
        self.shelf.state.used = self.budget.used


class SharedMemory(SharedStore):
    def __init__(self, shelf: Shelf) -> None:
        super().__init__()
        self.shelf = shelf

    def _hold(self, key: bytes, value: Any) -> None:
        before = self.shelf.directory.find(key)
        self.shelf.directory.put(key, value.parcel.place(Where.IN_ARENA))
        if before:
            self.shelf.arenas.free(Parcel.at(before))

    def _discard(self, partition: Partition, key: bytes) -> None:
        place = self.shelf.directory.find(key)
        assert place
        self.shelf.directory.remove(key)
        self.shelf.arenas.free(Parcel.at(place))
        self._post_use(partition)


class SharedDisk(SharedStore, DiskStore):
    def __init__(self, folder: Folder, clock: Clock, shelf: Shelf) -> None:
        super().__init__(folder, clock)
        self.shelf = shelf
        self.health.on_change = self._post_health

    async def load_index(self) -> None:
        removed_early = self._removed_early
        await super().load_index()
        for key in removed_early or ():
            self.shelf.directory.remove(key)

    def _post_health(self) -> None:
        state = self.shelf.state
        state.failing, state.rests_until = self.health.failing, self.health.rests_until

    def _restore(self, partition: Partition, key: bytes, size: int) -> None:
        super()._restore(partition, key, size)
        self.shelf.directory.put(key, FOUND.place(Where.ON_DISK))

    def _plan_write(self, key: bytes, secret: bytes, value: Any) -> Write:
        parcel = value.parcel
        return Write(
            parcel.size, partial(_copy, self.shelf.arenas.descriptors[parcel.arena], parcel)
        )

    def _hold(self, key: bytes, value: Any) -> None:
        self.shelf.directory.put(key, value.parcel.place(Where.IN_ARENA))

    def _let_go(self, key: bytes, value: Any, *, is_on_disk: bool) -> None:
        if is_on_disk:
            self.shelf.directory.put(key, value.parcel.place(Where.ON_DISK))
        self.shelf.arenas.free(value.parcel)

    def _discard(self, partition: Partition, key: bytes) -> None:
        if self.loading:
            self.shelf.directory.put(key, FOUND.place(Where.NOWHERE))
        else:
            self.shelf.directory.remove(key)
        super()._discard(partition, key)
        self._post_use(partition)


def _copy(arena: int, parcel: Parcel, file: int) -> None:
    position, end = parcel.offset, parcel.offset + parcel.size
    while position < end and (copied := os.sendfile(file, arena, position, end - position)):
        position += copied
