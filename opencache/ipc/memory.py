"""Files that exist in memory alone, and end with the last process that holds them.

A Python built against an old C library lacks `os.memfd_create`, and none can punch a hole.
"""

import ctypes
import mmap
import os

_CLOSE_ON_EXEC = 1
_PUNCH_HOLE = 0x02 | 0x01  # FALLOC_FL_PUNCH_HOLE, with FALLOC_FL_KEEP_SIZE

_libc = ctypes.CDLL(None, use_errno=True)


def create(name: str, size: int = 0) -> int:
    """Its descriptor. A page takes memory only once it is used."""
    descriptor: int = _libc.memfd_create(f"opencache-{name}".encode(), _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    try:
        os.fchmod(descriptor, 0o600)
        os.ftruncate(descriptor, size)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def view(descriptor: int, *, is_dense: bool = False) -> mmap.mmap:
    """If every page will be used, mapping them all now spares requests thousands of faults."""
    return mmap.mmap(descriptor, 0, mmap.MAP_SHARED | (mmap.MAP_POPULATE if is_dense else 0))


def give_back(descriptor: int, start: int, size: int) -> None:
    """Free these pages. They read as zeros from now on."""
    _libc.fallocate64(descriptor, _PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(size))
