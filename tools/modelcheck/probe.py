"""`opencache`, which also prints the memory that it holds on SIGUSR1.

With `--without` first, one of its defences is taken out, to show that the check notices.
"""

import asyncio
import ctypes
import gc
import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from opencache.cli import main
from opencache.lab.stage.processes import Child
from opencache.node import child, process

DEFENCES = ("clean-connections", "collection")
# What the interpreter's own allocator spends on an object, on average.
OBJECT_BYTES = 64
REPORT_SECONDS = 10.0


def processes_of(node: Child) -> list[int]:
    pid = node.process.pid
    return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]


def descriptors_of(node: Child) -> int:
    # libuv opens a spare /dev/null with its first stream.
    return sum(not each.is_char_device() for pid in processes_of(node) for each in _opened_by(pid))


async def memory_of(node: Child) -> int:
    """Of the processes of a node that this file has launched, with their arenas."""
    for pid in (pids := processes_of(node)):
        os.kill(pid, signal.SIGUSR1)
    async with asyncio.timeout(REPORT_SECONDS):
        while len(reports := [x for x in node.output if x.startswith('{"memory"')]) < len(pids):
            await asyncio.sleep(0.01)
    held = 0
    for report in reports:
        node.output.remove(report)
        held += json.loads(report)["memory"]
    for each in _opened_by(node.process.pid):
        with suppress(FileNotFoundError):
            held += each.stat().st_blocks * 512 * ("arena" in each.readlink().name)
    return held


def _opened_by(pid: int) -> Iterator[Path]:
    return Path(f"/proc/{pid}/fd").iterdir()


class _MallocInfo(ctypes.Structure):
    _fields_ = tuple((f"field{number}", ctypes.c_size_t) for number in range(10))


def _report_memory(*_: object) -> None:
    """Bytes in use. The resident size would count what is free and not yet given back."""
    from opencache.cache.keys import _slice_keys

    _slice_keys.cache_clear()  # it is bounded, and takes minutes to fill
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = _MallocInfo
    heap = mallinfo()
    mapped, allocated = heap.field4, heap.field7
    held = mapped + allocated + sys.getallocatedblocks() * OBJECT_BYTES
    os.write(1, json.dumps({"memory": held}).encode() + b"\n")


def _keep_stray_bytes() -> None:
    from opencache.origin.connection import OriginConnection

    taught: Any = OriginConnection
    receive, begin = taught.data_received, taught.begin

    def receive_or_keep(connection: Any, data: bytes) -> None:
        if connection._reader and not connection._reader.is_complete:
            receive(connection, data)
        else:
            connection.kept = data

    def begin_with_kept(connection: Any, *arguments: object) -> None:
        begin(connection, *arguments)
        if kept := vars(connection).pop("kept", None):
            connection.idle_since = None
            receive(connection, kept)

    taught.data_received, taught.begin = receive_or_keep, begin_with_kept


async def _freeze_regularly() -> None:
    while True:
        await asyncio.sleep(0.25)
        gc.collect()
        gc.freeze()


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, _report_memory)
    without = [sys.argv.pop(1), sys.argv.pop(1)] if sys.argv[1] == "--without" else []
    if "clean-connections" in without:
        _keep_stray_bytes()
    elif without:
        vars(process)["collect_regularly"] = vars(child)["collect_regularly"] = _freeze_regularly
    child.LAUNCHER = [__file__, *without, "worker"]
    child.main() if sys.argv[1] == "worker" else main()
