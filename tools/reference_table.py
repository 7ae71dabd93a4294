"""Byte hit ratios of every policy and eviction order on the bundled workloads, in Markdown.

python -m tools.reference_table [--traces FOLDER] [WORKLOAD...]
"""

import time
from pathlib import Path

import click

from opencache.errors import UserError
from opencache.lab.commands import traces_option
from opencache.lab.simulator.comparison import Result, compare
from opencache.lab.simulator.policies import EXTRA_POLICIES, POLICIES
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload, load_workload

WORKLOADS = Path(__file__).parent.parent / "config" / "workloads"
ZIPF = "four-small-cache four four-long ten-long mixed-skew mixed-sizes flood quiet crowd flip swap"
TRACES = ("traces", "sized", "bursty")
SPLITS = ("optimal", "uniform", "sdcp-alternating", "sdcp")


@click.command(help=__doc__)
@click.argument(
    "names", metavar="[WORKLOAD]...", nargs=-1, type=click.Choice([*ZIPF.split(), *TRACES])
)
@traces_option
def main(names: tuple[str, ...], traces: Path | None) -> None:
    headings = "workload", "shared", *SPLITS, "slru", "adaptive", "belady", "adaptive's writes"
    click.echo(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for name in names or [*ZIPF.split(), *(TRACES if traces else ())]:
        try:
            workload = load_workload(WORKLOADS / f"{name}.yaml", traces)
        except UserError as error:
            raise click.UsageError(str(error)) from None
        click.echo(f"| {' | '.join([name, *_cells(workload)])} |")


def _cells(workload: Workload) -> list[str]:
    shared = 1 - _run(workload, "lru", "shared").byte_miss_ratio
    results = {policy: _run(workload, "lru", policy) for policy in SPLITS}
    results |= {model: _run(workload, model, "sdcp") for model in ("slru", "adaptive")}
    results["belady"] = _run(workload, "lru", "belady")
    gains = [f"{(1 - each.byte_miss_ratio) / shared - 1:+z.1%}" for each in results.values()]
    writes = results["adaptive"].outcome.written_bytes / results["sdcp"].outcome.written_bytes
    return [f"{shared:.4f}", *gains, f"{writes:.0%}"]


def _run(workload: Workload, model: str, policy: str) -> Result:
    traffic, started = Traffic(workload.model_copy(update={"model": model})), time.process_time()
    result = compare(traffic, {policy: (POLICIES | EXTRA_POLICIES)[policy]})[policy]
    speed = result.outcome.requests.sum() / (time.process_time() - started)
    click.echo(f"{model}, {policy}: {speed:,.0f} requests a CPU-second", err=True)
    return result


if __name__ == "__main__":
    main()
