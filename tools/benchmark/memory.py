"""What the node holds in memory: for idle clients, slow ones, a crowd, and under churn."""

import asyncio
import os

from opencache.lab.stage.processes import running_origin
from tools.benchmark.contenders import Contender, Layout, node, opencache, write_settings
from tools.benchmark.load import Load, check_bodies, measure
from tools.benchmark.processes import resident_bytes
from tools.benchmark.rig import KIB, MIB, Rig, host_of
from tools.benchmark.throughput import open_and_get

IDLE_CONNECTIONS = 10_000
RELAYED_BYTES = 2 * 10**9
SLOW_BYTES_A_SECOND = 100 * 10**6
CROWD = 1000
CHURN_CAPACITY = 256 * MIB
CHURN_MINUTES = 10


async def idle_connections(rig: Rig) -> None:
    for size in (KIB, 300 * KIB):
        config = write_settings(rig, 64 * MIB, limits={"idle_timeout": "10m"})
        async with node(config) as cache:
            await check_bodies(rig, cache, Load(size, objects=1))
            before = resident_bytes(cache.pids[0])
            held: list[asyncio.StreamWriter] = []
            while len(held) < IDLE_CONNECTIONS:
                held += await asyncio.gather(
                    *(open_and_get(rig.tls, cache, size) for _ in range(20))
                )
            each = (resident_bytes(cache.pids[0]) - before) / len(held)
            async with rig.client.get(cache.urls["admin"] + "/api/status") as status:
                open_now = (await status.json())["connections"]
            print(f"{open_now:,} idle after {size:,} bytes each: {each / 1000:.0f} KB each")
            for writer in held:
                writer.transport.abort()


async def slow_relay(rig: Rig) -> None:
    rig.make_objects(KIB)
    with (rig.folder / "objects" / "huge").open("wb") as sparse:
        os.truncate(sparse.fileno(), RELAYED_BYTES)
    async with opencache(rig, Layout(64 * MIB)) as cache:
        await check_bodies(rig, cache, Load(KIB, objects=1))
        before, received = resident_bytes(cache.pids[0]), 0
        # With Authorization, the response may not be stored.
        headers = {"Host": host_of(0), "Authorization": "Bearer someone"}
        async with rig.client.get(cache.urls["https"] + "/huge", headers=headers) as response:
            await asyncio.sleep(5)
            while received < RELAYED_BYTES:
                received += len(await response.content.readexactly(10**6))
                await asyncio.sleep(10**6 / SLOW_BYTES_A_SECOND)
        added = resident_bytes(cache.pids[0], peak=True) - before
        outcome = response.headers["Cache-Status"]
        print(f"{received:,} bytes ({outcome}) added at most {added / 1e6:.1f} MB")


async def simultaneous_misses(rig: Rig) -> None:
    async with running_origin("--latency", "2s") as origin:
        config = write_settings(rig, 64 * MIB, each={"p0": {"origin": origin.url("http")}})
        async with node(config) as cache:
            port = cache.port("http")
            crowd = [await asyncio.open_connection("127.0.0.1", port) for _ in range(CROWD)]
            for _, writer in crowd:
                writer.write(f"GET /a?size={MIB} HTTP/1.1\r\nHost: {host_of(0)}\r\n\r\n".encode())
            heads = [await reader.readuntil(b"\r\n\r\n") for reader, _ in crowd]
            bodies = {await reader.readexactly(MIB) for reader, _ in crowd}
            async with rig.client.get(cache.urls["admin"] + "/metrics") as metrics:
                lines = (await metrics.text()).splitlines()
            fetches = next(line for line in lines if line.startswith("opencache_origin_requests"))
            collapsed = sum(b"collapsed" in head for head in heads)
            print(f"{CROWD} misses, {collapsed} collapsed, {len(bodies)} distinct body: {fetches}")
            for _, writer in crowd:
                writer.close()


async def churn(rig: Rig) -> None:
    """Every request is for a new object, on connections that are replaced every ten seconds."""
    for size in (KIB, MIB):
        rig.make_objects(size)
    async with (
        opencache(rig, Layout(CHURN_CAPACITY)) as one,
        opencache(rig, Layout(CHURN_CAPACITY)) as other,
    ):
        await asyncio.gather(_churn(rig, one, KIB), _churn(rig, other, MIB))


async def _churn(rig: Rig, cache: Contender, size: int) -> None:
    """The two nodes share the origin, so its count of requests says nothing of either."""
    resident, requests = [], 0.0
    for _ in range(CHURN_MINUTES):
        for _ in range(6):
            requests += (
                10
                * (
                    await measure(rig, cache, Load(size, miss_every=1, is_checked=False), 10)
                ).per_second
            )
            async with rig.client.get(cache.urls["admin"] + "/metrics") as scrape:
                await scrape.read()
        resident.append(f"{resident_bytes(cache.pids[0]) / 1e6:.0f}")
    peak = resident_bytes(cache.pids[0], peak=True) / 1e6
    by_minute = " ".join(resident)
    print(f"{requests:,.0f} of {size:,} bytes; MB by the minute: {by_minute}; peak {peak:.0f}")
