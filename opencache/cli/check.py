"""`opencache check`"""

import time
from pathlib import Path

import click

from opencache.config.provider import ProviderSettings
from opencache.config.units import format_bytes, format_size
from opencache.node.setup import Setup
from opencache.node.snapshot import Snapshot


@click.command("check")
@click.option("--config", required=True, type=click.Path(path_type=Path), help="The settings file.")
def command(config: Path) -> None:
    """Check a settings file and the files that it names. Exits 2 if they are bad."""
    setup = Setup(Snapshot(config), time.time())
    for warning in setup.warnings:
        click.echo(f"warning: {warning}", err=True)
    storage, providers = setup.settings.storage, setup.settings.providers
    click.echo(
        f"{config} is good: {len(providers)} provider{'s' * (len(providers) != 1)}, "
        f"{storage.slots} slots of {format_size(storage.slot_size)} "
        f"{'on disk' if storage.path else 'in memory'}.\n"
        f"Capacity: {format_size(storage.capacity)} ({format_bytes(storage.capacity)})"
        + (f", in {storage.path}" if storage.path else "")
        + ", or as much of that as the operator gives" * bool(setup.operator)
    )
    for provider in providers:
        click.echo(_describe(provider, storage.slot_size))


def _describe(provider: ProviderSettings, slot_size: int) -> str:
    facts = [", ".join(provider.hosts)]
    if provider.sealed:
        facts.append(f"sealed, at {provider.sealed}")
    else:
        facts += [
            f"from {', then '.join(provider.origin)}",
            f"{'with' if provider.tls else 'no'} TLS",
        ]
    if provider.min_slots:
        facts.append(f"at least {format_size(provider.min_slots * slot_size)}")
    if provider.max_slots is not None:
        facts.append(f"at most {format_size(provider.max_slots * slot_size)}")
    return f"{provider.name}: {'; '.join(facts)}"
