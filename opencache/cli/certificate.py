"""`opencache certificate`"""

from pathlib import Path

import click
from pydantic import TypeAdapter, ValidationError

from opencache.config.addresses import HostPattern
from opencache.errors import UserError
from opencache.lab.stage.certificates import write_certificate


@click.command("certificate")
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@click.option(
    "--out",
    metavar="STEM",
    type=click.Path(path_type=Path),
    help="Write STEM.pem and STEM.key.  [default: the first host]",
)
def command(hosts: tuple[str, ...], out: Path | None) -> None:
    """Write a throw-away self-signed certificate and its key, good for 30 days."""
    names = list(dict.fromkeys(map(_checked, hosts)))
    certificate, key = write_certificate(names, out or Path(names[0].strip("*.[]")))
    click.echo(f"Wrote {certificate} and {key} for {', '.join(names)}.")


def _checked(host: str) -> str:
    try:
        return TypeAdapter[str](HostPattern).validate_python(host)
    except ValidationError:
        raise UserError(f"{host!r} is not a host name or IP address") from None
