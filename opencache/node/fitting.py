"""Whether the capacity fits the machine. These are warnings: a disk may be added, or the settings
checked elsewhere."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress

from opencache.config.section import Location
from opencache.config.settings import Settings
from opencache.config.units import format_size
from opencache.store.folder import MARKER


def misfits(settings: Settings) -> Iterator[tuple[Location, str]]:
    storage, given = settings.storage, settings.storage.model_fields_set
    at: Location = ("storage", "capacity" if "capacity" in given else "slots")
    capacity = format_size(storage.capacity)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    too_much = f"is more than this machine's memory, {format_size(memory)}"
    has_hot_set = storage.path or settings.workers != 1
    if not has_hot_set and "memory" in given:
        yield (
            ("storage", "memory"),
            (
                f"has no effect without storage.path or workers: the capacity is {capacity}, "
                "and storage.capacity changes that"
            ),
        )
    if has_hot_set and storage.memory > memory:
        yield ("storage", "memory"), f"{format_size(storage.memory)} {too_much}"
    if not storage.path:
        if storage.capacity > memory:
            yield at, f"{capacity} {too_much}; storage.path puts it on a disk"
        return
    if "~" in storage.path.parts:
        yield ("storage", "path"), "is in a folder named ~, since that exists; move it, and name it"
    with suppress(OSError):
        place = storage.path.absolute()
        disk = shutil.disk_usage(next(each for each in (place, *place.parents) if each.exists()))
        # What a store already takes is not known without reading it.
        is_new = not (place / MARKER).exists()
        if storage.capacity > (room := disk.free if is_new else disk.total):
            yield at, f"{capacity} is more than the disk has{' free' * is_new}, {format_size(room)}"
