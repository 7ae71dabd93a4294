"""`opencache status`"""

import asyncio
import datetime
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table
from yarl import URL

from opencache.cli.remote import open_session, parse_node
from opencache.config.text import printable
from opencache.config.units import format_size
from opencache.remote import NodeError, naming_the_cause, read_object

TIMEOUT = 15.0
DAY = 86400
EXPIRY_WARNING = 14 * DAY
TOTAL_HEADINGS = ("held", "hits", "misses", "hit ratio", "saved", "origin errors")
RECENT_HEADINGS = (
    "slots",
    "moved",
    "fill",
    "req/s",
    "hit\nratio",
    "saved\nMbit/s",
    "origin\nerrors",
    "one more\nslot saves",
)

Json = dict[str, Any]


@click.command("status")
@click.option(
    "--node",
    metavar="ADDRESS",
    default="127.0.0.1:9090",
    show_default=True,
    help="The node's listen.admin.",
)
@click.option("--token-file", type=click.Path(path_type=Path), help="The admin token.")
@click.option("--ca", type=click.Path(path_type=Path), help="Trust these PEM certificates.")
@click.option("--json", "as_json", is_flag=True, help="Print /api/status.")
def command(node: str, token_file: Path | None, ca: Path | None, as_json: bool) -> None:
    """Show a running node's allocation and traffic.

    Exits 1 if the node is not reached.
    """
    url = parse_node(node, remote_scheme="http")
    try:
        status = asyncio.run(_fetch(url, token_file, ca))
        parts = _describe(status)
    except NodeError as error:
        click.echo(f"{url}: {error}", err=True)
        raise SystemExit(1) from None
    if as_json:
        click.echo(json.dumps(status, indent=2))
        return
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    for part in parts:
        console.print(part)


async def _fetch(node: URL, token_file: Path | None, ca: Path | None) -> Json:
    try:
        async with open_session(token_file, ca) as session, asyncio.timeout(TIMEOUT):
            with naming_the_cause():
                async with session.get(node / "api/status", allow_redirects=False) as response:
                    return await read_object(response)
    except TimeoutError:
        raise NodeError(f"not reached: no answer after {TIMEOUT:g} s") from None


def _describe(status: Json) -> list[str | Table]:
    try:
        notes = [*_summary(status), *_notices(status)]
        providers = sorted(status["providers"], key=lambda provider: -provider["slots"])
        return [
            *map(printable, notes),
            "\nSince the start:",
            _table(TOTAL_HEADINGS, [_totals(provider) for provider in providers]),
            f"\nOver the last {status['recent_seconds']:.0f} s:",
            _table(RECENT_HEADINGS, [_recent(status, provider) for provider in providers]),
        ]
    except (KeyError, TypeError, ValueError, ArithmeticError):
        raise NodeError("did not answer with a node's status; is this listen.admin?") from None


def _summary(status: Json) -> Iterator[str]:
    uptime = datetime.timedelta(seconds=round(status["time"] - status["started"]))
    yield (
        f"OpenCache {status['version']}, up {uptime}, {status['connections']:,} connections, "
        f"policy {status['allocator']['policy']}"
    )
    saved = sum(map(_saved, status["providers"]))
    yield (
        f"{status['slots']:,} slots of {format_size(status['slot_size'])}, "
        f"{format_size(status['used_bytes'])} held, {format_size(saved)} saved"
    )


def _notices(status: Json) -> Iterator[str]:
    reload, disk = status["reload"], status["disk"]
    if status["draining"]:
        yield "! The node is draining."
    if reload["error"]:
        yield f"! The last reload was refused: {'; '.join(str(reload['error']).splitlines())}"
    if reload["needs_restart"]:
        yield f"! Restart the node to apply: {', '.join(reload['needs_restart'])}"
    if disk and disk["failing"]:
        yield "! The disk is failing. See the node's log."
    if disk and disk["loading"]:
        yield "! The store is still loading from disk."
    if faults := status["allocator"]["faults"]:
        yield f"! Failed allocator steps: {faults:,}"
    if cause := (status.get("operator") or {}).get("error"):
        yield f"! The operator gives no share: {cause}"
    for provider in status["providers"]:
        if (provider.get("sealed") or {}).get("lapsed"):
            yield f"! The lease of {provider['name']} has lapsed, so others have its slots."
        if provider.get("sealed") and (count := provider["refusals"]):
            yield f"! The node of {provider['name']} has failed to take {count:,} clients."
        for place, origin in enumerate(origins := provider.get("origins", []), start=1):
            if not origin["up"]:
                yield f"! Origin {place} of {len(origins)} of {provider['name']} is down."
    for certificate in status["certificates"]:
        if (left := certificate["expires"] - status["time"]) < EXPIRY_WARNING:
            fate = f"expires in {left / DAY:.1f} days" if left > 0 else "has expired"
            yield f"! The certificate for {certificate['provider'] or certificate['use']} {fate}."


def _table(headings: Sequence[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("provider", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(printable, row))
    return table


def _totals(provider: Json) -> list[str]:
    return [
        provider["name"] + _sealed_note(provider.get("sealed")),
        format_size(provider["used_bytes"]),
        f"{provider['hits']:,}",
        f"{provider['misses']:,}",
        _percent(provider["hits"], provider["hits"] + provider["misses"]),
        format_size(_saved(provider)),
        f"{provider['origin_errors']:,}",
    ]


def _saved(figures: Json) -> float:
    """An older node gives only the bytes of its hits."""
    return float(figures["saved_bytes" if "saved_bytes" in figures else "hit_bytes"])


def _sealed_note(sealed: Json | None) -> str:
    if not sealed:
        return ""
    age = sealed["report_age"]
    return " (sealed, no report yet)" if age is None else f" (sealed, reported {age:,.0f} s ago)"


def _recent(status: Json, provider: Json) -> list[str]:
    recent, seconds = provider["recent"], status["recent_seconds"] or 1
    requests = recent["hits"] + recent["misses"]
    return [
        provider["name"],
        f"{provider['slots']:,}",
        f"{recent['slots_gained']:+,}" if recent["slots_gained"] else "",
        _percent(provider["used_bytes"], provider["slots"] * status["slot_size"]),
        f"{requests / seconds:,.1f}",
        _percent(recent["hits"], requests),
        f"{_saved(recent) * 8 / 1e6 / seconds:,.2f}",
        f"{recent['origin_errors']:,}",
        _worth(status["allocator"]["objective"], provider),
    ]


def _worth(objective: str, provider: Json) -> str:
    if (worth := provider[f"slot_worth_{objective}_per_hour"]) is None:
        return "-"
    return f"{format_size(worth)}/h" if objective == "bytes" else f"{worth:,.1f} misses/h"


def _percent(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else "-"
