"""The memory and the doors that a supervisor makes for its workers."""

import os

from opencache.cache.uncacheable import SHARED_SIZE
from opencache.errors import UserError
from opencache.ipc import memory
from opencache.ipc.flags import Flags
from opencache.ipc.mesh import Mesh
from opencache.node.board import Board
from opencache.store.shared.shelf import Shelf, ShelfFiles


class SharedFiles:
    def __init__(self, workers: int) -> None:
        """Raises UserError."""
        width = workers + 1
        self._opened: list[int] = []
        self.inner_doors: list[int] = []
        self.outer_doors: list[int] = []
        try:
            self.shelf_files = ShelfFiles.create(width, self._create)
            self.board_file = self._create("board", Board.size_for(width))
            self.flags_file = self._create("flags", Flags.size_for(width))
            self.marks_file = self._create("marks", SHARED_SIZE)
            for _ in range(width):
                inner, outer = Mesh.make_door()
                self.inner_doors.append(inner)
                self.outer_doors.append(outer)
            self.shelf = Shelf(self.shelf_files)
            self.board = Board(width, 0, self.board_file)
            self._flags = Flags(memory.view(self.flags_file), 0)
        except OSError as error:
            self.close()
            raise UserError(
                f"the workers' shared memory cannot be made: {error.strerror}. "
                "Lift any limit on file size, open files or address space."
            ) from None

    def give_back_all(self, column: int) -> None:
        """What a process that has ended held."""
        self.board.give_back_all(column)
        self._flags.clear(column)
        self.shelf.arenas.drop_unreceived(column)

    def close(self) -> None:
        for opened in (self._opened, self.inner_doors, self.outer_doors):
            while opened:
                os.close(opened.pop())

    def _create(self, name: str, size: int) -> int:
        self._opened.append(memory.create(name, size))
        return self._opened[-1]
