"""Work that outlives the request or call that began it."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from opencache.logs import log_fault

Result = TypeVar("Result")


class Tasks:
    """Keeps its tasks alive, logs their faults, and ends them together."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], Callable[[], None] | None] = {}

    def start(
        self, work: Coroutine[Any, Any, Result], on_end: Callable[[], None] | None = None
    ) -> asyncio.Task[Result]:
        """`on_end` is called however the task ends, even if it is cancelled before it begins."""
        task = asyncio.create_task(work)
        self._running[task] = on_end
        task.add_done_callback(self._ended)
        return task

    async def cancel(self) -> None:
        while running := list(self._running):
            for task in running:
                task.cancel()
            await asyncio.wait(running)

    def abandon(self) -> None:
        """As `cancel`, without waiting for them to end."""
        for task in self._running:
            task.cancel()

    def _ended(self, task: asyncio.Task[Any]) -> None:
        if on_end := self._running.pop(task):
            on_end()
        if not task.cancelled() and (error := task.exception()):
            log_fault("background", error)
