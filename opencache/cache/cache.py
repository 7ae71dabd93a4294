"""One provider's records in the store: finding, publishing and erasing them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from cachetools import TTLCache

from opencache.cache.bans import Bans
from opencache.cache.keys import Keys, Resource
from opencache.cache.record import Record, Variant
from opencache.cache.slices import Slices
from opencache.clock import Clock
from opencache.config.settings import KIB, MIB, Settings
from opencache.rules.fields import Headers
from opencache.rules.storable import NotStored
from opencache.rules.variants import selector
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns

MAX_INLINE_BODY = 128 * KIB
UNCACHEABLE_KEYS = 10_000
UNCACHEABLE_SECONDS = 30

_EMPTY = Record()


class Cache:
    def __init__(
        self,
        store: Store,
        partition: Partition,
        keys: Keys,
        bans: Bans,
        *,
        turns: Turns,
        tasks: Tasks,
        clock: Clock,
        on_erase: Callable[[bytes], None],
    ) -> None:
        """`on_erase` is given a key, under which nothing that is on its way may be stored."""
        self.store = store
        self.partition = partition
        self.keys = keys
        self.bans = bans
        self.clock = clock
        self.slices = Slices(store, partition, keys, turns, tasks)
        # Keys whose last response could not be shared, so that nobody waits for the next.
        self.uncacheable: TTLCache[bytes, NotStored] = TTLCache(
            UNCACHEABLE_KEYS, UNCACHEABLE_SECONDS, clock.monotonic
        )
        self._turns = turns
        self._on_erase = on_erase

    def configure(self, settings: Settings) -> None:
        storage = settings.storage
        self.slice_size = storage.slice_size or max(KIB, min(MIB, storage.capacity // 4))
        self.inline_limit = min(MAX_INLINE_BODY, self.slice_size)
        self.max_object = storage.max_object or max(storage.capacity // 8, self.slice_size)
        self._max_variants = settings.limits.variants

    async def look_up(self, resource: Resource) -> Record:
        """The URL's record, with the purges by pattern applied. Raises LimitReached."""
        if not self.store.holds(self.partition, resource.key):
            return _EMPTY
        record, latest = await self._load(resource), self.bans.latest
        if not record or (since := min([variant.checked for variant in record])) >= latest:
            return record
        matched = await self.bans.match(since, resource, self._turns)
        record = await self._load(resource)  # it may have changed meanwhile
        survivors = [variant for variant in record if variant.checked >= max(since, matched.purge)]
        for variant in survivors:
            if variant.checked < matched.invalidation:
                variant.freshness = variant.freshness.invalidated()
            variant.checked = max(variant.checked, latest)
        if self.store.may_rewrite(self.partition):
            self._save(resource, record, survivors)
        return Record(survivors)

    async def publish(
        self, resource: Resource, variant: Variant, request: Headers, wanted: Callable[[], bool]
    ) -> NotStored | None:
        """Put the variant in place of whatever answered this request, if it is still `wanted`."""
        record = await self._load(resource)
        if not wanted():
            return NotStored.PURGED
        variants = [variant]
        for other in record:
            if selector(other.vary, request) != other.selector:
                variants.append(other)
            elif other.requested > variant.requested:
                return NotStored.SUPERSEDED
        requests = int(variant.body is not None)
        is_kept = self._save(resource, record, variants[: self._max_variants], requests)
        return None if is_kept else NotStored.NO_ROOM

    async def withdraw(self, resource: Resource, variant: Variant) -> None:
        record = await self._load(resource)
        others = [each for each in record if each.salt != variant.salt]
        if len(others) < len(record):
            self._save(resource, record, others)

    async def purge(self, resource: Resource) -> bool:
        """Erase every variant and slice. True once no crash can bring them back."""
        record = await self._load(resource)
        self._on_erase(resource.key)
        self.store.remove(self.partition, resource.key)
        for variant in record:
            await self.slices.erase(resource.key, variant)
        return await self.store.settle(self.partition, resource.key)

    async def forget(self, resource: Resource) -> None:
        """As `purge`, but responses under way may finish."""
        await self._rewrite(resource, lambda record: ())

    async def invalidate(self, resource: Resource) -> bool:
        """Have every variant revalidated. True once no crash can undo that."""
        return await self._rewrite(
            resource,
            lambda record: [replace(v, freshness=v.freshness.invalidated()) for v in record],
        )

    async def _rewrite(
        self, resource: Resource, change: Callable[[Record], Iterable[Variant]]
    ) -> bool:
        record = await self._load(resource)
        self._on_erase(resource.key)
        self._save(resource, record, change(record))
        return await self.store.settle(self.partition, resource.key)

    async def _load(self, resource: Resource) -> Record:
        store, partition, key = self.store, self.partition, resource.key
        if not store.holds(partition, key):
            return _EMPTY
        return await store.load(partition, key, resource.secret, Record.unpack) or _EMPTY

    def _save(
        self, resource: Resource, before: Record, variants: Iterable[Variant], requests: int = 0
    ) -> bool:
        record = Record(variants)
        if not record:
            self.store.remove(self.partition, resource.key)
        elif not self.store.put(self.partition, resource.key, resource.secret, record, requests):
            record = _EMPTY
        for variant in before:
            if all(variant.salt != kept.salt for kept in record):
                self.slices.discard(resource.key, variant)
        return bool(record)
