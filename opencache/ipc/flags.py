"""Names that each process says it is busy with, for the others to see without asking.

A name's digest picks a row, in which each process has a few places of its own. A process whose
places in a row are all taken leaves the name unsaid, so nothing but efficiency may rest on it.
"""

import hashlib
import mmap

import numpy as np

ROWS = 8192
PLACES = 8
DIGEST_SIZE = 8

_PART = PLACES * DIGEST_SIZE
_FREE = bytes(DIGEST_SIZE)


class Flags:
    def __init__(self, memory: mmap.mmap, column: int) -> None:
        self._memory = memory
        self._row_size = len(memory) // ROWS
        self._own = column * _PART
        self._places: dict[bytes, int] = {}

    @staticmethod
    def size_for(width: int) -> int:
        return ROWS * width * _PART

    def put_up(self, name: bytes) -> None:
        digest, row = self._find_row(name)
        start = row + self._own
        if (place := self._memory.find(_FREE, start, start + _PART)) >= 0:
            self._memory[place : place + DIGEST_SIZE] = digest
            self._places[name] = place

    def take_down(self, name: bytes) -> None:
        if (place := self._places.pop(name, None)) is not None:
            self._memory[place : place + DIGEST_SIZE] = _FREE

    def another_with(self, name: bytes) -> int | None:
        """The column of another process that has put the name up."""
        digest, row = self._find_row(name)
        place = self._memory.find(digest, row, end := row + self._row_size)
        if place == self._places.get(name):
            place = self._memory.find(digest, place + DIGEST_SIZE, end)
        return None if place < 0 else (place - row) // _PART

    def clear(self, column: int) -> None:
        """For a process that has ended."""
        np.frombuffer(self._memory, np.int64).reshape(ROWS, -1, PLACES)[:, column] = 0

    def _find_row(self, name: bytes) -> tuple[bytes, int]:
        # It ends in a byte that is not zero, so a run of zeros starts where a free place does.
        digest = hashlib.blake2s(name, digest_size=DIGEST_SIZE - 1).digest() + b"\1"
        return digest, (digest[0] << 8 | digest[1]) % ROWS * self._row_size
