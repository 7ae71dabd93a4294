"""`opencache loadgen`"""

import asyncio
import json
import math
from pathlib import Path
from typing import Any

import click

from opencache.config.units import format_size, positive_duration
from opencache.errors import UserError
from opencache.lab.commands import (
    EXISTING_FILE,
    OnProgress,
    plain_console,
    run_until_signalled,
    showing_progress,
    table_of,
    traces_option,
)
from opencache.lab.loadgen import LATE_SECONDS, LoadGenerator
from opencache.lab.target import Target
from opencache.lab.traffic import Traffic
from opencache.lab.workload import MAX_RATE, load_workload


@click.command("loadgen", context_settings={"show_default": True})
@click.argument("workload", type=click.Path(path_type=Path))
@click.option("--target", metavar="URL", required=True, help="Such as https://127.0.0.1:8443.")
@click.option("--ca", type=EXISTING_FILE, help="Trust these PEM certificates.")
@click.option("--insecure", is_flag=True, help="Trust any certificate.")
@click.option("--http2", is_flag=True, help="Speak HTTP/2, with many requests on a connection.")
@click.option(
    "--rate",
    type=click.FloatRange(1e-6, MAX_RATE),
    help="Requests a second, in place of the workload's.",
)
@click.option(
    "--duration",
    type=positive_duration,
    metavar="DURATION",
    help="How long to run, in place of the workload's.",
)
@click.option("--flat-out", is_flag=True, help="Send as fast as answers come back.")
@click.option(
    "--connections",
    type=click.IntRange(1, 10_000),
    help="The most requests in flight.  [default: 256, or 32 flat out]",
)
@click.option(
    "--timeout", type=positive_duration, metavar="DURATION", default="30s", help="For a request."
)
@traces_option
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def command(
    workload: Path,
    target: str,
    ca: Path | None,
    insecure: bool,
    http2: bool,
    rate: float | None,
    duration: float | None,
    flat_out: bool,
    connections: int | None,
    timeout: float,
    traces: Path | None,
    as_json: bool,
) -> None:
    """Send a workload to a node whose origins are `opencache origin` stubs.

    Exits 1 if a request fails or a body is wrong.
    """
    if rate and math.isnan(rate):
        raise UserError("--rate: should be a number")
    loaded = load_workload(workload, traces)
    # Flat out, the schedule means nothing, so --duration is time on the clock.
    time_limit = duration if duration and flat_out else math.inf
    if duration and flat_out:
        duration = None if loaded.has_traces else math.inf
    overrides = {"rate": rate or loaded.rate, "duration": duration or loaded.duration}
    generator = LoadGenerator(
        Traffic(loaded.model_copy(update=overrides)),
        Target(target, ca, insecure=insecure, http2=http2),
        connections=connections or (32 if flat_out else 256),
        timeout=timeout,
        flat_out=flat_out,
        time_limit=time_limit,
    )
    with showing_progress("sending") as on_progress:
        run_until_signalled(_run(generator, on_progress))
    summary = generator.summary()
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        _print_table(summary)
    _warn(summary)
    raise SystemExit(1 if summary["errors"] or summary["wrong_bodies"] else 0)


async def _run(generator: LoadGenerator, on_progress: OnProgress) -> None:
    async def report() -> None:
        while True:
            await asyncio.sleep(0.5)
            on_progress(generator.fraction_done)

    reporter = asyncio.create_task(report())
    try:
        await generator.run()
    finally:
        reporter.cancel()


def _print_table(summary: dict[str, Any]) -> None:
    table = table_of(
        "provider", "requests", "hit ratio", "req/s", "data/s", "p50 ms", "p90 ms", "p99 ms"
    )
    for row in [*summary["providers"], {"name": "all", **summary}]:
        latencies = (row["latency_ms"][name] for name in ("p50", "p90", "p99"))
        table.add_row(
            row["name"],
            f"{row['requests']:,}",
            "-" if row["hit_ratio"] is None else f"{row['hit_ratio']:.4f}",
            f"{row['requests_per_second']:,.0f}",
            format_size(row["bytes_per_second"]),
            *("-" if latency is None else f"{latency:.1f}" for latency in latencies),
            end_section=row is summary["providers"][-1],
        )
    plain_console().print(table)
    click.echo(
        f"{summary['seconds']:.1f} s, {summary['errors']:,} errors, "
        f"{summary['wrong_bodies']:,} wrong bodies"
    )


def _warn(summary: dict[str, Any]) -> None:
    for cause, count in summary["error_causes"].items():
        click.echo(f"{count:,} requests failed: {cause}", err=True)
    if summary["wrong_bodies"]:
        click.echo(
            f"{summary['wrong_bodies']:,} bodies were not what `opencache origin` serves "
            "at that path and query.",
            err=True,
        )
    if summary["rate_held"] is False:
        click.echo(
            f"Could not hold the rate: {summary['late']:,} requests left more than "
            f"{LATE_SECONDS} s late and {summary['unsent']:,} were never sent. "
            "Lower the rate, or raise --connections if the target is slow to answer.",
            err=True,
        )
