"""Starting programs on one core, and reading what they cost from /proc."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, CLIENT_CORE = CORES[0], CORES[-1]
TICK = 1 / os.sysconf("SC_CLK_TCK")


@contextmanager
def on_server_core() -> Iterator[None]:
    """What is started within inherits the core. All else runs on the other."""
    os.sched_setaffinity(0, {SERVER_CORE})
    try:
        yield
    finally:
        os.sched_setaffinity(0, {CLIENT_CORE})


def program(name: str) -> str:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or sys.exit(f"Needs {name}.")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@asynccontextmanager
async def daemon(port: int, name: str, *arguments: object) -> AsyncIterator[int]:
    """Yields its process id once it listens."""
    command = [program(name), *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if child.poll() is not None:
                    sys.exit(f"{' '.join(command)} did not start.")
                await asyncio.sleep(0.05)
            yield child.pid
        finally:
            child.terminate()


def family_of(roots: list[int]) -> dict[int, int]:
    """These processes and their children, each with its user and system time in ticks."""
    family = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            pid, fields = int(path.parent.name), path.read_text().rpartition(")")[2].split()
            if pid in roots or int(fields[1]) in roots:
                family[pid] = int(fields[11]) + int(fields[12])
    return family


def cpu_seconds(roots: list[int]) -> float:
    return sum(family_of(roots).values()) * TICK


def resident_bytes(pid: int, *, peak: bool = False) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)[0]) * 1024
