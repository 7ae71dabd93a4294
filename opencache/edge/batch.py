"""Small reads and writes of all connections, held until the end of the loop's pass.

A system call runs so much of the kernel that it leaves the processor's caches cold for Python.
To receive all, then answer all, then send all is faster than to take each request in turn.
"""

import asyncio
from collections.abc import Callable

from opencache.logs import log_fault

Step = Callable[[], None]


class Batch:
    def __init__(self) -> None:
        self._inputs: list[Step] = []
        self._outputs: list[Step] = []
        self._call_soon = asyncio.get_running_loop().call_soon

    def add_input(self, take: Step) -> None:
        if not (self._inputs or self._outputs):
            self._call_soon(self._run)
        self._inputs.append(take)

    def add_output(self, flush: Step) -> None:
        if not (self._inputs or self._outputs):
            self._call_soon(self._run)
        self._outputs.append(flush)

    def _run(self) -> None:
        # What a step adds to the list that it is in, or to a later one, still runs in this batch.
        for steps in (self._inputs, self._outputs):
            for step in steps:
                try:
                    step()
                except Exception as error:
                    log_fault("connection", error)
        self._inputs.clear()
        self._outputs.clear()
