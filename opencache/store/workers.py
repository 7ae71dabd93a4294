"""Threads that keep disk work off the event loop."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

Done = Callable[[Any, Exception | None], None]


class Workers:
    """Unlike an executor, it wakes the loop once for a whole batch of results.

    With one thread, jobs run in the order given. Callers bound `backlog`.
    """

    def __init__(self, name: str, threads: int) -> None:
        self.backlog = 0
        self._loop = asyncio.get_running_loop()
        self._threads = threads
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Done] | None] = SimpleQueue()
        self._results: deque[tuple[Done, Any, Exception | None]] = deque()
        self._waking = False
        for _ in range(threads):
            # Daemons, so that a hung disk cannot keep the process from exiting.
            threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, job: Callable[[], Any], done: Done) -> None:
        """`done` is called on the loop, with the job's result or its error."""
        self.backlog += 1
        self._jobs.put((job, done))

    async def run(self, job: Callable[[], Any], timeout: float | None) -> Any:
        """The job's result. Raises its error, or TimeoutError."""
        future = self._loop.create_future()

        def done(result: Any, error: Exception | None) -> None:
            if not future.done():
                future.set_result((result, error))

        self.submit(job, done)
        timer = self._loop.call_later(timeout, done, None, TimeoutError()) if timeout else None
        try:
            result, error = await future
        finally:
            if timer:
                timer.cancel()
        if error:
            raise error
        return result

    def stop(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        while item := self._jobs.get():
            self._perform(*item)
            del item  # an idle thread must not pin its last job's bytes

    def _perform(self, job: Callable[[], Any], done: Done) -> None:
        try:
            self._results.append((done, job(), None))
        except Exception as error:
            self._results.append((done, None, error.with_traceback(None)))
        if not self._waking:
            self._waking = True
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._waking = False
        for _ in range(len(self._results)):
            done, result, error = self._results.popleft()
            self.backlog -= 1
            done(result, error)
