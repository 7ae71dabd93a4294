"""Keys whose last response could not be shared, so that nobody waits for the next."""

import mmap
import struct
from typing import Protocol

from cachetools import TTLCache

from opencache.clock import Clock
from opencache.rules.storable import NotStored

SECONDS = 30
KEYS_OF_A_PROVIDER = 10_000
KEYS_OF_ALL_WORKERS = 2**18

_REASONS = list(NotStored)
_MARK = struct.Struct("<16sdQ")
SHARED_SIZE = KEYS_OF_ALL_WORKERS * _MARK.size


class Uncacheable(Protocol):
    def get(self, key: bytes, /) -> NotStored | None: ...

    def __setitem__(self, key: bytes, why: NotStored, /) -> None: ...

    def pop(self, key: bytes, otherwise: None, /) -> object: ...


def own_marks(clock: Clock) -> Uncacheable:
    marks: TTLCache[bytes, NotStored] = TTLCache(KEYS_OF_A_PROVIDER, SECONDS, clock.monotonic)
    return marks


class SharedMarks:
    """Any worker writes here, and a key takes the place of another. A lost mark costs one wait."""

    def __init__(self, memory: mmap.mmap, clock: Clock) -> None:
        self._memory = memory
        self._clock = clock

    def get(self, key: bytes) -> NotStored | None:
        marked, expires, reason = _MARK.unpack_from(self._memory, _place_of(key))
        return _REASONS[reason] if marked == key and self._clock.monotonic() < expires else None

    def __setitem__(self, key: bytes, why: NotStored) -> None:
        expires = self._clock.monotonic() + SECONDS
        _MARK.pack_into(self._memory, _place_of(key), key, expires, _REASONS.index(why))

    def pop(self, key: bytes, otherwise: None) -> None:
        if self.get(key):
            _MARK.pack_into(self._memory, _place_of(key), b"", 0, 0)


def _place_of(key: bytes) -> int:
    return int.from_bytes(key[:4]) % KEYS_OF_ALL_WORKERS * _MARK.size
