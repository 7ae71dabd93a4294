"""A worker's process: how the supervisor starts it, and its `main`."""

import asyncio
import ctypes
import os
import signal
import socket
import sys
from collections.abc import Sequence

from opencache.clock import Clock
from opencache.collector import collect_regularly
from opencache.node.interpreter import run_tuned
from opencache.node.member import Member
from opencache.tasks import Tasks

_SET_PARENT_DEATH_SIGNAL = 1

LAUNCHER = ["-m", "opencache.node.worker_main"]


async def spawn(
    connection: socket.socket, descriptors: Sequence[int]
) -> asyncio.subprocess.Process:
    # The supervisor's own path, so that it is the same package. numpy would start a thread a core.
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", *LAUNCHER, str(connection.fileno())),
        stdin=asyncio.subprocess.DEVNULL,
        pass_fds=[connection.fileno(), *descriptors],
        env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        | settings,
    )


def main() -> None:
    # This ends even a worker that is stuck. If the supervisor is gone already, so is the channel.
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
    run_tuned(lambda: _work(socket.socket(fileno=int(sys.argv[-1]))))


async def _work(connection: socket.socket) -> None:
    tasks = Tasks()
    tasks.start(collect_regularly())
    await Member(connection, Clock(), owns_descriptors=True).has_ended.wait()
    os._exit(0)  # a thread that is matching a pattern must not keep it
