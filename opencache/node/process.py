"""A node as a whole process: signals, the service manager, and the interpreter's own pauses."""

import asyncio
import ctypes
import os
import resource
import signal
import socket
import ssl
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import uvloop

from opencache.collector import collect_regularly, exempt_the_program
from opencache.logs import configure_logging, log_fault
from opencache.node.node import Node
from opencache.tasks import Tasks

# How long a worker thread may keep the interpreter from the event loop.
SWITCH_SECONDS = 0.001
# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 64 * 2**20, -3: 8 * 2**20, -8: 1}


def serve(config: Path) -> None:
    """Until SIGTERM or SIGINT. Raises UserError."""
    # A reload that comes before the node can handle it must not kill it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    configure_logging()
    with suppress(ValueError, OSError):
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    sys.setswitchinterval(SWITCH_SECONDS)
    _keep_freed_memory()
    exempt_the_program()
    uvloop.run(_run(Node(config)))


def _keep_freed_memory() -> None:
    """Left alone, glibc gives each freed slice back to the kernel, and faults the next one in."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            set_option(option, value)


async def _run(node: Node) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_on_loop_error)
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


def _on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    if isinstance(error, type):  # aiofastnet passes a class for an abandoned handshake
        error = error()
    if not isinstance(error, ConnectionError | ssl.SSLError):
        log_fault("loop", error)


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
