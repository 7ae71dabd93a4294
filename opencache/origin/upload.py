"""A client's body on its way to the origin."""

import asyncio
from typing import Protocol

from opencache.origin.connection import OriginConnection


class Body(Protocol):
    length: int | None

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""


class Upload:
    """It runs beside the response, which may begin before the body has ended."""

    def __init__(
        self, body: Body, connection: OriginConnection, deadline: asyncio.Timeout, patience: float
    ) -> None:
        # For the response's head. It runs only while the origin is the one that is slow.
        self.deadline: asyncio.Timeout | None = deadline
        self._patience = patience
        self._task = asyncio.create_task(self._send(body, connection))

    def stop(self) -> None:
        self._task.cancel()

    async def _send(self, body: Body, connection: OriginConnection) -> None:
        while True:
            self._set_deadline(None)
            chunk = await body.read()
            self._set_deadline(asyncio.get_running_loop().time() + self._patience)
            pieces = [chunk] if body.length else [b"%x\r\n" % len(chunk), chunk, b"\r\n"]
            if not (await connection.write(pieces) and chunk):
                return

    def _set_deadline(self, when: float | None) -> None:
        if self.deadline and not self.deadline.expired():
            self.deadline.reschedule(when)
