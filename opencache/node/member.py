"""A worker among several, as its supervisor directs it over their channel."""

import asyncio
import os
import socket
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

from opencache import __version__
from opencache.cache.bans import Bans
from opencache.cache.uncacheable import SharedMarks
from opencache.clock import Clock
from opencache.errors import UserError
from opencache.fill.claims import Peers
from opencache.fill.mirror import Host
from opencache.ipc import memory
from opencache.ipc.channel import Channel
from opencache.ipc.flags import Flags
from opencache.ipc.mesh import Mesh
from opencache.node.board import Board
from opencache.node.partitions import Partitions
from opencache.node.setup import Setup
from opencache.node.snapshot import Snapshot
from opencache.node.worker import Identity, Worker
from opencache.store.shared.remote import RemoteStore
from opencache.store.shared.shelf import Shelf, ShelfFiles


class Briefing(NamedTuple):
    """What all of a node's processes have alike. A descriptor has the same number in each."""

    identity: Identity
    folder: Path | None
    skips_first_requests: bool
    shelf: ShelfFiles
    board: int
    flags: int
    marks: int
    # The outer side of each process's door.
    doors: list[int]

    def descriptors(self) -> list[int]:
        return [
            *self.shelf[:-1],
            *self.shelf.arenas,
            self.board,
            self.flags,
            self.marks,
            *self.doors,
        ]


class Seating(NamedTuple):
    """What is one process's own, and where its forerunner left off."""

    column: int
    door: int
    listeners: list[tuple[str, int]]
    arena_end: int
    erasures: int
    steady_offset: float


class Member:
    def __init__(
        self, connection: socket.socket, clock: Clock, *, owns_descriptors: bool = False
    ) -> None:
        """It does not own those that it is told of if it is in the supervisor's process."""
        self._owns_descriptors = owns_descriptors
        self.has_ended = asyncio.Event()
        self.channel = Channel(connection, self, self.has_ended.set)
        self._clock = clock
        self._bans: dict[str, Bans] = {}

    def version(self) -> str:
        """The program on disk may have been upgraded since the supervisor started."""
        return __version__

    def join(self, briefing: Briefing, seating: Seating) -> None:
        column, clock = seating.column, self._clock
        clock.steady_offset = seating.steady_offset
        shelf = Shelf(briefing.shelf)
        shelf.arenas.ends[column], shelf.erasures.count = seating.arena_end, seating.erasures
        self._store = store = RemoteStore(
            self.channel, shelf, column, clock,
            folder=briefing.folder, skips=briefing.skips_first_requests,
        )  # fmt: skip
        self.board = board = Board(len(briefing.doors), column, briefing.board)
        self._mesh = Mesh(seating.door, briefing.doors, lambda: Host(peers, store))
        flags = Flags(memory.view(briefing.flags, is_dense=True), column)
        marks = SharedMarks(memory.view(briefing.marks, is_dense=True), clock)
        peers = Peers(flags, marks, column, self._mesh.channel_to)
        partitions = Partitions(store, board, "lru")
        self.worker = Worker(store, partitions, board, briefing.identity, clock, peers)
        self._listeners = list(seating.listeners)

    async def prepare(self, snapshot: Snapshot) -> str | None:
        """Gives the cause if these settings could not be put in force here."""
        try:
            self._prepared = await asyncio.to_thread(Setup, snapshot, self._clock.time())
        except UserError as error:
            return str(error)
        return None

    def commit(self, rows: dict[Hashable, int], bans: dict[str, bytes]) -> None:
        self.board.rows = rows
        for name, packed in bans.items():
            self.learn_bans(name, packed)
        self.worker.apply(self._prepared, self._bans.__getitem__)
        while self._listeners:
            kind, descriptor = self._listeners.pop()
            listener = socket.socket(
                fileno=descriptor if self._owns_descriptors else os.dup(descriptor)
            )
            listener.setblocking(False)
            self.worker.listen(kind, listener)

    def learn_bans(self, provider: str, packed: bytes) -> None:
        self._bans.setdefault(provider, Bans(0)).unpack(packed)

    async def stay(self) -> None:
        """The call that lets the supervisor see this process fall silent."""
        await self.has_ended.wait()

    async def drain(self) -> None:
        await self.worker.drain()

    async def stop(self) -> None:
        await self.worker.stop()
        self._mesh.close()
        self._store.close()
