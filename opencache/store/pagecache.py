"""Reading a file only if that needs no disk, which makes it safe on the event loop.

Handing a read to a thread and back costs more than the read. Linux 5.12 can refuse, in place
of waiting, both to open a path that is not cached and to read pages that are not.
"""

import ctypes
import errno
import mmap
import os
import platform
import struct
import sys
from functools import partial

BUFFER_SIZE = 4 * 1024 * 1024 + 4096

_ENCODING = sys.getfilesystemencoding()
_OPENAT2 = 437
_AT_FDCWD = -100
_RESOLVE_CACHED = 0x20
_UNSUPPORTED = frozenset({errno.ENOSYS, errno.EINVAL, errno.EOPNOTSUPP, errno.EPERM})


class PageCache:
    def __init__(self) -> None:
        self._works = (
            sys.platform == "linux"
            and platform.machine() in ("x86_64", "aarch64")
            and hasattr(os, "RWF_NOWAIT")  # not in a Python built against an old C library
        )
        if self._works:
            self._buffer = memoryview(mmap.mmap(-1, BUFFER_SIZE))
            # struct open_how. Python has no binding for openat2.
            self._how = struct.pack(
                "QQQ", os.O_RDONLY | os.O_CLOEXEC | os.O_NOATIME, 0, _RESOLVE_CACHED
            )
            # PyDLL keeps the interpreter, which is right for a call that cannot wait.
            syscall = ctypes.PyDLL(None, use_errno=True).syscall
            self._open = partial(syscall, ctypes.c_long(_OPENAT2), ctypes.c_long(_AT_FDCWD))
            self._how_size = ctypes.c_long(len(self._how))

    def read(self, path: str) -> memoryview | None:
        """The start of the file, and usually all of it. Valid until the next call."""
        if not self._works:
            return None
        descriptor = self._open(
            path.encode(_ENCODING, "surrogateescape"), self._how, self._how_size
        )
        if descriptor < 0:
            self._works = ctypes.get_errno() not in _UNSUPPORTED
            return None
        try:
            size = os.preadv(descriptor, [self._buffer], 0, os.RWF_NOWAIT)
        except OSError as error:
            self._works = error.errno not in _UNSUPPORTED
            return None
        finally:
            os.close(descriptor)
        return self._buffer[:size] if size < BUFFER_SIZE else None
