"""The node's own budget, orders and resizer, with no bytes behind them."""

from collections.abc import Iterable, Sequence

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Reals
from opencache.allocation.fixed import Fixed
from opencache.resizer import Resizer, Space
from opencache.store.budget import Budget
from opencache.store.partition import Eviction, Partition, Totals

# Provider, key, the size to store or 0 for none, and the bytes sent.
Request = tuple[int, int, int, int]


class Cache:
    def __init__(
        self,
        names: Sequence[str],
        allocator: Allocator,
        bounds: Bounds,
        slot_size: int,
        eviction: Eviction = "lru",
        lends: bool = False,
        is_on_disk: bool = False,
    ) -> None:
        if isinstance(allocator, Fixed) and eviction != "slru":
            allocator.ghost_slots = np.zeros(len(bounds))  # nothing would read them
        self.allocator = allocator
        self.slots = bounds.capacity
        self._may_skip = eviction == "adaptive" and is_on_disk
        self._budget = budget = Budget(bounds.capacity * slot_size)
        budget.partitions = [Partition(name, eviction) for name in names]
        self._partitions = budget.partitions
        self._totals = [partition.totals for partition in budget.partitions]
        self._unsent = [0] * len(bounds)
        self._resizer = Resizer(
            Space(budget, budget.partitions, bounds, slot_size, lends), allocator
        )

    @classmethod
    def shared(cls, bounds: Bounds, slot_size: int) -> "Cache":
        """One LRU for all of these providers, with no floors or ceilings."""
        whole = np.array([bounds.capacity])
        cache = cls(
            ["shared"],
            Fixed(whole, bounds.capacity),
            Bounds(bounds.capacity, whole, whole),
            slot_size,
        )
        cache._partitions = cache._partitions * len(bounds)
        cache._totals = [Totals() for _ in range(len(bounds))]
        cache._unsent = [0] * len(bounds)
        return cache

    def serve(self, requests: Iterable[Request]) -> bytearray:
        """For each, whether it was a miss."""
        partitions, every_totals, budget = self._partitions, self._totals, self._budget
        note = (missed := bytearray()).append
        for provider, key, size, sent in requests:
            partition, totals = partitions[provider], every_totals[provider]
            order = partition.order
            if order.holds(key):
                note(False)
                order.touch(key)
                totals.hits += 1
                totals.hit_bytes += sent
                continue
            note(True)
            totals.misses += 1
            totals.miss_bytes += size
            if size != sent:
                self._unsent[provider] += size - sent
            if self._may_skip and size and budget.may_skip(partition, key, size):
                budget.skip(partition, key, size)
            elif size and budget.admit(partition, key, size):
                totals.written_bytes += size
        return missed

    def resize(self) -> None:
        self._resizer.step()
        while self._budget.trim(2**20):
            continue

    def counts(self) -> Reals:
        """Requests, misses, bytes sent, bytes fetched and bytes written, by provider, so far."""
        rows = [
            (t.hits + t.misses, t.misses, sent, t.miss_bytes, t.written_bytes)
            for t, unsent in zip(self._totals, self._unsent, strict=True)
            for sent in [t.hit_bytes + t.miss_bytes - unsent]
        ]
        return np.array(rows, dtype=np.float64).T
