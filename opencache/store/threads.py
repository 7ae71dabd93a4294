"""Threads that keep disk work off the event loop."""

import asyncio
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from enum import Enum, auto
from queue import SimpleQueue
from time import monotonic
from typing import Any, NamedTuple

from opencache.limits import Limit

Done = Callable[[Any, Exception | None], None]

# Nobody waits for a write or a deletion, and each wake of a thread costs switches and a cold cache.
CALL_BATCH, CALL_SECONDS = 64, 0.02
# A lone thread stays with one lane for so long, which lets several quick jobs pass together.
TURN_SECONDS = 0.002


class Space(Enum):
    """A job that takes space waits for all that free some, since the index counts on those."""

    FREES = auto()
    TAKES = auto()


class Job(NamedTuple):
    work: Callable[[], Any]
    done: Done
    space: Space | None


class Threads:
    """Lanes take turns. With one thread, a lane's jobs run in the order given.

    Unlike an executor, it wakes the loop once for a whole batch of results. Callers bound lanes.
    """

    def __init__(self, name: str, threads: int) -> None:
        self.backlog = 0
        self._loop = asyncio.get_running_loop()
        self._threads = threads
        self._lock = threading.Lock()
        self._lanes: OrderedDict[Hashable, deque[Job]] = OrderedDict()
        self._freeing = 0
        self._lane_in_turn: Hashable = None
        self._turn = TURN_SECONDS if threads == 1 else 0.0
        self._turn_ends = 0.0
        # True for each job that is in a lane, and then False for each thread.
        self._calls: SimpleQueue[bool] = SimpleQueue()
        self._uncalled = 0
        self._timer: asyncio.TimerHandle | None = None
        self._results: deque[tuple[Done, Any, Exception | None]] = deque()
        self._waking = False
        for _ in range(threads):
            # Daemons, so that a hung disk cannot keep the process from exiting.
            threading.Thread(target=self._work, name=name, daemon=True).start()

    def length_of(self, lane: Hashable) -> int:
        return len(self._lanes.get(lane, ()))

    def submit(
        self, lane: Hashable, work: Callable[[], Any], done: Done, space: Space | None = None
    ) -> None:
        """`done` is called on the loop, with the job's result or its error."""
        self.backlog += 1
        with self._lock:
            if (jobs := self._lanes.get(lane)) is None:
                jobs = self._lanes[lane] = deque()
            jobs.append(Job(work, done, space))
            if space is Space.FREES:
                self._freeing += 1
        self._uncalled += 1
        if space is None or self._uncalled >= CALL_BATCH:
            self.hurry()
        elif not self._timer:
            self._timer = self._loop.call_later(CALL_SECONDS, self._call_late)

    async def run(
        self,
        lane: Hashable,
        work: Callable[[], Any],
        timeout: float | None,
        limit: Limit | None = None,
    ) -> Any:
        """The job's result. Raises its error, or TimeoutError.

        The job counts under the limit until it has run, even if nobody waits for it any more.
        """
        future = self._loop.create_future()

        def done(result: Any, error: Exception | None) -> None:
            if not future.done():
                future.set_result((result, error))

        def ran(result: Any, error: Exception | None) -> None:
            if limit:
                limit.add(-1)
            done(result, error)

        if limit:
            limit.add(1)
        self.submit(lane, work, ran)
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
            self._calls.put(False)

    def hurry(self) -> None:
        """Start on the jobs that were waiting for more."""
        for _ in range(self._uncalled):
            self._calls.put(True)
        self._uncalled = 0

    def _call_late(self) -> None:
        self._timer = None
        self.hurry()

    def _work(self) -> None:
        while self._calls.get():
            self._perform(self._next_job())

    def _next_job(self) -> Job:
        with self._lock:
            if self._lane_in_turn in self._lanes and monotonic() >= self._turn_ends:
                self._lanes.move_to_end(self._lane_in_turn)
            lane, jobs = next(
                (lane, jobs)
                for lane, jobs in self._lanes.items()
                if not (self._freeing and jobs[0].space is Space.TAKES)
            )
            if (job := jobs.popleft()).space is Space.FREES:
                self._freeing -= 1
            if lane != self._lane_in_turn:
                self._lane_in_turn, self._turn_ends = lane, monotonic() + self._turn
            if not jobs:
                del self._lanes[lane]
            return job

    def _perform(self, job: Job) -> None:
        try:
            self._results.append((job.done, job.work(), None))
        except Exception as error:
            self._results.append((job.done, None, error.with_traceback(None)))
        is_more_to_come = job.space and not self._calls.empty() and len(self._results) < CALL_BATCH
        if not (self._waking or is_more_to_come):
            self._waking = True
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._waking = False
        for _ in range(len(self._results)):
            done, result, error = self._results.popleft()
            self.backlog -= 1
            done(result, error)
