"""`opencache preposition`"""

from pathlib import Path

import click

from opencache.cli.targets import URLS, batches, gather_urls
from opencache.cli.triggers import Job, trigger_options
from opencache.errors import UserError


@click.command("preposition")
@trigger_options(default_timeout="1h")
def command(
    urls: tuple[str, ...],
    nodes: tuple[str, ...],
    token_file: Path,
    ca: Path | None,
    timeout: float,
    files: tuple[Path, ...],
) -> None:
    """Have running nodes fetch a provider's content ahead of demand.

    Exits 1, and names the node, if one is not reached or a fetch fails.
    """
    if not (wanted := gather_urls(urls, files)):
        raise UserError("nothing to preposition: give URLs or --file")
    Job("preposition", list(batches(URLS, wanted)), timeout).run(nodes, token_file, ca)
