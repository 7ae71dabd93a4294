"""One provider's fetches under way, in this worker and in the others."""

from collections.abc import Callable

from opencache.cache.cache import Cache
from opencache.cache.record import Variant
from opencache.fill.claims import Claim, Peers, name_of_slice
from opencache.fill.fetch import Fetch, OriginFetch, Reader
from opencache.fill.mirror import Mirror
from opencache.fill.order import Order
from opencache.origin.client import Origin
from opencache.origin.framing import Head
from opencache.tasks import Tasks

# How often one client may be sent to another worker's fetch that has just ended.
MAX_DETOURS = 4


class Fetches:
    def __init__(self, cache: Cache, origin: Origin, tasks: Tasks, peers: Peers | None) -> None:
        self.cache = cache
        self.peers = peers
        self.by_key: dict[bytes, list[Fetch]] = {}
        self._origin = origin
        self._tasks = tasks

    def start(
        self, order: Order, position: int = 0, on_interim: Callable[[Head], None] | None = None
    ) -> Reader:
        """A fetch for a client, which must `leave` it."""
        return Reader(self.start_alone(order, on_interim), position, leads=True)

    def start_alone(self, order: Order, on_interim: Callable[[Head], None] | None = None) -> Fetch:
        """A fetch with no reader, which runs for as long as it stores."""
        if self.peers and not order.claim and self.cache.is_worth_joining(order.resource.key):
            order.claim = Claim(self.peers)
            order.claim.take(order.name)
        fetch = OriginFetch(order, self.cache, self._tasks, self._remove, self._origin, on_interim)
        if order.claim:
            order.claim.fetch = fetch
        return self._list(fetch)

    def follow(self, order: Order, position: int, seen: bytes | None) -> Fetch | None:
        """A mirror of the worker that is fetching this. If none is, start the order at once."""
        if not (self.peers and self.cache.partition.limits.fill_memory.has_room()):
            return None
        if (rival := self.rival_for(order, seen)) is None:
            return None
        try:
            channel = self.peers.channel_to(rival)
        except OSError:
            return None
        return self._list(Mirror(order, self.cache, self._tasks, self._remove, channel, position))

    def rival_for(self, order: Order, seen: bytes | None) -> int | None:
        """The worker that is fetching this, or None once the order has the claim to it.

        `seen` is the version that the store had when it was found wanting. If it has changed, a
        fetch has just ended, and this worker is named: asking it leads to another look.
        """
        if not (peers := self.peers):
            return None
        key, partial = order.resource.key, order.partial
        if partial and not partial.validator:
            return peers.holder_of(order.name)  # it cannot be fetched in parts
        if (rival := (claim := Claim(peers)).take(order.name)) is not None:
            return rival
        if partial:
            key = self.cache.keys.of_slice(key, partial, order.first // partial.slice_size)[0]
        if self.cache.store.version_of(key) != seen:
            claim.end()
            return peers.column
        order.claim = claim
        return None

    def is_brought_elsewhere(self, variant: Variant, position: int) -> bool:
        peers = self.peers
        return peers is not None and peers.holder_of(name_of_slice(variant, position)) is not None

    def joinable(self, key: bytes) -> list[Fetch]:
        return [fetch for fetch in self.by_key.get(key, ()) if fetch.is_joinable]

    def void(self, key: bytes | None) -> None:
        """None stands for every key."""
        for listed in self.by_key.values() if key is None else [self.by_key.get(key, [])]:
            for fetch in listed:
                fetch.void()

    def _list(self, fetch: Fetch) -> Fetch:
        self.by_key.setdefault(fetch.order.resource.key, []).append(fetch)
        return fetch

    def _remove(self, fetch: Fetch) -> None:
        listed = self.by_key[key := fetch.order.resource.key]
        listed.remove(fetch)
        if not listed:
            del self.by_key[key]
