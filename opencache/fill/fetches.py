"""One provider's fetches under way."""

from collections.abc import Callable

from opencache.cache.cache import Cache
from opencache.fill.fetch import Fetch, Reader
from opencache.fill.order import Order
from opencache.origin.client import Origin
from opencache.origin.framing import Head
from opencache.tasks import Tasks


class Fetches:
    def __init__(self, cache: Cache, origin: Origin, tasks: Tasks) -> None:
        self.cache = cache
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
        fetch = Fetch(
            order, self.cache, self._origin, self._tasks, on_interim=on_interim, on_end=self._remove
        )
        self.by_key.setdefault(order.resource.key, []).append(fetch)
        return fetch

    def joinable(self, key: bytes) -> list[Fetch]:
        return [fetch for fetch in self.by_key.get(key, ()) if fetch.is_joinable]

    def void(self, key: bytes) -> None:
        for fetch in self.by_key.get(key, ()):
            fetch.void()

    def _remove(self, fetch: Fetch) -> None:
        listed = self.by_key[key := fetch.order.resource.key]
        listed.remove(fetch)
        if not listed:
            del self.by_key[key]
