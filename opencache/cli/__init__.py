"""The `opencache` command. Each subcommand is a module here that defines `command`."""

import importlib
from itertools import takewhile

import click

from opencache import __version__
from opencache.errors import UserError

COMMANDS = (
    "demo",
    "estimate",
    "init",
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
# Given twice, these plainly ask for both.
MEANT_AS_A_LIST = ("--node", "--slots")


def _check_second_values(command: click.Command, arguments: list[str]) -> None:
    """click would silently take the last, which a script may do on purpose."""
    options = [each for each in command.params if isinstance(each, click.Option)]
    takes_values = {name: each for each in options if not each.is_flag for name in each.opts}
    given: dict[str, str] = {}
    words = iter(takewhile("--".__ne__, arguments))
    for word in words:
        name, has_value, value = word.partition("=")
        if option := takes_values.get(name):
            value = value if has_value else next(words, "")
            if option.multiple or given.setdefault(name, value) == value:
                continue
            if name in MEANT_AS_A_LIST:
                raise UserError(f"{name} is given twice, and takes one value")
            click.echo(f"warning: {name} is given twice; the last one counts", err=True)


class _Commands(click.Group):
    """Imports a subcommand only when it runs, so that `serve` never loads the lab."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command:
            _check_second_values(command, rest)
        return name, command, rest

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
