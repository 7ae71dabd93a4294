"""`opencache estimate`"""

import json
import os
from pathlib import Path

import click

from opencache.config.document import Document
from opencache.config.settings import MIB, Settings
from opencache.config.units import MAX_CAPACITY, parse_size
from opencache.errors import UserError
from opencache.lab.commands import (
    check_report,
    host_option,
    print_parts,
    showing_progress,
    write_report,
)
from opencache.lab.estimate.census import Census
from opencache.lab.estimate.owners import ByHost, BySettings
from opencache.lab.estimate.player import Player
from opencache.lab.estimate.report import Estimate, usual_capacities
from opencache.lab.page import to_html

MAX_CAPACITIES = 20
# Slices played under each policy: over all capacities, and at any one.
MAX_PLAYED, MAX_SAMPLE = 4_000_000, 1_500_000
_DEFAULTS = Settings.model_construct(providers=[])


@click.command("estimate")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=click.Path(allow_dash=True))
@click.option(
    "--capacity",
    "written",
    metavar="SIZES",
    multiple=True,
    help="Such as 100GB,1TB.  [default: five, up to what would hold everything]",
)
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    help="Take the providers, their floors and their rules from a node's settings.",
)
@host_option
@click.option(
    "--report",
    metavar="FILE.html",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write a page with charts. It holds no URL.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def command(
    logs: tuple[str, ...],
    written: tuple[str, ...],
    config: Path | None,
    host: str | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Tell from access logs how much traffic a cache would have saved.

    A LOG may be of nginx, Apache, Varnish, Squid, IIS or CloudFront, or JSON lines, CSV or a
    research trace. It may be compressed, and - is standard input.
    """
    capacities, paths = _capacities(written), _distinct(logs)
    settings = Document(config).parse(Settings) if config else None
    if report:
        check_report(report)
    if settings and not host and len(settings.providers) == 1:
        host = settings.providers[0].hosts[0]
    census = Census(
        BySettings(settings) if settings else ByHost(),
        (settings and settings.storage.slice_size) or MIB,
        min(MAX_SAMPLE, MAX_PLAYED // (len(capacities) or 5)),
        host,
    )
    with showing_progress("reading") as on_progress:
        census.take(paths, on_progress)
    player = Player(census, settings or _DEFAULTS)
    configured = settings.storage.capacity if settings else None
    capacities = capacities or usual_capacities(player.footprint, configured)
    with showing_progress("simulating") as on_progress:
        estimate = Estimate(census, player, settings, capacities, on_progress)
    if as_json:
        click.echo(json.dumps(estimate.summary(), indent=2))
    else:
        print_parts(estimate.parts())
    if report:
        write_report(report, to_html("What a cache would save", estimate.parts()))


def _capacities(written: tuple[str, ...]) -> list[int]:
    sizes = set()
    for each in (part.strip() for listed in written for part in listed.split(",")):
        try:
            sizes.add(size := parse_size(each))
        except ValueError as error:
            raise UserError(f"--capacity: {error}") from None
        if not 1000 <= size <= MAX_CAPACITY:
            raise UserError(f"--capacity: {each!r} should be from 1kB to 4PiB, such as 100GB")
    if len(sizes) > MAX_CAPACITIES:
        raise UserError(f"--capacity: takes at most {MAX_CAPACITIES} sizes")
    return sorted(sizes)


def _distinct(logs: tuple[str, ...]) -> list[Path]:
    """A log that was read twice would be all hits the second time."""
    return list({os.path.realpath(each): Path(each) for each in logs}.values())
