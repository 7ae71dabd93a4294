"""Hit ratios of every policy on the bundled workloads, as a Markdown table.

python -m tools.reference_table [--traces FOLDER] [WORKLOAD...]
"""

import time
from pathlib import Path

import click

from opencache.errors import UserError
from opencache.lab.commands import traces_option
from opencache.lab.simulator.comparison import compare
from opencache.lab.simulator.policies import POLICIES
from opencache.lab.traffic import Traffic
from opencache.lab.workload import load_workload

WORKLOADS = Path(__file__).parent.parent / "config" / "workloads"
# Each row's file, and the slots to use in place of the file's.
ROWS = {
    name: (name, None)
    for name in "four-small-cache four four-long ten-long mixed-skew flood flip quiet crowd".split()
} | {"traces": ("traces", None), "traces-20000": ("traces", 20_000)}
COLUMNS = ("optimal", "shared", "uniform", "sdcp-alternating", "sdcp")


@click.command(help=__doc__)
@click.argument("rows", metavar="[WORKLOAD]...", nargs=-1, type=click.Choice(list(ROWS)))
@traces_option
def main(rows: tuple[str, ...], traces: Path | None) -> None:
    headings = "workload", *COLUMNS, "of optimal", "of shared", "sdcp, slru", "over shared"
    click.echo(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for row in rows or [row for row in ROWS if traces or not row.startswith("traces")]:
        name, slots = ROWS[row]
        try:
            workload = load_workload(WORKLOADS / f"{name}.yaml", traces)
        except UserError as error:
            raise click.UsageError(str(error)) from None
        workload = workload.model_copy(update={"slots": slots or workload.slots})
        traffic = Traffic(workload)
        hits = {policy: _hit_ratio(row, traffic, policy) for policy in COLUMNS}
        slru = _hit_ratio(row, Traffic(workload.model_copy(update={"model": "slru"})), "sdcp")
        cells = [row, *(f"{ratio:.4f}" for ratio in hits.values())]
        cells += [f"{hits['sdcp'] / hits[other]:.1%}" for other in ("optimal", "shared")]
        cells += [f"{slru:.4f}", f"{slru / hits['shared'] - 1:+.1%}"]
        click.echo(f"| {' | '.join(cells)} |")


def _hit_ratio(row: str, traffic: Traffic, policy: str) -> float:
    started = time.process_time()
    result = compare(traffic, {policy: POLICIES[policy]})[policy]
    speed = result.outcome.requests.sum() / (time.process_time() - started)
    model = traffic.workload.model
    click.echo(f"{row}, {model}, {policy}: {speed:,.0f} requests a CPU-second", err=True)
    return 1 - result.miss_ratio


if __name__ == "__main__":
    main()
