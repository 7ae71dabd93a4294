"""python -m tools.modelcheck"""

import sys
import tempfile
from pathlib import Path

import click
import uvloop

from tools.modelcheck.probe import DEFENCES
from tools.modelcheck.trial import Trial


@click.command(context_settings={"show_default": True})
@click.option("--minutes", type=click.FloatRange(0), default=10, help="Half of it on each store.")
@click.option("--seed", type=int, default=1, help="It fixes the choices, and not their timing.")
@click.option("--without", type=click.Choice(DEFENCES), help="Take a defence out of the node.")
@click.option("--workers", type=click.IntRange(1), default=1)
@click.option("--eviction", type=click.Choice(["lru", "slru", "adaptive"]), default="lru")
def main(minutes: float, seed: int, eviction: str, workers: int, without: str | None) -> None:
    """Checks a node between misbehaving clients and origins. Exits 1 on any fault."""
    faults = 0
    for store in ("memory", "disk"):
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(
                Path(folder),
                seed,
                on_disk=store == "disk",
                eviction=eviction,
                workers=workers,
                without=without or "",
            )
            uvloop.run(trial.run(minutes * 30))
        counts = ", ".join(f"{count:,} {kind}" for kind, count in trial.model.counts.items())
        click.echo(f"{store}: {counts}")
        for fault, count in trial.model.faults.items():
            click.echo(f"  FAULT, {count:,} times: {fault}")
        faults += trial.model.faults.total()
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
