"""Numbers in shared memory. Each process writes its own column, so none needs a lock."""

import ctypes
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar, get_type_hints

import numpy as np

Cells = ctypes.Structure
Kind = TypeVar("Kind", bound=Cells)

_TYPES: dict[object, Any] = {int: ctypes.c_int64, float: ctypes.c_double}


def cells(kind: type[Kind]) -> type[Kind]:
    """Give a class its annotations as fields: int, float, or `Annotated[list[int], length]`."""
    kind._fields_ = [
        (name, _TYPES.get(hint) or ctypes.c_int64 * hint.__metadata__[0])
        for name, hint in get_type_hints(kind, include_extras=True).items()
    ]
    return kind


class Table(Generic[Kind]):
    def __init__(self, kind: type[Kind], memory: memoryview, width: int) -> None:
        self._kind = kind
        self._memory = memory
        self._width = width
        self._array = np.frombuffer(memory, np.dtype(kind)).reshape(-1, width)

    def cell(self, row: int, column: int = 0) -> Kind:
        place = (row * self._width + column) * ctypes.sizeof(self._kind)
        return self._kind.from_buffer(self._memory, place)

    def totals(self, rows: Sequence[int]) -> Sequence[Kind]:
        """Copies, each summed over the columns."""
        chosen, sums = self._array[list(rows)], np.zeros(len(rows), self._array.dtype)
        for name in chosen.dtype.names or ():
            sums[name] = chosen[name].sum(axis=1)
        return list((self._kind * len(rows)).from_buffer(sums.data))


class Seat(NamedTuple):
    """Where a process's strips lie among some 64-bit `numbers`."""

    numbers: memoryview
    start: int = 0
    column: int = 0
    width: int = 1

    @classmethod
    def apart(cls, strips: int) -> "Seat":
        """For strips that no other process sees."""
        return cls(memoryview(bytearray(8 * strips)).cast("q"))


class Strip:
    """One number for each process, side by side, for a total that is needed on every request."""

    __slots__ = ("_own", "end", "numbers", "start")

    def __init__(self, seat: Seat, place: int = 0) -> None:
        self.numbers = seat.numbers
        self.start = seat.start + place * seat.width
        self.end = self.start + seat.width
        self._own = self.start + seat.column

    def add(self, amount: int) -> None:
        """A negative amount gives back."""
        self.numbers[self._own] += amount

    def set(self, number: int) -> None:
        self.numbers[self._own] = number

    def total(self) -> int:
        return sum(self.numbers[self.start : self.end])

    def columns(self) -> list[int]:
        return self.numbers[self.start : self.end].tolist()
