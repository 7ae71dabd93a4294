"""What a worker may ask of the supervisor's store. A partition is named by its row."""

from typing import Any

from opencache.store.disk import DiskStore
from opencache.store.memory import ANY_VERSION, Saved
from opencache.store.shared.directory import Parcel
from opencache.store.shared.stores import Consignment, SharedStore

# A method of the store that gives no answer, a row, and its other arguments.
Note = tuple[str, int, tuple[Any, ...]]

_NO_SECRET = b""


class Clerk:
    def __init__(self, store: SharedStore) -> None:
        self._store = store
        self._shelf = store.shelf

    def put(
        self,
        row: int,
        key: bytes,
        sealed: tuple[int, ...],
        charge: int,
        requests: int,
        expected: bytes | None,
        whole: bytes,
        erasures_seen: int,
    ) -> int:
        store, shelf, parcel = self._store, self._shelf, Parcel(*sealed)
        shelf.arenas.receive(parcel)
        if not self._is_at(key, expected) or shelf.erasures.may_be_after(whole, erasures_seen):
            saved = Saved.CHANGED
        elif (partition := store.by_row.get(row)) and store.put(
            partition, key, _NO_SECRET, Consignment(parcel, charge), requests
        ):
            return Saved.KEPT.value
        else:
            saved = Saved.GONE
        shelf.arenas.free(parcel)
        return saved.value

    def remove(self, row: int, key: bytes, expected: bytes | None) -> int:
        if not self._is_at(key, expected):
            return Saved.CHANGED.value
        if partition := self._store.by_row.get(row):
            self._store.remove(partition, key)
        return Saved.GONE.value

    def announce_erasure(self, row: int, key: bytes) -> None:
        self._shelf.erasures.add(row, key)

    async def may_skip(self, row: int, key: bytes, size: int) -> bool:
        partition = self._store.by_row.get(row)
        return partition is not None and await self._store.may_skip(partition, key, size)

    async def take_map(self, row: int, name: bytes) -> int:
        partition = self._store.by_row.get(row)
        return await self._store.take_map(partition, name) if partition else 0

    async def settle(self, row: int, key: bytes) -> bool:
        partition = self._store.by_row.get(row)
        return partition is None or await self._store.settle(partition, key)

    def take_notes(self, rows: list[int], touched: list[bytes], notes: list[Note]) -> None:
        store, by_row = self._store, self._store.by_row
        for row, key in zip(rows, touched, strict=True):
            if row in by_row:
                store.touch(by_row[row], key)
        for method, row, arguments in notes:
            if row in by_row:
                getattr(store, method)(by_row[row], *arguments)

    def note_damage(self, row: int, key: bytes, place: bytes) -> None:
        if self._shelf.directory.find(key) == place and row in self._store.by_row:
            if isinstance(self._store, DiskStore):
                self._store.health.damaged += 1
            self._store.remove(self._store.by_row[row], key)

    def note_failure(self, number: int | None) -> None:
        if isinstance(self._store, DiskStore):
            self._store.health.failed(OSError(number, "") if number else TimeoutError())

    def _is_at(self, key: bytes, expected: bytes | None) -> bool:
        return expected in (ANY_VERSION, self._shelf.version_of(key))
