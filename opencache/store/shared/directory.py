"""A hash table in shared memory, from each key that is held to its place. One process writes it.

It is many shards of buckets. Each shard has room set aside, and doubles there when a bucket fills.
An entry that is read while it changes leads to bytes that fail their tag.
"""

import mmap
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from opencache.store.memory import KEY_SIZE

SHARDS = 256
ENTRY_SIZE = 32
BUCKET_SIZE = 24 * ENTRY_SIZE
MAX_DOUBLINGS = 17
# Of a place, the part that says which value it is. It stays when the value moves to the disk.
VERSION_SIZE = 14

_SHARD_SIZE = BUCKET_SIZE << MAX_DOUBLINGS
# After the shards, one byte for each: how often it has doubled.
_DOUBLINGS = SHARDS * _SHARD_SIZE
SIZE = _DOUBLINGS + SHARDS
# An entry's last byte is never zero, so a run of zeros starts where a free entry does.
_FREE = bytes(ENTRY_SIZE)
_PLACE = struct.Struct("<QIHxB")


class Where(IntEnum):
    IN_ARENA = 1
    ON_DISK = 2
    # Removed while the index was loading, when a key with no entry may be on disk.
    NOWHERE = 3


class Parcel(NamedTuple):
    """Sealed bytes in an arena. No two parcels are ever alike, so each is also a version."""

    offset: int
    size: int
    arena: int

    def place(self, where: Where) -> bytes:
        return _PLACE.pack(*self, where)

    @classmethod
    def at(cls, place: bytes) -> "Parcel":
        return cls(*_PLACE.unpack(place)[:3])


# The version of what was on disk when the node started.
FOUND = Parcel(0, 0, 0)


class Directory:
    """A key's first half is the same in all of a slice's versions, so its second is the hash."""

    def __init__(self, memory: mmap.mmap) -> None:
        self._memory = memory

    def find(self, key: bytes) -> bytes | None:
        memory, shard, number = self._memory, key[15], key[12] << 16 | key[13] << 8 | key[14]
        while True:
            doublings = memory[_DOUBLINGS + shard]
            start = shard * _SHARD_SIZE + (number & (1 << doublings) - 1) * BUCKET_SIZE
            if (found := memory.find(key, start, start + BUCKET_SIZE)) >= 0:
                entry = memory[found : found + ENTRY_SIZE]
                if entry.startswith(key):
                    return entry[KEY_SIZE:]
            elif doublings == memory[_DOUBLINGS + shard]:
                return None

    def put(self, key: bytes, place: bytes) -> None:
        memory = self._memory
        while (found := self._search(key, key)) < 0 and (found := self._search(key, _FREE)) < 0:
            self._double(key[15])
        memory[found + KEY_SIZE : found + ENTRY_SIZE] = place
        memory[found : found + KEY_SIZE] = key

    def remove(self, key: bytes) -> None:
        if (found := self._search(key, key)) >= 0:
            self._memory[found : found + ENTRY_SIZE] = _FREE

    def _search(self, key: bytes, wanted: bytes) -> int:
        shard, number = key[15], int.from_bytes(key[12:15])
        bucket = number & (1 << self._memory[_DOUBLINGS + shard]) - 1
        start = shard * _SHARD_SIZE + bucket * BUCKET_SIZE
        return self._memory.find(wanted, start, start + BUCKET_SIZE)

    def _double(self, shard: int) -> None:
        """Entries are copied, announced and only then cleared, so a reader never misses one."""
        doublings = self._memory[_DOUBLINGS + shard]
        if doublings == MAX_DOUBLINGS:
            raise MemoryError
        halves = np.frombuffer(
            self._memory, np.uint8, 2 * BUCKET_SIZE << doublings, shard * _SHARD_SIZE
        )
        lower, upper = halves.reshape(2, -1, ENTRY_SIZE)
        moves = lower[:, 14 - doublings // 8] >> doublings % 8 & 1 == 1
        upper[moves] = lower[moves]
        self._memory[_DOUBLINGS + shard] = doublings + 1
        lower[moves] = 0
