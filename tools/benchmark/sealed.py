"""What sealing costs, in CPU and in hits."""

import asyncio
import statistics
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from opencache.config.units import format_size
from opencache.lab.demo import demo_workload
from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.stage.rig import running_rig
from opencache.lab.workloads.traffic import Traffic
from tools.benchmark.contenders import Contender, Layout, node, opencache, write_settings
from tools.benchmark.load import Load, check_bodies, measure
from tools.benchmark.processes import free_port
from tools.benchmark.rig import Rig
from tools.benchmark.throughput import ROOM_FOR_ALL, SIZES


async def cost(rig: Rig) -> None:
    """Both run at once on one core, so that they meet one noise."""
    print("| Size | Over | Hits per CPU-second | To an ordinary provider's | From | To |")
    print("|---|---|--:|--:|--:|--:|")
    for size in SIZES:
        for door in (f"unix:{rig.folder}/edge.sock", f"127.0.0.1:{free_port()}"):
            async with opencache(rig, Layout(ROOM_FOR_ALL)) as plain, _pair(rig, door) as sealed:
                for cache in (plain, sealed):
                    await check_bodies(rig, cache, Load(size))
                rounds = [
                    await asyncio.gather(*(measure(rig, c, Load(size)) for c in (sealed, plain)))
                    for _ in range(rig.rounds)
                ]
            rate = statistics.median(one.per_cpu_second for one, _ in rounds)
            ratios = [one.per_cpu_second / other.per_cpu_second for one, other in rounds]
            print(
                f"| {format_size(size)} | {'a Unix socket' if '/' in door else 'a relay'} "
                f"| {rate:,.0f} | {statistics.median(ratios):.2f} "
                f"| {min(ratios):.2f} | {max(ratios):.2f} |",
                flush=True,
            )


async def hit_ratio(rig: Rig) -> None:
    """A minute of the demo's workload, in which films and news change places."""
    workload = demo_workload(60)
    for sealed in ([], ["films", "games"], ["films", "news"]):
        async with running_rig(workload, sealed) as running:
            generator = LoadGenerator(MadeUp(Traffic(workload)), running.target, connections=6)
            await generator.run()
        print(f"Sealed: {' and '.join(sealed) or 'none'}: {generator.summary()['hit_ratio']:.3f}")


@asynccontextmanager
async def _pair(rig: Rig, door: str) -> AsyncIterator[Contender]:
    """wrk's server name is the host of its URL, so that is what the operator routes."""
    (rig.folder / "tenant.token").write_text("token")
    entry = {"hosts": "localhost", "sealed": door, "token_file": "tenant.token"}
    each = {"p0": entry | {"origin": None, "tls": None}}
    async with node(write_settings(rig, ROOM_FOR_ALL, 1, each)) as operator:
        config = write_settings(
            rig,
            ROOM_FOR_ALL,
            listen={"https": door},
            operator={"url": operator.urls["control"], "token_file": "tenant.token"},
            trusted_proxies="127.0.0.1",
            proxy_protocol=True,
        )
        async with node(config) as tenant:
            urls = {"https": f"https://localhost:{operator.port('https')}"}
            yield Contender("a sealed provider", operator.pids + tenant.pids, urls)
