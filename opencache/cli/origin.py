"""`opencache origin`"""

import asyncio
import ssl
from pathlib import Path

import click

from opencache.config.addresses import Address, parse_address
from opencache.errors import UserError
from opencache.lab.commands import EXISTING_FILE, duration, run_until_signalled
from opencache.lab.stage.processes import STUB_READY
from opencache.lab.stage.stub import Stub, server_context, serving


@click.command("origin", context_settings={"show_default": True})
@click.option(
    "--listen",
    type=parse_address,
    metavar="ADDRESS",
    default="127.0.0.1:8000",
    help="Port 0 picks a free port.",
)
@click.option("--certificate", type=EXISTING_FILE, help="Serve HTTPS with this PEM certificate.")
@click.option("--key", type=EXISTING_FILE, help="The certificate's key.")
@click.option("--max-age", type=duration, default="1d", help="How long responses stay fresh.")
@click.option("--latency", type=duration, default="0s", help="Wait before each response.")
@click.option(
    "--failure-rate",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="The fraction of requests that get 503.",
)
def command(
    listen: Address,
    certificate: Path | None,
    key: Path | None,
    max_age: float,
    latency: float,
    failure_rate: float,
) -> None:
    """Run an origin stub that has a cacheable object at every host and path.

    The same path always gives the same bytes. Choose how many with ?size=64KiB.
    """
    if bool(certificate) != bool(key):
        raise UserError("--certificate and --key go together")
    tls = server_context(certificate, key) if certificate and key else None
    run_until_signalled(_serve(Stub(int(max_age), latency, failure_rate), listen, tls))


async def _serve(stub: Stub, address: Address, tls: ssl.SSLContext | None) -> None:
    async with serving(stub, address, tls) as bound:
        click.echo(f"{STUB_READY}{'https' if tls else 'http'}://{bound}")
        await asyncio.Event().wait()
