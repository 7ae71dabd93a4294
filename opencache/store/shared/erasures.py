"""The latest keys that were purged, in a ring that the supervisor writes and every worker reads.

A worker reads on before each lookup, and so voids a fetch before anyone can join it. A purge
therefore waits for no worker, however busy or stuck.
"""

import mmap
import struct
from collections import OrderedDict

from opencache.collector import exempt

LENGTH = 65_536

# The key's two halves, its partition's row, and the record's number under all three. So a record
# that is half written, or from another lap, is never taken for the next.
_RECORD = struct.Struct("<4Q")
_KEY = struct.Struct("<2Q")
SIZE = LENGTH * _RECORD.size


class Overtaken(Exception):
    """More was erased than the ring holds. Any key may have been among it."""


class Erasures:
    def __init__(self, memory: mmap.mmap) -> None:
        # How many have been written, or read.
        self.count = 0
        self._memory = memory
        self._numbers: OrderedDict[bytes, int] = exempt(OrderedDict())

    def add(self, row: int, key: bytes) -> None:
        self.count = number = self.count + 1
        low, high = _KEY.unpack(key)
        place = number % LENGTH * _RECORD.size
        _RECORD.pack_into(self._memory, place, low, high, row, number ^ low ^ high ^ row)
        self._numbers[key] = number
        self._numbers.move_to_end(key)
        if len(self._numbers) > LENGTH:
            self._numbers.popitem(last=False)

    def may_be_after(self, key: bytes, count: int) -> bool:
        """Might the key be among those that a reader at this count has yet to see?"""
        return self._numbers.get(key, 0) > count or self.count - count > LENGTH

    def read_on(self) -> tuple[int, bytes] | None:
        """The next row and key. Raises Overtaken, and goes on from what the ring still has."""
        wanted = self.count + 1
        low, high, row, check = _RECORD.unpack_from(self._memory, wanted % LENGTH * _RECORD.size)
        ahead = (check ^ low ^ high ^ row) - wanted
        if not ahead:
            self.count = wanted
            return row, _KEY.pack(low, high)
        if 0 < ahead < 2**40 and not ahead % LENGTH:
            self.count += ahead
            raise Overtaken
        return None
