"""What the eviction orders have learned, as one note. docs/storage.md has the format."""

import asyncio
import struct
from collections.abc import Iterable

from opencache.store.files import tag_of
from opencache.store.partition import Partition

_HEAD = struct.Struct("<16sQ")


def pack_lessons(partitions: Iterable[Partition]) -> bytes:
    packed = ((tag_of(each.name).encode(), each.order.pack()) for each in partitions)
    return b"".join(_HEAD.pack(tag, len(lesson)) + lesson for tag, lesson in packed if lesson)


async def unpack_lessons(note: bytes, partitions: Iterable[Partition]) -> None:
    orders = {tag_of(each.name).encode(): each.order for each in partitions}
    end = 0
    while end < len(note):
        tag, size = _HEAD.unpack_from(note, end)
        end = (start := end + _HEAD.size) + size
        if tag in orders:
            # On a thread, since a large history takes longer than the loop may pause.
            await asyncio.to_thread(orders[tag].unpack, note[start:end])
