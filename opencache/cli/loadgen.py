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
    host_option,
    plain_console,
    run_until_signalled,
    showing_progress,
    table_of,
    traces_option,
)
from opencache.lab.load.advice import advice_on
from opencache.lab.load.generator import LATE_SECONDS, LoadGenerator
from opencache.lab.load.scripts import MadeUp, Replay, Script
from opencache.lab.load.target import Target
from opencache.lab.logs.log import Log
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import MAX_RATE, find_workload, is_workload, load_workload


@click.command("loadgen", context_settings={"show_default": True})
@click.argument(
    "sources",
    metavar="WORKLOAD | LOG...",
    nargs=-1,
    required=True,
    type=click.Path(allow_dash=True, path_type=Path),
)
@click.option("--target", metavar="URL", required=True, help="Such as https://127.0.0.1:8443.")
@click.option(
    "--ca", type=EXISTING_FILE, multiple=True, help="Trust these PEM certificates; may be repeated."
)
@click.option("--insecure", is_flag=True, help="Trust any certificate.")
@click.option("--http2", is_flag=True, help="Speak HTTP/2, with many requests on a connection.")
@click.option(
    "--rate",
    type=click.FloatRange(1e-6, MAX_RATE),
    help="Requests a second, in place of the workload's or the log's.",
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
@host_option
@traces_option
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def command(
    sources: tuple[Path, ...],
    target: str,
    ca: tuple[Path, ...],
    insecure: bool,
    http2: bool,
    rate: float | None,
    duration: float | None,
    flat_out: bool,
    connections: int | None,
    timeout: float,
    host: str | None,
    traces: Path | None,
    as_json: bool,
) -> None:
    """Send requests to a node: a workload's, or those of logs or a list of URLs.

    A workload needs origins that are `opencache origin` stubs. A log is replayed against the
    real content.

    Exits 1 if a request fails or a body is wrong.
    """
    if rate and math.isnan(rate):
        raise UserError("--rate: should be a number")
    # Flat out, the schedule means nothing, so --duration is time on the clock.
    time_limit = duration if duration and flat_out else math.inf
    scheduled = math.inf if time_limit < math.inf else duration
    script: Script
    if logs := _logs_in(sources):
        script = Replay(logs, host, rate, scheduled)
    else:
        loaded = load_workload(sources[0], traces, rate=rate, duration=duration)
        if scheduled == math.inf:
            loaded = loaded.model_copy(
                update={"duration": None if loaded.has_traces else scheduled}
            )
        script = MadeUp(traffic := Traffic(loaded))
        for note in traffic.notes:
            click.echo(note, err=True)
    generator = LoadGenerator(
        script,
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
    _warn(summary, script)
    raise SystemExit(1 if summary["errors"] or summary["wrong_bodies"] else 0)


def _logs_in(sources: tuple[Path, ...]) -> list[Log] | None:
    """None if the one source is a workload."""
    is_one_file = len(sources) == 1 and str(sources[0]) != "-"
    return (
        None if is_one_file and is_workload(find_workload(sources[0])) else list(map(Log, sources))
    )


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
        "provider",
        "requests",
        "hit ratio",
        "by bytes",
        "req/s",
        "data/s",
        "p50 ms",
        "p90 ms",
        "p99 ms",
    )
    for row in [*summary["providers"], {"name": "all", **summary}]:
        latencies = (row["latency_ms"][name] for name in ("p50", "p90", "p99"))
        table.add_row(
            row["name"],
            f"{row['requests']:,}",
            *(
                "-" if row[key] is None else f"{row[key]:.4f}"
                for key in ("hit_ratio", "byte_hit_ratio")
            ),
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


def _warn(summary: dict[str, Any], script: Script) -> None:
    if isinstance(script, Replay):
        for log in script.logs:
            for fault in log.faults():
                click.echo(f"{log.name}: {fault}", err=True)
        for cause, count in script.left_out.items():
            click.echo(f"{count:,} lines were left out: {cause}.", err=True)
    for cause, count in summary["error_causes"].items():
        advice = advice_on(cause, is_replay=isinstance(script, Replay))
        click.echo(f"{count:,} requests failed: {cause}" + (advice and f". {advice}"), err=True)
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
