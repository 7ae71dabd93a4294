"""Work that outlives the request or call that began it."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from opencache.logs import log_fault

Result = TypeVar("Result")


class Tasks:
    """Keeps its tasks alive, logs their faults, and ends them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    async def cancel(self) -> None:
        while running := list(self._running):
            for task in running:
                task.cancel()
            await asyncio.wait(running)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log_fault("background", error)
