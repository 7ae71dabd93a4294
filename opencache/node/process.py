"""A node as a whole process: its signals, and the service manager."""

import asyncio
import os
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path

from opencache.collector import collect_regularly
from opencache.node.interpreter import run_tuned
from opencache.node.node import Node
from opencache.tasks import Tasks


def serve(config: Path) -> None:
    """Until SIGTERM or SIGINT. Raises UserError."""
    # A reload that comes before the node can handle it must not kill it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    run_tuned(lambda: _run(Node(config)))


async def _run(node: Node) -> None:
    loop = asyncio.get_running_loop()
    stop, reload = asyncio.Event(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, reload.set)
    await node.start()
    tasks = Tasks()
    tasks.start(_reload_on(reload, node))
    tasks.start(collect_regularly())
    _notify("READY=1")
    await stop.wait()
    _notify("STOPPING=1")
    await tasks.cancel()
    await node.stop()


async def _reload_on(asked: asyncio.Event, node: Node) -> None:
    while True:
        await asked.wait()
        asked.clear()
        _notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        await node.reload()
        _notify("READY=1")


def _notify(state: str) -> None:
    """systemd's sd_notify protocol."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)
