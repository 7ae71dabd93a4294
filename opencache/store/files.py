"""The entries' files. Everything here blocks, and runs on a thread.

Paths are plain strings: `pathlib` would cost more than the system calls.
"""

import hashlib
import os
import re
from array import array
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path

from opencache.store.sealing import seal, unseal

SHARDS = "0123456789abcdef"
TEMPORARY = ".tmp"
# More than the largest slice or record, so that a stray file cannot exhaust memory.
MAX_FILE_SIZE = 256 * 1024 * 1024
SCRATCH_SIZE = 2 * 1024 * 1024

# Writes a file's content to its descriptor.
Pour = Callable[[int], None]

_ENTRY_NAME = re.compile(r"[0-9a-f]{32}\.[0-9a-f]{16}(\.tmp)?")


@lru_cache(maxsize=4096)
def tag_of(provider: str) -> str:
    return hashlib.blake2b(provider.encode(), digest_size=8).hexdigest()


@dataclass
class Listing:
    """The entries on disk, in columns: a million objects would stall the garbage collector."""

    keys: bytearray = field(default_factory=bytearray)
    owners: "array[int]" = field(default_factory=lambda: array("i"))
    sizes: "array[int]" = field(default_factory=lambda: array("q"))
    times: "array[int]" = field(default_factory=lambda: array("q"))


class Files:
    def __init__(self, root: Path) -> None:
        self._root = str(root)
        self._unsynced: set[str] = set()

    @cached_property
    def _scratch(self) -> memoryview:
        """The writer's. Sealing is cheaper into memory that is already warm."""
        return memoryview(bytearray(SCRATCH_SIZE))

    def path_of(self, provider: str, key: bytes) -> str:
        name = key.hex()
        return f"{self._root}/{name[0]}/{name}.{tag_of(provider)}"

    def read(self, path: str, key: bytes, secret: bytes) -> bytes | None:
        """None if the file is missing or damaged."""
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            sealed = os.read(descriptor, min(os.fstat(descriptor).st_size, MAX_FILE_SIZE))
        finally:
            os.close(descriptor)
        return unseal(secret, key, sealed)

    def write(self, path: str, pour: Pour) -> None:
        """Not synced: a file torn by a power cut fails its tag, and is a miss."""
        try:
            _write(path + TEMPORARY, pour, sync=False)
        except FileNotFoundError:
            os.mkdir(os.path.dirname(path), 0o700)
            _write(path + TEMPORARY, pour, sync=False)
        os.rename(path + TEMPORARY, path)

    def seal_into(self, key: bytes, secret: bytes, content: bytes, file: int) -> None:
        _pour(seal(secret, key, content, self._scratch), file)

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(path)
            self._unsynced.add(os.path.dirname(path))

    def settle(self, path: str, *, keep: bool) -> None:
        """Make the deletions in this file's folder durable."""
        if not keep:
            self.delete(path)
        if (folder := os.path.dirname(path)) in self._unsynced:
            _sync_folder(folder)
            self._unsynced.discard(folder)

    def touch(self, paths: Iterable[str], time_ns: int) -> None:
        for position, path in enumerate(paths):
            with suppress(OSError):
                os.utime(path, ns=(time_ns + position, time_ns + position))

    def scan(self, owners: Mapping[str, int]) -> Listing:
        """List the entries of these tags. Delete unfinished ones, and other providers'."""
        listing = Listing()
        for shard in SHARDS:
            with suppress(FileNotFoundError), os.scandir(f"{self._root}/{shard}") as entries:
                for entry in entries:
                    name = entry.name
                    if not _ENTRY_NAME.fullmatch(name) or name[0] != shard:
                        continue
                    try:
                        if (owner := owners.get(name[33:])) is None:
                            os.unlink(entry.path)
                            continue
                        status = entry.stat()
                    except OSError:
                        continue
                    listing.keys += bytes.fromhex(name[:32])
                    listing.owners.append(owner)
                    listing.sizes.append(status.st_size)
                    listing.times.append(status.st_mtime_ns)
        return listing


def write_durably(path: Path, *parts: bytes | memoryview) -> None:
    """Replace a file, mode 0600, so that a crash leaves the old content or the new."""
    _write(f"{path}{TEMPORARY}", partial(_pour, parts), sync=True)
    os.rename(f"{path}{TEMPORARY}", path)
    _sync_folder(str(path.parent))


def _pour(parts: tuple[bytes | memoryview, ...], file: int) -> None:
    written = os.writev(file, parts)
    while written < sum(map(len, parts)):  # the next write names the cause
        written += os.write(file, b"".join(parts)[written:])


def _write(path: str, pour: Pour, *, sync: bool) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        pour(descriptor)
        if sync:
            os.fsync(descriptor)
    except OSError:
        os.unlink(path)
        raise
    finally:
        os.close(descriptor)


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
