"""Sends triggers (RFC 8007) to several nodes at once, and waits for each result."""

import asyncio
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
import click
from yarl import URL

from opencache.cli.remote import open_session, parse_node
from opencache.cli.targets import PATTERNS, URLS, Batch
from opencache.config.text import printable
from opencache.config.units import positive_duration
from opencache.errors import UserError
from opencache.remote import NodeError, naming_the_cause, read_object
from opencache.rules.hosts import is_loopback

COLLECTION = "/OC/CMI/triggers"
COMMAND_TYPE = "application/cdni; ptype=ci-trigger-command"
CDN_PATH = ["AS0:opencache-cli"]
SUCCEEDED = ("complete", "processed")
UNFINISHED = ("pending", "active", "cancelling", "canceling")
FIRST_PAUSE, LONGEST_PAUSE = 0.02, 1.0
MAX_LINES = 20

FILE = click.Path(path_type=Path)
Command = TypeVar("Command", bound=Callable[..., None])


def trigger_options(default_timeout: str) -> Callable[[Command], Command]:
    options = [
        click.argument("urls", metavar="[URL]...", nargs=-1),
        click.option(
            "--node",
            "nodes",
            metavar="ADDRESS",
            multiple=True,
            required=True,
            help="A node's listen.control. Repeat it for each node of a cluster.",
        ),
        click.option("--token-file", type=FILE, required=True, help="The provider's token."),
        click.option("--ca", type=FILE, help="Trust these PEM certificates."),
        click.option(
            "--timeout",
            type=positive_duration,
            metavar="DURATION",
            default=default_timeout,
            show_default=True,
            help="How long to wait for the result.",
        ),
        click.option("--file", "files", type=FILE, multiple=True, help="URLs, one on each line."),
    ]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


@dataclass(frozen=True)
class Job:
    kind: str
    batches: Sequence[Batch]
    timeout: float

    def run(self, written_nodes: Sequence[str], token_file: Path, ca: Path | None) -> None:
        """Print each node's result. Exits 1 unless every node did all of it."""
        nodes = list(dict.fromkeys(map(_control_address, written_nodes)))
        if failed := asyncio.run(self._on_all(nodes, token_file, ca)):
            advice = "" if self.kind == "preposition" else " They may still hold the old content."
            names = ", ".join(map(str, failed))
            click.echo(f"Not done on {len(failed)} of {len(nodes)}: {names}.{advice}", err=True)
            raise SystemExit(1)

    async def _on_all(self, nodes: list[URL], token_file: Path, ca: Path | None) -> list[URL]:
        async with open_session(token_file, ca) as session:
            done = await asyncio.gather(*(self._on(_Node(session, node)) for node in nodes))
        return [node for node, succeeded in zip(nodes, done, strict=True) if not succeeded]

    async def _on(self, node: "_Node") -> bool:
        states: set[str] = set()
        problems: list[str] = []
        try:
            async with asyncio.timeout(self.timeout):
                with naming_the_cause():
                    for batch in self.batches:
                        resource = await node.carry_out({"type": self.kind, **batch})
                        states.add(state := printable(resource["status"]))
                        if state not in SUCCEEDED:
                            problems += [f"{state}: {line}" for line in _errors(resource)]
        except TimeoutError:
            problems.insert(0, f"{node.waiting_for} after {self.timeout:g} s; see --timeout")
        except NodeError as error:
            problems.insert(0, str(error))
        for problem in problems[:MAX_LINES]:
            click.echo(f"{node.url}: {problem}", err=True)
        if len(problems) > MAX_LINES:
            click.echo(f"{node.url}: and {len(problems) - MAX_LINES:,} more", err=True)
        if not problems:
            click.echo(f"{node.url}: {'processed' if 'processed' in states else 'complete'}")
        return not problems


def _control_address(written: str) -> URL:
    node = parse_node(written, remote_scheme="https")
    if node.scheme == "http" and not is_loopback(node.host or ""):
        raise UserError(f"--node: {node} would carry the token in clear; use https://")
    return node


class _Node:
    def __init__(self, session: aiohttp.ClientSession, url: URL) -> None:
        self._session = session
        self.url = url
        self.waiting_for = ""

    async def carry_out(self, trigger: dict[str, object]) -> dict[str, Any]:
        """The trigger's last status resource."""
        self.waiting_for = "not reached: no answer"
        location, resource = await self._submit(trigger)
        pauses = _pauses()
        while resource.get("status") in UNFINISHED:
            self.waiting_for = f"still {resource['status']}"
            await asyncio.sleep(next(pauses))
            async with self._session.get(location, allow_redirects=False) as response:
                resource = await read_object(response)
        if "status" not in resource:
            raise NodeError("did not answer with a trigger's status; is this listen.control?")
        return resource

    async def _submit(self, trigger: dict[str, object]) -> tuple[URL, dict[str, Any]]:
        body = json.dumps({"trigger": trigger, "cdn-path": CDN_PATH}).encode()
        pauses = _pauses()
        while True:
            async with self._session.post(
                self.url.with_path(COLLECTION),
                data=body,
                headers={"Content-Type": COMMAND_TYPE},
                allow_redirects=False,
            ) as response:
                if response.status != 429:
                    resource = await read_object(response)
                    return self._own_url(response.headers.get("Location", "")), resource
            self.waiting_for = "too many triggers are still open"
            await asyncio.sleep(next(pauses))

    def _own_url(self, location: str) -> URL:
        """Only the path is followed, so that the token goes to no other host."""
        try:
            path = self.url.with_path(COLLECTION).join(URL(location)).raw_path
        except ValueError:
            raise NodeError("sent a Location that is not a URL") from None
        return self.url.with_path(path, encoded=True)


def _pauses() -> Iterator[float]:
    pause = FIRST_PAUSE
    while True:
        yield pause
        pause = min(1.5 * pause, LONGEST_PAUSE)


def _errors(resource: dict[str, Any]) -> list[str]:
    """A line for each URL or pattern that the node names, and at least one."""
    lines = []
    try:
        for error in resource.get("errors", ()):
            cause = error.get("description") or error.get("error")
            targets = [*error.get(URLS, ()), *(each["pattern"] for each in error.get(PATTERNS, ()))]
            lines += [f"{target}: {cause}" for target in targets] or [cause]
    except (AttributeError, KeyError, TypeError):
        lines.append("its list of errors is malformed")
    return [printable(line) for line in lines] or ["no cause given"]
