"""Garbage collection that frees every cycle, and whose pauses do not grow with the cache.

A full collection visits every object that the collector tracks: at a million entries, for
seconds. Stored entries are plain data and cannot be part of a cycle, so they are exempt.
All else stays tracked, however long it lives.
"""

import asyncio
import ctypes
import gc
import time
from collections.abc import Callable
from typing import TypeVar

COLLECT_SECONDS = 1.0
# When collections are slow they come less often, and take no more than this share of the time.
MAX_SHARE_OF_TIME = 0.01
# So high that the timer nearly always comes first.
COLLECT_AFTER_OBJECTS = 25_000

Data = TypeVar("Data")

_untrack: Callable[[object], None] = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
    ("PyObject_GC_UnTrack", ctypes.pythonapi)
)


def exempt(data: Data) -> Data:
    """Leave this one object to its reference count. Nothing in it may ever lead back to it."""
    if gc.is_tracked(data):
        _untrack(data)
    return data


def exempt_the_program() -> None:
    """Call it before there is a node, while all that exists is code that lasts anyway."""
    gc.collect()
    gc.freeze()


async def collect_regularly() -> None:
    """Python collects by the count of new objects, which lets a few large ones wait for ever."""
    gc.set_threshold(COLLECT_AFTER_OBJECTS)
    while True:
        began = time.thread_time()
        gc.collect()
        pause = time.thread_time() - began
        await asyncio.sleep(max(COLLECT_SECONDS, pause / MAX_SHARE_OF_TIME))
