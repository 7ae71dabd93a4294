"""Requests for each second of CPU: beside nginx and Varnish, and by the kind of hit."""

import asyncio
import os
import re
import ssl
import statistics
import time
from contextlib import AsyncExitStack
from dataclasses import replace

from opencache.config.units import format_size
from opencache.edge.server import LARGE_BUFFERS
from tools.benchmark.contenders import (
    Contender,
    Layout,
    nginx,
    node,
    opencache,
    varnish,
    write_settings,
)
from tools.benchmark.load import Load, alternate, check_bodies, check_cipher, measure
from tools.benchmark.processes import cpu_seconds
from tools.benchmark.rig import KIB, MIB, Rig

SIZES = (KIB, 100 * KIB, MIB)
ROOM_FOR_ALL, ROOM_FOR_SOME = 1500 * MIB, 256 * MIB
HANDSHAKES = 2000


def cases_of(size: int) -> dict[str, tuple[Load, Layout]]:
    # It is soon full of misses, and yet keeps the objects that are asked for again.
    edge = max(32 * MIB, 1500 * size)
    return {
        "HTTPS hit in memory": (Load(size), Layout(ROOM_FOR_ALL)),
        "HTTP hit in memory": (Load(size, "http"), Layout(ROOM_FOR_ALL)),
        "HTTPS hit from disk": (Load(size), Layout(ROOM_FOR_ALL, on_disk=True)),
        "HTTPS miss, stored": (Load(size, miss_every=1), Layout(ROOM_FOR_SOME)),
        "The edge's mix": (
            Load(size, miss_every=5, objects=250),
            Layout(edge, on_disk=True, hot_set=edge // 16, has_secure_origin=True),
        ),
    }


async def compare(rig: Rig) -> None:
    print("| Case | Size | Cache | Requests/s | Per CPU-second | To nginx |")
    print("|---|---|---|--:|--:|--:|")
    for case in cases_of(0):
        for size in SIZES:
            if re.search(rig.only, f"{case} {format_size(size)}"):
                await _compare(rig, case, *cases_of(size)[case])


async def _compare(rig: Rig, case: str, load: Load, layout: Layout) -> None:
    async with AsyncExitStack() as stack:
        caches = [
            await stack.enter_async_context(start(rig, layout)) for start in (nginx, opencache)
        ]
        if rig.other_program:
            other = await stack.enter_async_context(opencache(rig, layout, rig.other_program))
            caches.append(replace(other, name="The other checkout"))
        if not layout.has_secure_origin:  # Varnish speaks no TLS to an origin
            caches.append(await stack.enter_async_context(varnish(rig, layout)))
        for cache in caches:
            await check_cipher(rig, cache)
            for _ in range(2):
                await check_bodies(rig, cache, load)
        os.sync()
        results = await alternate(rig, [(cache, load) for cache in caches])
        for cache, result in zip(caches, results, strict=True):
            await check_bodies(rig, cache, load)
            ratio = result.per_cpu_second / results[0].per_cpu_second
            print(
                f"| {case} | {format_size(load.size)} | {cache.name} | {result.per_second:,.0f} "
                f"| {result.per_cpu_second:,.0f} | {ratio:.2f} |",
                flush=True,
            )


async def ranges(rig: Rig) -> None:
    """Range hits and hits of several slices, against whole hits of the same size."""
    async with (
        node(write_settings(rig, 2 * ROOM_FOR_ALL)) as usual,
        node(write_settings(rig, ROOM_FOR_ALL, storage={"slice_size": 256 * KIB})) as sliced,
    ):
        cases: dict[str, tuple[Contender, Load, Load]] = {
            "1 KiB range": (usual, Load(MIB, part=(5000, KIB)), Load(KIB)),
            "100 KiB range": (usual, Load(MIB, part=(5000, 100 * KIB)), Load(100 * KIB)),
            "100 KiB range over two slices": (
                *(sliced, Load(MIB, part=(200 * KIB, 100 * KIB)), Load(100 * KIB)),
            ),
            "1 MiB in four slices": (sliced, Load(MIB), Load(MIB)),
        }
        for name, (cache, load, whole) in cases.items():
            if rig.only not in name:
                continue
            for warmed in (cache, replace(load, part=None)), (cache, load), (usual, whole):
                await check_bodies(rig, *warmed)
            ours, plain = await alternate(rig, [(cache, load), (usual, whole)])
            cost = plain.per_cpu_second / ours.per_cpu_second
            print(f"{name}: {cost:.2f} times the CPU of a whole hit", flush=True)


async def eviction(rig: Rig) -> None:
    """Hits under `adaptive`. Both nodes run at once on one core, so that they meet one noise."""
    async with (
        node(write_settings(rig, ROOM_FOR_ALL)) as plain,
        node(write_settings(rig, ROOM_FOR_ALL, storage={"eviction": "adaptive"})) as adaptive,
    ):
        for load in Load(KIB, "http"), Load(KIB), Load(MIB):
            for cache in (plain, adaptive):
                await check_bodies(rig, cache, load)
            costs = []
            for _ in range(rig.rounds):
                both = measure(rig, plain, load), measure(rig, adaptive, load)
                one, other = await asyncio.gather(*both)
                costs.append(one.per_cpu_second / other.per_cpu_second)
            print(
                f"{load.scheme}, {format_size(load.size)}: {statistics.median(costs):.3f} times "
                f"the CPU of lru, from {min(costs):.3f} to {max(costs):.3f}"
            )


async def crowded(rig: Rig) -> None:
    """Hits on connections that came too late for a large TLS buffer, beside nginx's."""
    config = write_settings(rig, ROOM_FOR_ALL, limits={"idle_timeout": "1h"})
    async with node(config) as ours, nginx(rig, Layout(ROOM_FOR_ALL)) as theirs:
        rig.make_objects(KIB)
        idle = [await open_and_get(rig.tls, ours) for _ in range(LARGE_BUFFERS)]
        for size in SIZES[1:]:
            cases = [(cache, Load(size)) for cache in (ours, theirs)]
            for case in cases:
                await check_bodies(rig, *case)
            one, other = await alternate(rig, cases)
            print(f"{format_size(size)}: {one.per_cpu_second / other.per_cpu_second:.2f} to nginx")
        for writer in idle:
            writer.transport.abort()


async def handshakes(rig: Rig) -> None:
    """Full handshakes, each with one small hit. wrk would resume its sessions."""
    async with opencache(rig, Layout(64 * MIB)) as ours, nginx(rig, Layout(64 * MIB)) as theirs:
        for cache in (ours, theirs):
            await check_bodies(rig, cache, Load(KIB, objects=1))
        rounds = [
            [await _shake_hands(rig.tls, c) for c in (ours, theirs)] for _ in range(rig.rounds)
        ]
        for cache, runs in zip((ours, theirs), zip(*rounds, strict=True), strict=True):
            per_cpu_second, per_second = sorted(runs)[len(runs) // 2]
            print(f"{cache.name}: {per_second:,.0f} a second, {per_cpu_second:,.0f} per CPU-second")


async def _shake_hands(tls: ssl.SSLContext, cache: Contender) -> tuple[float, float]:
    async def connect_in_turn(times: int) -> None:
        for _ in range(times):
            (await open_and_get(tls, cache)).transport.abort()

    began, cpu_before = time.monotonic(), cpu_seconds(cache.pids)
    await asyncio.gather(*(connect_in_turn(HANDSHAKES // 8) for _ in range(8)))
    cpu = cpu_seconds(cache.pids) - cpu_before
    return HANDSHAKES / cpu, HANDSHAKES / (time.monotonic() - began)


async def open_and_get(
    tls: ssl.SSLContext, cache: Contender, size: int = KIB
) -> asyncio.StreamWriter:
    port, host = cache.port("https"), "p0.bench.example"
    reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=tls, server_hostname=host)
    writer.write(f"GET /{size}/0 HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    if not (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"{cache.name} refused a request")
    await reader.readexactly(size)
    return writer
