"""Breaking the reference cycles that exceptions make. A frozen cycle is never freed."""

import asyncio
from typing import Any


def release_frames(error: BaseException | None) -> None:
    """A task or a connection keeps its error, whose traceback leads back to the keeper."""
    while error and error.__traceback__:
        error.__traceback__ = None
        if error.__cause__ is not error.__context__:
            release_frames(error.__cause__)
        error = error.__context__


def error_of(task: asyncio.Task[Any]) -> BaseException | None:
    """Of a task that has ended. Only this question makes it let go of its cancellation."""
    try:
        return task.exception()
    except asyncio.CancelledError:
        return None
