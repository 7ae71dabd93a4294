"""The byte budget: who may store, and who makes room.

Nothing is evicted until the cache is full or a partition meets its ceiling. When the cache
is full the victim comes from the partition furthest over its share, so a partition within
its share never loses an entry to another's traffic.
"""

import heapq
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from opencache.store.orders import digest_of
from opencache.store.partition import Partition


class Budget:
    def __init__(
        self,
        capacity: int,
        *,
        on_evict: Callable[[Partition, Any], None] | None = None,
        on_resize: Callable[[], None] | None = None,
    ) -> None:
        self.capacity = capacity
        self.used = 0
        self.has_been_full = False
        self.partitions: list[Partition] = []
        self._on_evict = on_evict
        self._on_resize = on_resize
        # A max-heap of borrowers. A listed excess may be too high, never too low.
        self._borrowers: list[tuple[int, str, Partition]] = []

    def resize(self, sizes: Iterable[tuple[Partition, int, int, int]]) -> None:
        """Set shares, ceilings and ghost limits. `trim` evicts what no longer fits."""
        for partition, share, ceiling, ghost_limit in sizes:
            partition.share = share
            partition.ceiling = ceiling
            partition.ghost_limit = ghost_limit
            partition.order.resize(share)
        self._relist_borrowers()
        if self._on_resize:
            self._on_resize()

    def trim(self, at_most: int) -> bool:
        """Evict up to `at_most` entries that are over a ceiling or the capacity.

        True if there may be more to do.
        """
        for partition in self.partitions:
            while partition.used > partition.ceiling:
                self._evict(partition)
                if (at_most := at_most - 1) <= 0:
                    return True
        while self.used > self.capacity and (borrower := self._furthest_over()):
            self._evict(borrower)
            if (at_most := at_most - 1) <= 0:
                return True
        return any(partition.forget_ghosts(at_most) for partition in self.partitions)

    def admit(self, partition: Partition, key: Hashable, size: int, requests: int = 1) -> bool:
        """Charge a new entry, evicting others if need be. False if there is no room.

        `requests` is how many misses holding this entry would have saved: 0 for all but
        one of the entries that make up a response.
        """
        standing = self._greet(partition, key, size, requests)
        if not self._charge(partition, size):
            self._turn_away(partition, key, size, standing)
            return False
        partition.order.add(key, size, standing)
        return True

    def replace(self, partition: Partition, key: Hashable, size: int) -> bool:
        """Charge a held entry anew, keeping its standing. If that fails it is gone."""
        standing = self._uncharge(partition, key)
        if not self._charge(partition, size):
            return False
        partition.order.add(key, size, standing)
        return True

    def restore(self, partition: Partition, key: Hashable, size: int) -> None:
        """Charge an entry that already takes up space. Follow with `resize` and `trim`."""
        partition.order.restore(key, size)
        partition.used += size
        self.used += size

    def refuse(self, partition: Partition, key: Hashable, size: int, requests: int) -> None:
        """Note an entry that is not stored, so that a partition at zero can come back."""
        self._turn_away(partition, key, size, self._greet(partition, key, size, requests))

    def may_skip(self, partition: Partition, key: Hashable, size: int) -> bool:
        """Whether storing a new entry can wait for its second request, at no cost in hits."""
        # A partition that has just been given slots should fill them.
        is_settled = 2 * (partition.used + size) > partition.share
        return is_settled and size > self.free_for(partition) and partition.order.doubts(key)

    def skip(self, partition: Partition, key: Hashable, size: int, requests: int = 1) -> None:
        self.has_been_full |= self.used + size > self.capacity
        partition.totals.skipped_bytes += size
        self.refuse(partition, key, size, requests)

    def remove(self, partition: Partition, key: Hashable) -> None:
        """Uncharge a held entry. It leaves no ghost: more room would not have kept it."""
        standing = self._uncharge(partition, key)
        partition.order.vouch_for(key, standing)  # its next version will be as popular

    def could_admit(self, partition: Partition, size: int) -> bool:
        """Whether an entry of this size would find room, if need be by evicting."""
        reachable = max(partition.share, self.capacity - self.used + partition.used)
        return size <= min(partition.ceiling, reachable)

    def evict_from_largest(self, holding: Callable[[Partition], int], count: int) -> None:
        """Free what is not bytes of the capacity. Who holds most for their share makes way."""
        if holders := [each for each in self.partitions if each.order]:
            victim = max(holders, key=lambda each: holding(each) / (each.share + 1))
            for _ in range(min(count, len(victim.order))):
                self._evict(victim)

    def free_for(self, partition: Partition) -> int:
        """How much the partition can take without any eviction."""
        return max(0, min(self.capacity - self.used, partition.ceiling - partition.used))

    def _charge(self, partition: Partition, size: int) -> bool:
        # What a resize left over a limit is `trim`'s work: here it only must not grow.
        # Every miss comes this way, and a call of `max` costs a twentieth of one.
        if (used := partition.used) + size > (ceiling := partition.ceiling):
            if size > ceiling:
                return False
            limit = (used if used > ceiling else ceiling) - size
            while partition.used > limit:
                self._evict(partition)
        if self.used + size > self.capacity and not self._make_room(partition, size):
            return False
        partition.used += size
        self.used += size
        if partition.used - partition.share > partition.listed_excess:
            self._list_borrower(partition)
        return True

    def _make_room(self, partition: Partition, size: int) -> bool:
        self.has_been_full = True
        limit = (self.used if self.used > self.capacity else self.capacity) - size
        if size > partition.share and self.used - partition.used > limit:
            return False  # emptying the partition would not be enough
        while self.used > limit:
            victim = self._furthest_over()
            if partition.used and (
                victim is None
                or partition.used + size - partition.share >= victim.used - victim.share
            ):
                victim = partition
            if victim is None:
                return False
            self._evict(victim)
        return True

    def _evict(self, partition: Partition) -> None:
        key, size = partition.order.pop_victim()
        partition.used -= size
        self.used -= size
        partition.totals.evictions += 1
        self._leave_ghost(partition, key, size)
        if self._on_evict:
            self._on_evict(partition, key)

    def _greet(self, partition: Partition, key: Hashable, size: int, requests: int) -> int:
        is_ghost = partition.ghost_limit > 0 and partition.find_ghost(digest_of(key), requests)
        return partition.order.greet(key, size, is_ghost=is_ghost)

    def _turn_away(self, partition: Partition, key: Hashable, size: int, standing: int) -> None:
        partition.order.turn_away(key, size, standing)
        self._leave_ghost(partition, key, size)

    def _leave_ghost(self, partition: Partition, key: Hashable, size: int) -> None:
        if partition.ghost_limit:
            partition.leave_ghost(digest_of(key), size)

    def _uncharge(self, partition: Partition, key: Hashable) -> int:
        """Gives the entry's standing."""
        standing, size = partition.order.standing_of(key), partition.order.remove(key)
        partition.used -= size
        self.used -= size
        return standing

    def _furthest_over(self) -> Partition | None:
        borrowers = self._borrowers
        while borrowers:
            listed, name, partition = borrowers[0]
            excess = partition.used - partition.share
            if -listed != partition.listed_excess:
                heapq.heappop(borrowers)  # a newer listing replaced this one
            elif excess <= 0:
                partition.listed_excess = 0
                heapq.heappop(borrowers)
            elif excess < -listed:
                partition.listed_excess = excess
                heapq.heapreplace(borrowers, (-excess, name, partition))
            else:
                return partition
        return None

    def _list_borrower(self, partition: Partition) -> None:
        if len(self._borrowers) > 4 * len(self.partitions) + 64:
            self._relist_borrowers()
        else:
            partition.listed_excess = partition.used - partition.share
            heapq.heappush(self._borrowers, (-partition.listed_excess, partition.name, partition))

    def _relist_borrowers(self) -> None:
        for partition in self.partitions:
            partition.listed_excess = max(0, partition.used - partition.share)
        self._borrowers = [
            (-partition.listed_excess, partition.name, partition)
            for partition in self.partitions
            if partition.listed_excess
        ]
        heapq.heapify(self._borrowers)
