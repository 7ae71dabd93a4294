"""The tests that generate their own inputs, run for long and under new seeds."""

import itertools
import subprocess
import sys
import time

import click

FUZZED = ("tests/fuzz", "tests/rules")


@click.command(context_settings={"show_default": True})
@click.option("--minutes", type=click.FloatRange(0), default=10, help="No seed starts after this.")
@click.option("--seed", type=int, default=1, help="The first.")
def main(minutes: float, seed: int) -> None:
    """Fuzzes the node's parsers. Exits 1 on the first fault, and shows its smallest input."""
    until = time.monotonic() + minutes * 60
    for each in itertools.count(seed):
        click.echo(f"seed {each}")
        options = ("--hypothesis-profile=long", f"--hypothesis-seed={each}", "--timeout=0")
        if subprocess.call([sys.executable, "-m", "pytest", "-q", "-nauto", *options, *FUZZED]):
            sys.exit(1)
        if time.monotonic() >= until:
            return


if __name__ == "__main__":
    main()
