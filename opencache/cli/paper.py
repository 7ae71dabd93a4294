"""`opencache paper`"""

from pathlib import Path

import click

from opencache.bundled import BUNDLED
from opencache.config.document import Document
from opencache.errors import UserError
from opencache.lab.charts import to_svg
from opencache.lab.commands import check_writable, showing_progress, write_file
from opencache.lab.paper.experiments import EXPERIMENTS
from opencache.lab.paper.plan import Plan
from opencache.lab.workloads.workload import load_workload


@click.command("paper")
@click.argument(
    "plan", type=click.Path(path_type=Path), default=BUNDLED / "paper" / "experiments.yaml"
)
@click.option(
    "--out",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    default="figures",
    show_default=True,
    help="Where to write a.svg to e.svg.",
)
def command(plan: Path, out: Path) -> None:
    """Run the SDCP paper's experiments, print their tables and draw their figures.

    PLAN is the bundled paper/experiments.yaml unless given.
    """
    experiments = {name: each for name, each in Document(plan).parse(Plan) if each}
    if not experiments:
        raise UserError(f"{plan}: names none of the experiments a to e")
    workloads = {
        name: load_workload(each.workload, needs_slots=True) for name, each in experiments.items()
    }
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{out}: cannot be created: {error.strerror}") from None
    for name in experiments:
        check_writable(out / f"{name}.svg")
    for name, experiment in experiments.items():
        with showing_progress(f"experiment {name.upper()}") as on_progress:
            finding = EXPERIMENTS[name](experiment, workloads[name], on_progress)
        click.echo(f"## {name.upper()}. {finding.title}\n\n{_markdown(finding.table)}\n")
        write_file(out / f"{name}.svg", to_svg(finding.charts))
    click.echo(f"Wrote the figures to {out}.", err=True)


def _markdown(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = table[0], ["-" * width for width in widths], *table[1:]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
