"""All of the store that is in shared memory, as one process has it."""

from collections.abc import Callable
from ctypes import sizeof
from functools import cache
from typing import NamedTuple

from opencache.ipc import memory
from opencache.ipc.table import Cells, Table, cells
from opencache.store.partition import MAX_ROWS
from opencache.store.shared import directory, erasures
from opencache.store.shared.arenas import Arenas
from opencache.store.shared.directory import FOUND, VERSION_SIZE, Where

_UNINDEXED = FOUND.place(Where.ON_DISK)
_NOWHERE = Where.NOWHERE.value


@cells
class State(Cells):
    capacity: int
    used: int
    loading: int
    failing: int
    rests_until: float


@cells
class Space(Cells):
    """A partition's."""

    share: int
    ceiling: int
    used: int


class ShelfFiles(NamedTuple):
    directory: int
    erasures: int
    figures: int
    arenas: list[int]

    @classmethod
    def create(cls, width: int, create: Callable[[str, int], int]) -> "ShelfFiles":
        return cls(
            create("directory", directory.SIZE),
            create("erasures", erasures.SIZE),
            create("figures", sizeof(State) + MAX_ROWS * sizeof(Space)),
            [create("arena", 0) for _ in range(width)],
        )


class Shelf:
    def __init__(self, files: ShelfFiles) -> None:
        self.directory = directory.Directory(memory.view(files.directory))
        self.erasures = erasures.Erasures(memory.view(files.erasures))
        self.arenas = Arenas(files.arenas)
        figures = memoryview(memory.view(files.figures))
        self.state = State.from_buffer(figures)
        self.space_of = cache(Table(Space, figures[sizeof(State) :], 1).cell)

    def locate(self, key: bytes) -> bytes | None:
        """The key's place. While the index loads, any key may be on disk."""
        if place := self.directory.find(key):
            return None if place[-1] == _NOWHERE else place
        return _UNINDEXED if self.state.loading else None

    def version_of(self, key: bytes) -> bytes | None:
        return (place := self.locate(key)) and place[:VERSION_SIZE]
