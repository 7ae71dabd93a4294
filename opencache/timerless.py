"""The event loop as aiofastnet is given it.

A TLS transport that is aborted in its handshake or its shutdown leaves that stage's timer
running, which keeps all of its buffers. Our own deadlines cover both stages, so it gets no timers.
"""

import asyncio
from typing import Any, cast


class _WithoutTimers:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(self._loop, name))
        return found

    def call_later(self, *_: object) -> None:
        return None


def timerless_loop() -> asyncio.AbstractEventLoop:
    return cast(asyncio.AbstractEventLoop, _WithoutTimers())
