"""Reading an entry's file, without ever making the event loop wait for the disk."""

import errno
from collections.abc import Sequence
from functools import partial

from opencache.limits import divide
from opencache.store.files import Files
from opencache.store.pagecache import PageCache
from opencache.store.partition import Partition
from opencache.store.sealing import unseal
from opencache.store.threads import Threads

READER_THREADS = 4
MAX_QUEUED_READS = 4096
MAX_QUEUED_BYTES = 64 * 1024 * 1024
DISK_TIMEOUT = 10.0


def divide_the_disk(partitions: Sequence[Partition]) -> None:
    divide(MAX_QUEUED_READS, [each.limits.disk_reads for each in partitions])
    divide(MAX_QUEUED_BYTES, [each.limits.disk_writes for each in partitions])


def is_the_disks_fault(error: OSError) -> bool:
    return error.errno not in (errno.EMFILE, errno.ENFILE)


class Reading:
    def __init__(self, files: Files) -> None:
        self.threads = Threads("disk-read", READER_THREADS)
        self._files = files
        self._page_cache = PageCache()

    def at_once(self, partition: Partition, key: bytes, secret: bytes) -> bytes | None:
        """None says nothing of the file: a failed tag may mean only that a part is not cached."""
        sealed = self._page_cache.read(self._files.path_of(partition.name, key))
        return unseal(secret, key, sealed) if sealed else None

    async def in_turn(self, partition: Partition, key: bytes, secret: bytes) -> bytes | None:
        """None if the file is missing or damaged. Raises OSError."""
        read = partial(self._files.read, self._files.path_of(partition.name, key), key, secret)
        queued = partition.limits.disk_reads
        content: bytes | None = await self.threads.run(partition, read, DISK_TIMEOUT, queued)
        return content
