"""`opencache check`"""

import time
from pathlib import Path

import click

from opencache.config.units import format_size
from opencache.node.setup import Setup
from opencache.node.snapshot import Snapshot


@click.command("check")
@click.option("--config", required=True, type=click.Path(path_type=Path), help="The settings file.")
def command(config: Path) -> None:
    """Check a settings file and the files that it names. Exits 2 if they are bad."""
    setup = Setup(Snapshot(config), time.time())
    for warning in setup.warnings:
        click.echo(f"warning: {warning}", err=True)
    storage, count = setup.settings.storage, len(setup.settings.providers)
    click.echo(
        f"{config} is good: {count} provider{'s' * (count != 1)}, {storage.slots} slots of "
        f"{format_size(storage.slot_size)} {'on disk' if storage.path else 'in memory'}."
    )
