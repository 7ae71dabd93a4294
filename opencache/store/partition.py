"""One provider's entries, ghosts, totals and limits."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

from cachetools import LRUCache

from opencache.collector import exempt
from opencache.limits import Limits
from opencache.store.adaptive import Adaptive
from opencache.store.orders import Lru, SegmentedLru
from opencache.store.shards import MAX_TABLE, Sharded

MAX_ROWS = 2**17
MAX_MAPS = 4096

Eviction = Literal["lru", "slru", "adaptive"]

_ORDERS: dict[Eviction, type[Lru | SegmentedLru | Adaptive]] = {
    "lru": Lru,
    "slru": SegmentedLru,
    "adaptive": Adaptive,
}


@dataclass(slots=True)
class Totals:
    """Counted since the start. Nothing else about a provider's traffic is kept."""

    hits: int = 0
    misses: int = 0
    hit_bytes: int = 0
    miss_bytes: int = 0
    evictions: int = 0
    # To the disk, and spared it because they were asked for only once.
    written_bytes: int = 0
    skipped_bytes: int = 0
    # Misses that a somewhat larger partition would have had as hits.
    ghost_hits: int = 0
    ghost_bytes: int = 0


def _ignore(key: bytes | None) -> None:
    pass


class Partition:
    """All sizes are bytes. Only `Budget` changes them."""

    def __init__(
        self, name: str, eviction: Eviction, row: int = 0, limits: Limits | None = None
    ) -> None:
        self.name = name
        # Its number in every process of the node, and in the tables that they share.
        self.row = row
        # Is given a key, or None for all, under which nothing that is on its way may be stored.
        self.on_erase: Callable[[bytes | None], None] = _ignore
        self.order = _ORDERS[eviction]()
        self.totals = Totals()
        self.limits = limits or Limits()
        self.share = 0
        self.ceiling = 0
        self.used = 0
        # The excess under which the budget last listed this partition as a borrower.
        self.listed_excess = 0
        self.ghost_limit = 0
        ghosts: OrderedDict[Hashable, int] = exempt(OrderedDict())
        self._ghosts: OrderedDict[Hashable, int] | Sharded = ghosts
        self._pop_oldest_ghost: Callable[[], tuple[Hashable, int]] = partial(ghosts.popitem, False)
        self._ghost_bytes = 0

    @cached_property
    def maps(self) -> LRUCache[bytes, int]:
        return LRUCache(MAX_MAPS)

    def leave_ghost(self, ghost: int, size: int) -> None:
        ghosts = self._ghosts
        total = self._ghost_bytes + size
        if ghost in ghosts:
            total -= ghosts.pop(ghost)
        ghosts[ghost] = size
        # After a large resize the surplus goes over many calls, not in one long pause.
        least = total - 64 * size
        # The newest stays even if it is wider than the band, or large entries would never count.
        while total > self.ghost_limit and total > size and total > least:
            total -= self._pop_oldest_ghost()[1]
        if len(ghosts) > MAX_TABLE and not isinstance(ghosts, Sharded):
            self._ghosts = Sharded(ghosts)
            self._pop_oldest_ghost = self._ghosts.popitem
        self._ghost_bytes = total

    def find_ghost(self, ghost: int, requests: int) -> bool:
        """Count and forget the ghost, if it is there."""
        if ghost not in self._ghosts:
            return False
        size = self._ghosts.pop(ghost)
        self._ghost_bytes -= size
        self.totals.ghost_hits += requests
        self.totals.ghost_bytes += size
        return True

    def forget_ghosts(self, at_most: int) -> bool:
        """Drop ghosts beyond the limit. True if some may remain."""
        for _ in range(at_most):
            if self._ghost_bytes <= self.ghost_limit:
                return False
            self._ghost_bytes -= self._pop_oldest_ghost()[1]
        return True
