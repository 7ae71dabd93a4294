"""`opencache simulate`"""

import json
from contextlib import suppress
from pathlib import Path
from typing import get_args

import click

from opencache.errors import UserError
from opencache.lab.commands import (
    check_report,
    print_parts,
    showing_progress,
    traces_option,
    write_report,
)
from opencache.lab.logs.log import Log
from opencache.lab.page import Table
from opencache.lab.simulator.comparison import MAX_RUNS, compare, summary
from opencache.lab.simulator.policies import EXTRA_POLICIES, POLICIES
from opencache.lab.simulator.report import HEADINGS, caption, page, rows
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Model, is_workload, load_workload


@click.command("simulate")
@click.argument("workload", type=click.Path(path_type=Path))
@click.option("--model", type=click.Choice(get_args(Model)), help="In place of the workload's.")
@click.option("--slots", type=click.IntRange(1), help="In place of the workload's.")
@click.option(
    "--policy",
    "policies",
    type=click.Choice([*POLICIES, *EXTRA_POLICIES]),
    multiple=True,
    help="Run only this one; may be repeated. belady runs only when named.",
)
@click.option(
    "--runs",
    type=click.IntRange(1, MAX_RUNS),
    default=1,
    help="Repeat with the following seeds, for 95% intervals.",
)
@traces_option
@click.option(
    "--report",
    metavar="FILE.html",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write a page of plots.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def command(
    workload: Path,
    model: str | None,
    slots: int | None,
    policies: tuple[str, ...],
    runs: int,
    traces: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Compare ways of sharing a cache on one workload, in virtual time.

    WORKLOAD is a file, or the name of a bundled one, such as flood.
    """
    if workload.is_file() and not is_workload(workload):
        with suppress(UserError):
            if Log(workload).format:
                click.echo(
                    f"{workload} looks like a log; opencache estimate takes those.", err=True
                )
    loaded = load_workload(workload, traces, needs_slots=True, model=model, slots=slots)
    if report:
        check_report(report)
    traffic = Traffic(loaded)
    for note in traffic.notes:
        click.echo(note, err=True)
    known = POLICIES | EXTRA_POLICIES
    chosen = {name: each for name, each in known.items() if name in (policies or POLICIES)}
    with showing_progress("simulating") as on_progress:
        results = compare(traffic, chosen, runs, on_progress)
    if as_json:
        click.echo(json.dumps(summary(traffic, results), indent=2))
    else:
        print_parts([Table(HEADINGS, list(rows(traffic, results))), caption(traffic, results)])
    if report:
        write_report(report, page(workload.name, traffic, results))
