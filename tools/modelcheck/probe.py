"""`opencache`, which also prints the memory that it holds on SIGUSR1.

With `--without` first, one of its defences is taken out, to show that the check notices.
"""

import asyncio
import ctypes
import gc
import json
import signal
import sys
from pathlib import Path
from typing import Any

from opencache.cli import main
from opencache.lab.processes import Child
from opencache.node import process

DEFENCES = ("clean-connections", "collection")
# What the interpreter's own allocator spends on an object, on average.
OBJECT_BYTES = 64
REPORT_SECONDS = 10.0


def descriptors_of(node: Child) -> int:
    # libuv opens a spare /dev/null with its first stream.
    opened = Path(f"/proc/{node.process.pid}/fd").iterdir()
    return sum(not each.is_char_device() for each in opened)


async def memory_of(node: Child) -> int:
    """Of a node that this file has launched."""
    node.process.send_signal(signal.SIGUSR1)
    async with asyncio.timeout(REPORT_SECONDS):
        while not (reports := [line for line in node.output if line.startswith('{"memory"')]):
            await asyncio.sleep(0.01)
    node.output.remove(reports[0])
    return int(json.loads(reports[0])["memory"])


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
    print(json.dumps({"memory": held}), flush=True)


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
    if sys.argv[1] == "--without":
        if sys.argv[2] == "clean-connections":
            _keep_stray_bytes()
        else:
            vars(process)["collect_regularly"] = _freeze_regularly
        del sys.argv[1:3]
    main()
