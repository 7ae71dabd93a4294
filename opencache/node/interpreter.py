"""Setting an interpreter up to serve: its log, its limits and its pauses."""

import asyncio
import ctypes
import resource
import ssl
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from opencache.collector import exempt_the_program
from opencache.logs import configure_logging, log_fault

# How long a thread may keep the interpreter from the event loop.
SWITCH_SECONDS = 0.001
# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 64 * 2**20, -3: 8 * 2**20, -8: 1}


def run_tuned(main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    configure_logging()
    with suppress(ValueError, OSError):
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    sys.setswitchinterval(SWITCH_SECONDS)
    _keep_freed_memory()
    exempt_the_program()
    uvloop.run(_with_discreet_errors(main()))


def _keep_freed_memory() -> None:
    """Left alone, glibc gives each freed slice back to the kernel, and faults the next one in."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            set_option(option, value)


async def _with_discreet_errors(work: Coroutine[Any, Any, None]) -> None:
    asyncio.get_running_loop().set_exception_handler(_on_loop_error)
    await work


def _on_loop_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    if isinstance(error, type):  # aiofastnet passes a class for an abandoned handshake
        error = error()
    if not isinstance(error, ConnectionError | ssl.SSLError):
        log_fault("loop", error)
