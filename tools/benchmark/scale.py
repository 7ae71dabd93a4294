"""A million entries and a thousand providers: the cost of a hit, and the longest pause."""

import asyncio
import os
import signal
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tools.benchmark.contenders import Contender, node, write_settings
from tools.benchmark.load import Load, alternate, check_bodies, measure, purge
from tools.benchmark.rig import KIB, MIB, Rig, host_of

MILLION = 1_000_000
CAPACITY = 3000 * MIB
PROBE_PAUSE = 0.001


async def many_providers(rig: Rig) -> None:
    few, many = Load(KIB), Load(KIB, providers=1000)
    async with (
        node(write_settings(rig, 16 * MIB)) as small,
        node(write_settings(rig, 16 * MIB, providers=1000, storage=_small_slots())) as large,
    ):
        await check_bodies(rig, small, few)
        await check_bodies(rig, large, many)
        for name, miss_every in ("hits", 0), ("misses in a full cache", 1):
            loads = replace(few, miss_every=miss_every), replace(many, miss_every=miss_every)
            four, thousand = await alternate(rig, [(small, loads[0]), (large, loads[1])])
            ratio = thousand.per_cpu_second / four.per_cpu_second
            print(f"{name}: 1,000 providers get {ratio:.2f} of the rate of four", flush=True)
        async with _longest_pause(large, "misses, with the allocator running"):
            await measure(rig, large, replace(many, miss_every=1, connections=4), seconds=10)
        async with _longest_pause(large, "a reload"):
            await _reload(rig, large)


def _small_slots() -> dict[str, int]:
    return {"slots": 4096, "slot_size": 4 * KIB}


async def a_million_entries(rig: Rig) -> None:
    (rig.folder / "token").write_text("token")
    tenant = {"p0": {"token_file": "token"}}
    hits = Load(KIB, providers=1)
    async with (
        node(write_settings(rig, CAPACITY, providers=1)) as small,
        node(write_settings(rig, CAPACITY, providers=1, each=tenant)) as large,
    ):
        for cache in (small, large):
            await check_bodies(rig, cache, hits)
        async with _longest_pause(large, "filling, with garbage collection"):
            await _fill(rig, large)
        spread = replace(hits, objects=MILLION)
        results = await alternate(rig, [(small, hits), (large, hits), (large, spread)])
        for name, result in zip(("the same 1,000", "all of them"), results[1:], strict=True):
            ratio = result.per_cpu_second / results[0].per_cpu_second
            print(f"hits on {name}, among a million entries: {ratio:.2f} of the small case's rate")

        used = (await _status(rig, large))["used_bytes"]
        async with _longest_pause(large, "a resize that evicts half the cache"):
            halved = {"p0": {**tenant["p0"], "max_slots": used // 2 // MIB}}
            write_settings(rig, CAPACITY, providers=2, each=halved)
            await _reload(rig, large)
            await _until(rig, large, lambda status: status["used_bytes"] <= used // 2)
        async with _longest_pause(large, "a purge of everything, and the misses after it"):
            await purge(rig, large, "token", {"content.patterns": [{"pattern": "*"}]})
            await measure(rig, large, replace(hits, miss_every=1, connections=4), label="purged")
        async with _longest_pause(large, "removing the provider"):
            write_settings(rig, CAPACITY, providers=1, each={"p0": {"name": "another"}})
            await _reload(rig, large)
            await _until(rig, large, lambda status: status["used_bytes"] == 0)


async def _fill(rig: Rig, cache: Contender) -> None:
    """The URLs that load.lua asks for, pipelined on a few connections."""

    async def ask_for(numbers: range) -> None:
        port = cache.port("https")
        reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=rig.tls)
        form = f"GET /{KIB}/%d?fill%d HTTP/1.1\r\nHost: {host_of(0)}\r\n\r\n".encode()
        for start in range(0, len(numbers), 20):
            batch = numbers[start : start + 20]
            writer.write(b"".join(form % (number % 1000, number) for number in batch))
            for _ in batch:
                await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(KIB)
        writer.close()

    await asyncio.gather(*(ask_for(range(1000 + lane, MILLION, 8)) for lane in range(8)))
    print(f"entries: {(await _status(rig, cache))['providers'][0]['entries']:,}")


async def _reload(rig: Rig, cache: Contender) -> None:
    before = (await _status(rig, cache))["reload"]["applied"]
    os.kill(cache.pids[0], signal.SIGHUP)
    await _until(rig, cache, lambda status: status["reload"]["applied"] > before)


async def _status(rig: Rig, cache: Contender) -> Any:
    async with rig.client.get(cache.urls["admin"] + "/api/status") as response:
        return await response.json()


async def _until(rig: Rig, cache: Contender, condition: Callable[[Any], bool]) -> None:
    async with asyncio.timeout(120):
        while not condition(await _status(rig, cache)):
            await asyncio.sleep(0.5)


async def _connect(cache: Contender) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    return await asyncio.open_connection("127.0.0.1", cache.port("http"))


@asynccontextmanager
async def _longest_pause(cache: Contender, during: str) -> AsyncIterator[None]:
    """The slowest answer to a request that the node refuses at once: no pause was longer.

    On a shared host the wait includes time in which the node was not run, so its CPU is given too.
    """
    reader, writer = await _connect(cache)
    longest = most_cpu = 0.0
    schedstat = Path(f"/proc/{cache.pids[0]}/schedstat")

    def cpu_time() -> float:
        return int(schedstat.read_text().split()[0]) / 1e9

    async def probe() -> None:
        nonlocal longest, most_cpu
        while True:
            began, cpu_before = time.perf_counter(), cpu_time()
            writer.write(b"HEAD / HTTP/1.1\r\nHost: unknown.example\r\n\r\n")
            await reader.readuntil(b"\r\n\r\n")
            longest = max(longest, time.perf_counter() - began)
            most_cpu = max(most_cpu, cpu_time() - cpu_before)
            await asyncio.sleep(PROBE_PAUSE)

    probing = asyncio.create_task(probe())
    yield
    probing.cancel()
    writer.close()
    figures = f"{longest * 1000:.0f} ms by the clock, {most_cpu * 1000:.0f} ms of the loop's CPU"
    print(f"longest pause during {during}: {figures}", flush=True)
