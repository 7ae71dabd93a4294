"""The `opencache` command. Each subcommand is a module here that defines `command`."""

import importlib

import click

from opencache import __version__
from opencache.errors import UserError

COMMANDS = (
    "demo",
    "serve",
    "check",
    "status",
    "purge",
    "preposition",
    "certificate",
    "schema",
    "origin",
    "loadgen",
    "simulate",
    "paper",
)


class _Commands(click.Group):
    """Imports a subcommand only when it runs, so that `serve` never loads the lab."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except UserError as error:
            click.echo(str(error), err=True)
            ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="opencache")
def main() -> None:
    """An HTTPS edge cache that moves space between providers to save the most traffic."""
