"""The demo: its workload, its live table, and the equal split that it is judged against."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.table import Table

from opencache.config.units import format_size
from opencache.errors import UserError
from opencache.lab.commands import table_of
from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.load.tally import Tally
from opencache.lab.simulator.comparison import compare
from opencache.lab.simulator.policies import POLICIES
from opencache.lab.stage.rig import Rig, running_rig
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload

Status = dict[str, Any]

SLOTS = 200
# With the node's bookkeeping, about one slot.
OBJECT_SIZE = 6750
REFRESH_SECONDS = 0.5
# Where output is not a terminal, tables are printed one below another, and so less often.
SECONDS_BETWEEN_TABLES = 4
BAR_WIDTH = 30


def demo_workload(duration: float, seed: int = 1, object_size: int = OBJECT_SIZE) -> Workload:
    catalogues = [
        {"name": "films", "share": 65, "objects": 700, "zipf": 0.8},
        {"name": "news", "share": 5, "objects": 700, "zipf": 0.8},
        {"name": "games", "share": 10, "objects": 170, "zipf": 1.1},
        {"name": "archive", "share": 20, "objects": 1_000_000, "zipf": 0.3},
    ]
    return Workload.model_validate(
        {
            "slots": SLOTS,
            "slot_size": "8KiB",
            "allocator": {"period": "0.25s"},
            "rate": 600,
            "duration": duration,
            "seed": seed,
            "providers": [each | {"object_size": object_size} for each in catalogues],
            "changes": [{"at": duration / 2, "shares": {"films": 5, "news": 65}}],
        }
    )


async def run_demo(duration: float, console: Console, *, keep_running: bool) -> bool:
    """True if every request was answered with the right body."""
    console.print("Starting an origin stub and two nodes, with throw-away certificates.")
    workload = demo_workload(duration)
    async with running_rig(workload, sealed=["films"]) as rig:
        console.print(
            f"Node:      {rig.node.url('https')}, {SLOTS} slots of "
            f"{format_size(workload.slot_size)}\n"
            f"Dashboard: {rig.node.url('admin')}/\n\n"
            f"{workload.rate:.0f} requests a second over HTTPS, for {duration:g} s. Most are for "
            "films until halfway,\nthen for news. Hardly anything in archive is asked for twice.\n"
            "Films is sealed: it runs the second node, and the first cannot decrypt its traffic.\n"
        )
        # Fewer than the narrowest ghost band: on a busy machine, more would hide its repeats.
        generator = LoadGenerator(MadeUp(Traffic(workload)), rig.target, connections=6, timeout=10)
        status = await _watch(generator, rig, console)
        faultless = _conclude(generator, status, duration, console)
        if keep_running:
            await _keep_running(rig, duration, console)
        return faultless


async def _watch(generator: LoadGenerator, rig: Rig, console: Console) -> Status:
    sending = asyncio.create_task(generator.run())
    try:
        with _display(console) as show:
            while True:
                done, _ = await asyncio.wait([sending], timeout=REFRESH_SECONDS)
                status = await rig.status()
                show(_table(status, generator.seconds), math.inf if done else generator.seconds)
                if done:
                    sending.result()
                    return status
    finally:
        sending.cancel()
        await asyncio.gather(sending, return_exceptions=True)


@contextlib.contextmanager
def _display(console: Console) -> Iterator[Callable[[Table, float], None]]:
    if console.is_terminal and not console.is_dumb_terminal:
        with Live(console=console, auto_refresh=False) as live:
            yield lambda table, seconds: live.update(table, refresh=True)
        console.print()
        return
    due = SECONDS_BETWEEN_TABLES / 2

    def print_when_due(table: Table, seconds: float) -> None:
        nonlocal due
        if seconds >= due:
            due = seconds + SECONDS_BETWEEN_TABLES
            console.print(table, "")

    yield print_when_due


def _table(status: Status, seconds: float) -> Table:
    table = table_of(f"at {seconds:2.0f} s", "requests", "hit ratio", "held", "slots")
    table.add_column(width=BAR_WIDTH, style="cyan")
    for provider in status["providers"]:
        requests = provider["hits"] + provider["misses"]
        table.add_row(
            provider["name"] + (" (sealed)" if provider["sealed"] else ""),
            f"{requests:,}",
            f"{provider['hits'] / requests:.3f}" if requests else "-",
            format_size(provider["used_bytes"]),
            str(provider["slots"]),
            "#" * round(BAR_WIDTH * provider["slots"] / status["slots"]),
        )
    return table


def _conclude(generator: LoadGenerator, status: Status, duration: float, console: Console) -> bool:
    total = Tally.sum(generator.tallies)
    if total.hit_ratio is None:
        raise UserError(f"no request was answered: {dict(total.errors) or 'none was sent'}")
    console.print(
        f"Hit ratio, measured with SDCP moving the slots: {total.hit_ratio:.3f}\n"
        f"An equal split, simulated on the same requests: {_equal_split(status, duration):.3f}\n"
        f"{total.requests:,} requests, {total.errors.total():,} errors, "
        f"{total.wrong_bodies:,} wrong bodies."
    )
    if generator.unsent:
        console.print(f"This machine was too busy to send {generator.unsent:,} more.")
    return not total.errors and not total.wrong_bodies


def _equal_split(status: Status, duration: float) -> float:
    """Objects weigh what the node charged for them, bookkeeping included."""
    entries = sum(provider["entries"] for provider in status["providers"])
    charged = status["used_bytes"] // entries if entries else OBJECT_SIZE
    traffic = Traffic(demo_workload(duration, object_size=charged))
    return 1 - compare(traffic, {"uniform": POLICIES["uniform"]})["uniform"].miss_ratio


async def _keep_running(rig: Rig, duration: float, console: Console) -> None:
    port = rig.node.addresses["https"][0].port
    console.print(
        f"\nTraffic goes on until Ctrl-C. Watch {rig.node.url('admin')}/ or try this twice:\n"
        f"curl -i --cacert {rig.ca} --resolve films.example:{port}:127.0.0.1 "
        f"https://films.example:{port}/hello",
        soft_wrap=True,
    )
    for seed in itertools.count(2):
        await LoadGenerator(MadeUp(Traffic(demo_workload(duration, seed))), rig.target).run()
