"""What the file system has left, which may run out before the capacity does."""

import math
import os
from pathlib import Path
from typing import NamedTuple

from opencache.clock import Clock
from opencache.logs import SparingLog

# Left free for the node's notes, and for a file that is being written.
SPARE_FILES = 32
SPARE_BYTES = 4 * 1024 * 1024


class Usage(NamedTuple):
    files: float
    size: float


def measure_free(folder: Path) -> Usage:
    """It blocks. A file system that states no total, as btrfs does for files, has no limit."""
    status = os.statvfs(folder)
    spare_bytes = min(SPARE_BYTES, status.f_blocks * status.f_frsize // 16)
    return Usage(
        status.f_favail - SPARE_FILES if status.f_files else math.inf,
        status.f_bavail * status.f_frsize - spare_bytes if status.f_blocks else math.inf,
    )


class Room:
    def __init__(self, clock: Clock) -> None:
        self._limit = Usage(math.inf, math.inf)
        self._log = SparingLog(clock.monotonic)

    def learn(self, ours: Usage, free: Usage) -> None:
        self._limit = Usage(ours.files + free.files, ours.size + free.size)

    def lacks_files(self, files: int) -> bool:
        if lacks := files > self._limit.files:
            self._warn("inodes")
        return lacks

    def lacks_bytes(self, size: int) -> bool:
        if lacks := size > self._limit.size:
            self._warn("space")
        return lacks

    def _warn(self, what: str) -> None:
        cause = f"the file system is out of {what}"
        self._log.warning("evicting before the capacity is reached", what, cause=cause)
