import tempfile
from pathlib import Path

import click
import uvloop

from tools.benchmark import (
    abuses,
    admin,
    allocator,
    estimate,
    generator,
    http2,
    memory,
    restart,
    scale,
    sealed,
    seeking,
    throughput,
    workers,
)
from tools.benchmark.rig import Rig

PARTS = {
    "compare": throughput.compare,
    "http2": http2.hits,
    "abuses": abuses.abuses,
    "ranges": throughput.ranges,
    "eviction": throughput.eviction,
    "workers": workers.cost,
    "spread": workers.spread,
    "sealed": sealed.cost,
    "sealed-hits": sealed.hit_ratio,
    "crowded": throughput.crowded,
    "handshakes": throughput.handshakes,
    "providers": scale.many_providers,
    "million": scale.a_million_entries,
    "idle": memory.idle_connections,
    "relay": memory.slow_relay,
    "collapse": memory.simultaneous_misses,
    "churn": memory.churn,
    "seeking": seeking.seeking,
    "restart": restart.warm_restart,
    "admin": admin.replies,
    "allocator": allocator.steps,
    "estimate": estimate.ten_million_lines,
    "loadgen": generator.flat_out,
}


@click.command(context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--seconds", type=click.IntRange(1), default=2, help="Of each run of wrk.")
@click.option("--rounds", type=click.IntRange(1), default=7, help="Runs to take the median of.")
@click.option("--only", default="", help="Run only the cases whose name has this text.")
@click.option(
    "--beside",
    type=click.Path(True, path_type=Path),
    help="Another checkout, to compare with.",
)
def main(parts: tuple[str, ...], seconds: int, rounds: int, only: str, beside: Path | None) -> None:
    """Needs two cores, and nginx, varnishd, hitch and wrk. With no PARTS, it runs `compare`."""

    async def run(folder: Path) -> None:
        async with Rig(folder, seconds, rounds, only, beside) as rig:
            for part in parts or ["compare"]:
                click.echo(f"\n## {part}\n")
                await PARTS[part](rig)

    with tempfile.TemporaryDirectory(prefix="opencache-benchmark-") as folder:
        uvloop.run(run(Path(folder)))


if __name__ == "__main__":
    main()
