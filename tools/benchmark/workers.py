"""What several workers cost beside one, with every process on one core and counted."""

import asyncio
import os
import re
import statistics
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from opencache.config.units import format_size
from tools.benchmark.contenders import Contender, Layout, opencache
from tools.benchmark.load import Load, check_bodies, measure
from tools.benchmark.processes import family_of
from tools.benchmark.rig import KIB, MIB, Rig
from tools.benchmark.throughput import SIZES, cases_of, open_and_get

COUNTS = (1, 4, 8)
CONNECTIONS = 128
SPREAD_CONNECTIONS = 4000


async def cost(rig: Rig) -> None:
    print("| Case | Size | 1 worker | 4 | 8 | 8 nodes | Supervisor, µs | Its limit, in cores |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for case in ("HTTPS hit from disk", "The edge's mix", "HTTPS hit in memory"):
        for size in SIZES:
            if re.search(rig.only, f"{case} {format_size(size)}"):
                load, layout = cases_of(size)[case]
                figures = await _compare(rig, replace(load, connections=CONNECTIONS), layout)
                print(f"| {case} | {format_size(size)} | {' | '.join(figures)} |", flush=True)


async def _compare(rig: Rig, load: Load, layout: Layout) -> list[str]:
    """Nodes that share nothing show what it costs just to take turns on one core."""
    most = COUNTS[-1]
    async with AsyncExitStack() as stack:

        async def start(**changes: Any) -> Contender:
            node = await stack.enter_async_context(opencache(rig, replace(layout, **changes)))
            await check_bodies(rig, node, load)
            return node

        nodes = [await start(workers=count) for count in COUNTS]
        apart = [await start(hot_set=layout.hot_set // most) for _ in range(most * layout.on_disk)]
        os.sync()
        before, rounds = family_of(nodes[-1].pids), []
        for _ in range(rig.rounds):
            rates = [(await measure(rig, node, load)).per_cpu_second for node in nodes]
            rates += [await _measure_together(rig, apart, load)] if apart else []
            rounds.append([rates[0], *(rate / rates[0] for rate in rates[1:])])
        after = family_of(nodes[-1].pids)
        for node in nodes:
            await check_bodies(rig, node, load)
    one, *ratios = map(statistics.median, zip(*rounds, strict=True))
    central = max(1, after[nodes[-1].pids[0]] - before[nodes[-1].pids[0]])
    part = central / (sum(after.values()) - sum(before.values()))
    return [
        f"{one:,.0f}",
        *(f"{ratio:.2f}" for ratio in ratios),
        *([] if apart else [""]),
        f"{part / (one * ratios[1]) * 1e6:.1f}",
        f"{(1 - part) / part:.0f}",
    ]


async def _measure_together(rig: Rig, nodes: list[Contender], load: Load) -> float:
    # The origin cannot tell whose requests it has counted.
    each = replace(load, connections=load.connections // len(nodes), is_checked=False)
    results = await asyncio.gather(*(measure(rig, node, each) for node in nodes))
    cpu = sum(result.per_second / result.per_cpu_second for result in results)
    return sum(result.per_second for result in results) / cpu


async def spread(rig: Rig) -> None:
    """How evenly connections are dealt, and the memory that each process takes."""
    async with opencache(rig, Layout(64 * MIB, workers=COUNTS[-1])) as node:
        await check_bodies(rig, node, Load(KIB))
        await measure(rig, node, Load(KIB))
        sizes = {pid: _proportional_size(pid) / 1e6 for pid in family_of(node.pids)}
        supervisor = sizes.pop(node.pids[0])
        print(
            f"MB: {supervisor:.0f} for the supervisor, at most {max(sizes.values()):.0f} a worker"
        )
        idle = [await open_and_get(rig.tls, node) for _ in range(SPREAD_CONNECTIONS)]
        counts = [each["connections"] for each in (await _status(rig, node))["workers"]]
        print(f"Connections of each worker: {counts}")
        for writer in idle:
            writer.transport.abort()


async def _status(rig: Rig, node: Contender) -> Mapping[str, Any]:
    async with rig.client.get(node.urls["admin"] + "/api/status") as response:
        return dict(await response.json())


def _proportional_size(pid: int) -> int:
    """Its resident bytes, with a shared page divided among those that have it."""
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"Pss:\s*(\d+)", rollup)[0]) * KIB
