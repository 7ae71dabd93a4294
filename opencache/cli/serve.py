"""`opencache serve`"""

from pathlib import Path

import click

from opencache.node.process import serve


@click.command("serve")
@click.option("--config", required=True, type=click.Path(path_type=Path), help="The settings file.")
def command(config: Path) -> None:
    """Run a node. SIGHUP reloads the settings; SIGTERM drains and stops."""
    serve(config)
