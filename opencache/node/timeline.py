"""Carrying the steady clock over a restart, so that stored responses keep their ages."""

import json
from contextlib import suppress
from pathlib import Path

from opencache.clock import Clock
from opencache.store.memory import Store

_NOTE = "clock"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Timeline:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._boot = None
        with suppress(OSError):
            self._boot = _BOOT_ID.read_text()

    async def resume(self) -> None:
        clock = self._clock
        if packed := self._store.read_note(_NOTE):
            saved = json.loads(packed)
            passed = clock.monotonic() - saved["monotonic"]
            if not self._boot or self._boot != saved["boot"] or passed < 0:
                # After a reboot only the calendar can tell how long the node was away.
                passed = max(0, clock.time() - saved["time"])
            clock.steady_offset = saved["steady"] + passed - clock.monotonic()
        await self.save()

    async def save(self) -> None:
        clock = self._clock
        readings = {"time": clock.time(), "monotonic": clock.monotonic(), "steady": clock.steady()}
        await self._store.write_note(_NOTE, json.dumps({"boot": self._boot, **readings}).encode())
