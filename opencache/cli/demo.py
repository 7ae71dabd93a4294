"""`opencache demo`"""

import click

from opencache.config.units import positive_duration
from opencache.errors import UserError
from opencache.lab.commands import plain_console, run_until_signalled
from opencache.lab.demo import run_demo

INTERRUPTED = 130


@click.command("demo")
@click.option(
    "--duration",
    type=positive_duration,
    metavar="DURATION",
    default="20s",
    show_default=True,
    help="How long to send traffic, from 1s to 1d.",
)
@click.option(
    "--keep-running", is_flag=True, help="After the result, keep the node and its traffic up."
)
def command(duration: float, keep_running: bool) -> None:
    """Watch a node move slots between four providers, under HTTPS traffic on loopback."""
    if not 1 <= duration <= 86400:
        raise UserError("--duration: should be from 1s to 1d")
    faultless = run_until_signalled(run_demo(duration, plain_console(), keep_running=keep_running))
    if faultless is None:
        click.echo("Stopped.", err=True)
        raise SystemExit(0 if keep_running else INTERRUPTED)
    raise SystemExit(0 if faultless else 1)
