"""Those who serve a node's clients: one worker in the node's own process, or a supervisor's."""

import asyncio
from collections.abc import Awaitable

from opencache.cache.bans import BanBook
from opencache.clock import Clock
from opencache.node.board import Board
from opencache.node.listeners import Listeners
from opencache.node.partitions import Partitions
from opencache.node.setup import Setup
from opencache.node.worker import Identity, Worker
from opencache.store.disk import DiskStore
from opencache.store.folder import Folder
from opencache.store.memory import Store
from opencache.store.partition import Eviction


class Crew:
    """The methods here are those of a crew with nobody else to tell."""

    board: Board
    store: Store
    partitions: Partitions
    # The one in the node's process, through which the providers' API acts.
    worker: Worker

    def __init__(self, listeners: Listeners) -> None:
        # Held over a whole reload.
        self.changing = asyncio.Lock()
        self._listeners = listeners

    async def start(self) -> None:
        """Take connections. Call `commit` first. Raises UserError."""
        for kind, listener in self._listeners.of_worker(0):
            self.worker.listen(kind, listener)

    async def prepare(self, setup: Setup) -> None:
        """Raises UserError if any worker could not take these settings. None changes yet."""

    def commit(self, setup: Setup, bans: BanBook) -> Awaitable[object]:
        """They are in force in this process on return, and in all once that has been awaited."""
        self.worker.apply(setup, bans.of)
        return asyncio.gather()

    async def spread_bans(self, provider: str, packed: bytes) -> None:
        """Put a provider's purge patterns in force in the other processes."""

    async def drain(self) -> None:
        await self.worker.drain()

    async def stop(self) -> None:
        await self.worker.stop()

    def close(self) -> None:
        """After the store has closed."""


class Lone(Crew):
    def __init__(
        self,
        folder: Folder | None,
        eviction: Eviction,
        identity: Identity,
        listeners: Listeners,
        clock: Clock,
    ) -> None:
        super().__init__(listeners)
        self.board = Board()
        self.store = DiskStore(folder, clock) if folder else Store()
        self.partitions = Partitions(self.store, self.board, eviction)
        self.worker = Worker(self.store, self.partitions, self.board, identity, clock)
