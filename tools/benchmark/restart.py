"""Starting on a large disk store: the first hit, the whole index, and its memory."""

import asyncio
import os
import tempfile
import time
from functools import partial
from pathlib import Path

from opencache.store.files import Files
from tools.benchmark.contenders import node, write_settings
from tools.benchmark.load import Load, check_bodies
from tools.benchmark.processes import resident_bytes
from tools.benchmark.rig import KIB, MIB, OBJECTS, Rig

ENTRIES = (OBJECTS, 100_000, 1_000_000)


async def warm_restart(rig: Rig) -> None:
    with tempfile.TemporaryDirectory(dir=rig.folder) as store:
        config = write_settings(rig, 8000 * MIB, storage={"path": store})
        async with node(config) as cache:
            await check_bodies(rig, cache, Load(KIB))
        files, written, baseline = Files(Path(store)), OBJECTS, 0
        for entries in ENTRIES:
            # The index reads only names and sizes, so these need answer no URL.
            for number in range(written, entries):
                key = os.urandom(16)
                pour = partial(files.seal_into, key, key, bytes(KIB))
                files.write(files.path_of(f"p{number % 4}", key), pour)
            written = entries
            os.sync()
            first_hit, indexed, resident = await _restart(rig, config, entries)
            baseline = baseline or resident
            each = (resident - baseline) / max(1, entries - OBJECTS)
            print(
                f"{entries:,} entries: first hit after {first_hit:.2f} s, "
                f"indexed after {indexed:.1f} s, {each:.0f} bytes of memory for each added",
                flush=True,
            )


async def _restart(rig: Rig, config: Path, entries: int) -> tuple[float, float, int]:
    fetched_before, began = await rig.origin_requests(), time.monotonic()
    async with node(config) as cache:
        await check_bodies(rig, cache, Load(KIB, objects=1))
        first_hit = time.monotonic() - began
        while True:
            async with rig.client.get(cache.urls["admin"] + "/api/status") as response:
                status = await response.json()
            if not status["disk"]["loading"]:
                break
            await asyncio.sleep(0.05)
        indexed = time.monotonic() - began
        held = sum(provider["entries"] for provider in status["providers"])
        if held != entries or await rig.origin_requests() != fetched_before:
            raise RuntimeError(f"the restart was not warm: {held:,} of {entries:,} entries")
        return first_hit, indexed, resident_bytes(cache.pids[0], peak=True)
