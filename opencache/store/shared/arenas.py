"""Sealed values in shared memory. Each process appends to an arena of its own.

No offset is used twice. The supervisor gives each page back to the system with its last parcel.
"""

import mmap
import os
from collections.abc import Sequence

from opencache.collector import exempt
from opencache.ipc.memory import give_back
from opencache.store.shared.directory import Parcel

_PAGE = mmap.PAGESIZE


class Arenas:
    """The supervisor must `receive` each parcel in the order written, and `free` it once."""

    def __init__(self, descriptors: Sequence[int]) -> None:
        self.descriptors = descriptors
        # Where each arena's next parcel will start.
        self.ends = [0] * len(descriptors)
        # How many parcels start or end on a page. An arena's end counts as one, since its writer
        # may have gone on from there. In shards, so that no table takes long to rebuild.
        self._sharers: list[dict[int, int]] = [exempt({}) for _ in range(251)]

    def append(self, arena: int, parts: Sequence[bytes | memoryview]) -> Parcel:
        """Raises OSError."""
        parcel = Parcel(self.ends[arena], sum(map(len, parts)), arena)
        if os.pwritev(self.descriptors[arena], parts, parcel.offset) < parcel.size:
            raise OSError
        self.ends[arena] += parcel.size
        return parcel

    def read(self, parcel: Parcel) -> bytes:
        return os.pread(self.descriptors[parcel.arena], parcel.size, parcel.offset)

    def receive(self, parcel: Parcel) -> None:
        first, last = _pages_of(parcel)
        for page in (first, last, last):
            self._count(parcel.arena, page, 1)
        before, self.ends[parcel.arena] = self.ends[parcel.arena], parcel.offset + parcel.size
        if before and not self._count(parcel.arena, page := (before - 1) // _PAGE, -1):
            give_back(self.descriptors[parcel.arena], page * _PAGE, _PAGE)

    def free(self, parcel: Parcel) -> None:
        first, last = _pages_of(parcel)
        self._count(parcel.arena, first, -1)
        end = last if self._count(parcel.arena, last, -1) else last + 1
        start = first + 1 if self._count(parcel.arena, first, 0) else first
        if start < end:
            give_back(self.descriptors[parcel.arena], start * _PAGE, (end - start) * _PAGE)

    def drop_unreceived(self, arena: int) -> None:
        """For a process that has ended."""
        os.ftruncate(self.descriptors[arena], self.ends[arena])

    def _count(self, arena: int, page: int, change: int) -> int:
        number = page * len(self.ends) + arena
        shard = self._sharers[number % len(self._sharers)]
        if count := shard.pop(number, 0) + change:
            shard[number] = count
        return count


def _pages_of(parcel: Parcel) -> tuple[int, int]:
    return parcel.offset // _PAGE, (parcel.offset + parcel.size - 1) // _PAGE
