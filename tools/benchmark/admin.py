"""How long admin replies hold up a node with many providers."""

import asyncio
import statistics
import time

import aiohttp

from tools.benchmark.contenders import node, write_settings
from tools.benchmark.rig import KIB, MIB, Rig, host_of

ROUTES = ("/healthz", "/metrics", "/api/status", "/api/history")
PROBE_PAUSE = 0.001
PROVIDERS = 1000
SECONDS = 10


async def _timed(client: aiohttp.ClientSession, url: str) -> float:
    start = time.perf_counter()
    async with client.get(url, raise_for_status=True) as response:
        async for _ in response.content.iter_any():
            pass
    return 1000 * (time.perf_counter() - start)


async def _repeat(url: str, pause: float, host: str) -> list[float]:
    times: list[float] = []
    end = time.monotonic() + SECONDS
    async with aiohttp.ClientSession(headers={"Host": host}) as client:
        await _timed(client, url)
        while not times or time.monotonic() < end:
            times.append(await _timed(client, url))
            await asyncio.sleep(pause)
    return times


async def replies(rig: Rig) -> None:
    """Ask for each admin route again and again, and time hits meanwhile."""
    rig.make_objects(KIB)
    async with node(write_settings(rig, 1024 * MIB, PROVIDERS)) as cache:
        for route in ROUTES:
            times, hits = await asyncio.gather(
                _repeat(cache.urls["admin"] + route, 0.1, "localhost"),
                _repeat(f"{cache.urls['http']}/{KIB}/0", PROBE_PAUSE, host_of(0)),
            )
            print(
                f"{route:13} median reply {statistics.median(times):6.1f} ms, "
                f"slowest of {len(hits):,} hits meanwhile {max(hits):5.1f} ms"
            )
