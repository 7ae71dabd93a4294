"""Running `opencache serve` and `opencache origin` as child processes."""

import asyncio
import contextlib
import json
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from opencache.config.addresses import UNIX, Address, UnixAddress, parse_address
from opencache.errors import UserError

START_TIMEOUT = 60.0
STOP_TIMEOUT = 5.0
KEPT_LINES = 1000
STUB_READY = "origin stub listening on "
_LAUNCHER = ("-m", "opencache")

Listeners = dict[str, list[Address]]


@dataclass
class Child:
    process: asyncio.subprocess.Process
    # By kind: http, https, admin or control.
    addresses: Listeners = field(default_factory=dict)
    # The latest lines of stdout and stderr.
    output: deque[str] = field(default_factory=lambda: deque(maxlen=KEPT_LINES))

    def url(self, kind: str) -> str:
        return f"{'https' if kind == 'https' else 'http'}://{self.addresses[kind][0]}"


def running_node(
    config: Path, launcher: Sequence[str] = _LAUNCHER
) -> contextlib.AbstractAsyncContextManager[Child]:
    """A node that is listening on entry and gone on exit. `launcher` is what Python runs."""
    return _running(launcher, ["serve", "--config", str(config)], _node_listeners)


def running_origin(*flags: str) -> contextlib.AbstractAsyncContextManager[Child]:
    """An origin stub on a free loopback port, listening on entry and gone on exit."""
    return _running(_LAUNCHER, ["origin", "--listen", "127.0.0.1:0", *flags], _stub_listeners)


def _node_listeners(line: str) -> Listeners:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    if not isinstance(record, dict) or record.get("event") != "ready":
        return {}
    return {kind: list(map(_address, bound)) for kind, bound in record["listen"].items()}


def _address(logged: str) -> Address:
    is_socket = logged.startswith(UNIX)
    return UnixAddress(logged.removeprefix(UNIX)) if is_socket else parse_address(logged)


def _stub_listeners(line: str) -> Listeners:
    if not line.startswith(STUB_READY):
        return {}
    scheme, _, address = line.removeprefix(STUB_READY).partition("://")
    return {scheme: [parse_address(address)]}


@contextlib.asynccontextmanager
async def _running(
    launcher: Sequence[str], arguments: list[str], listeners_in: Callable[[str], Listeners]
) -> AsyncIterator[Child]:
    # -P: a folder named opencache in the working directory must not shadow this package.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", *launcher, *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        limit=2**22,
    )
    child = Child(process)
    ready_or_gone = asyncio.Event()
    reader = asyncio.create_task(_read_output(child, listeners_in, ready_or_gone))
    try:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(ready_or_gone.wait(), START_TIMEOUT)
        if not child.addresses:
            raise UserError("\n".join([f"opencache {arguments[0]} did not start:", *child.output]))
        yield child
    finally:
        await _stop(process)
        await reader


async def _read_output(
    child: Child, listeners_in: Callable[[str], Listeners], ready_or_gone: asyncio.Event
) -> None:
    assert child.process.stdout
    async for raw in child.process.stdout:
        line = raw.decode(errors="replace").rstrip()
        child.output.append(line)
        if not child.addresses and (listeners := listeners_in(line)):
            child.addresses = listeners
            ready_or_gone.set()
    ready_or_gone.set()


async def _stop(process: asyncio.subprocess.Process) -> None:
    try:
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            process.terminate()
            await asyncio.wait_for(process.wait(), STOP_TIMEOUT)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
