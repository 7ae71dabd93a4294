"""Evicting what a resize has left over a limit, a batch at a time."""

import asyncio

from opencache.store.memory import Store
from opencache.tasks import Tasks

BATCH = 500


class Trimmer:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        # While it is, the store neither grows past its limits nor shrinks to them.
        self.is_paused = False
        self._store = store
        self._tasks = tasks
        self._task: asyncio.Task[None] | None = None

    async def trim(self) -> None:
        while not self.is_paused and self._store.trim(BATCH):
            # Each eviction may queue work for the disk.
            await (asyncio.sleep(0) if self._store.keeps_up else asyncio.sleep(0.01))

    def start(self) -> None:
        if not self._task or self._task.done():
            self._task = self._tasks.start(self.trim())
