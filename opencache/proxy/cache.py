"""Records and slices in the store: finding, publishing and erasing them."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from cachetools import TTLCache

from opencache.clock import Clock
from opencache.config.settings import KIB, MIB, Settings
from opencache.proxy.bans import Verdict
from opencache.proxy.provider import Resource, Site
from opencache.proxy.record import Record, Variant
from opencache.rules.fields import Headers
from opencache.rules.storable import NotStored
from opencache.rules.variants import selector
from opencache.store.memory import Store
from opencache.tasks import Tasks

MAX_INLINE_BODY = 128 * KIB
ERASE_BATCH = 1000
UNCACHEABLE_KEYS = 20_000
UNCACHEABLE_SECONDS = 30

_EMPTY = Record()


class Cache:
    def __init__(self, store: Store, tasks: Tasks, clock: Clock) -> None:
        self.store = store
        self.tasks = tasks
        self.clock = clock
        # Keys whose last response could not be shared, so that nobody waits for the next.
        self.uncacheable: TTLCache[bytes, NotStored] = TTLCache(
            UNCACHEABLE_KEYS, UNCACHEABLE_SECONDS, clock.monotonic
        )
        # By salt: the clients reading a variant, and variants to erase when they have done.
        self._readers: Counter[bytes] = Counter()
        self._unwanted: dict[bytes, tuple[Resource, Variant]] = {}

    def configure(self, settings: Settings) -> None:
        storage = settings.storage
        self.slice_size = storage.slice_size or max(KIB, min(MIB, storage.capacity // 4))
        self.inline_limit = min(MAX_INLINE_BODY, self.slice_size)
        self.max_object = storage.max_object or max(storage.capacity // 8, self.slice_size)
        self.max_variants = settings.limits.variants
        self.max_ranges = settings.limits.ranges

    def record_at_hand(self, site: Site, target: bytes, key: bytes) -> Record | None:
        """If it can be had with no wait. Bans are the caller's to check."""
        partition = site.provider.partition
        if not self.store.holds(partition, key):
            return None
        return self.store.load_at_once(partition, key, site.secret_of(target), Record.unpack)

    async def record_of(self, resource: Resource) -> Record:
        """As it is when this returns, and with every ban applied."""
        record = await self._load(resource)
        bans = resource.provider.bans
        if all(variant.checked >= bans.latest for variant in record):
            return record
        survivors = []
        for variant in record:
            verdict = bans.judge(variant.checked, resource.site.host, resource.target)
            if verdict is Verdict.INVALIDATED:
                variant.freshness = variant.freshness.invalidated()
            if verdict is not Verdict.PURGED:
                variant.checked = bans.latest
                survivors.append(variant)
        if self.store.may_rewrite:
            self._save(resource, record, survivors)
        return Record(survivors)

    async def publish(
        self, resource: Resource, variant: Variant, request: Headers, wanted: Callable[[], bool]
    ) -> NotStored | None:
        """Put it in place of whatever answered this request, if it is still `wanted`."""
        record = await self._load(resource)
        rivals = [each for each in record if selector(each.vary, request) == each.selector]
        if not wanted():
            return NotStored.PURGED
        if any(rival.requested > variant.requested for rival in rivals):
            return NotStored.SUPERSEDED
        variants = [variant, *(each for each in record if each not in rivals)]
        requests = int(variant.body is not None)
        is_kept = self._save(resource, record, variants[: self.max_variants], requests)
        return None if is_kept else NotStored.NO_ROOM

    async def withdraw(self, resource: Resource, variant: Variant) -> None:
        record = await self._load(resource)
        others = [each for each in record if each.salt != variant.salt]
        if len(others) < len(record):
            self._save(resource, record, others)

    async def purge(self, resource: Resource) -> bool:
        """Erase every variant and slice. True once no crash can bring them back."""
        record = await self._load(resource)
        self._stop_fills(resource)
        self.store.remove(resource.partition, resource.key)
        for variant in record:
            await self._erase_slices(resource, variant)
        return await self.store.settle(resource.partition, resource.key)

    async def forget(self, resource: Resource) -> None:
        """As `purge`, but responses under way may finish."""
        record = await self._load(resource)
        self._stop_fills(resource)
        self._save(resource, record, ())
        await self.store.settle(resource.partition, resource.key)

    async def invalidate(self, resource: Resource) -> bool:
        """Have every variant revalidated. True once no crash can undo that."""
        record = await self._load(resource)
        self._stop_fills(resource)
        stale = [replace(each, freshness=each.freshness.invalidated()) for each in record]
        self._save(resource, record, stale)
        return await self.store.settle(resource.partition, resource.key)

    def holds_slice(self, resource: Resource, variant: Variant, number: int) -> bool:
        key, _ = resource.provider.slice_keys(resource.key, variant, number)
        return self.store.holds(resource.partition, key)

    async def read_slice(
        self, resource: Resource, variant: Variant, number: int, *, is_reuse: bool
    ) -> bytes | None:
        key, secret = resource.provider.slice_keys(resource.key, variant, number)
        content = await self.store.load(resource.partition, key, secret, bytes)
        if content is not None and is_reuse:
            self.store.touch(resource.partition, key)
            self.store.refresh(resource.partition, resource.key)  # it must outlast its slices
        return content

    def begin_reading(self, variant: Variant) -> None:
        self._readers[variant.salt] += 1

    def end_reading(self, variant: Variant) -> None:
        self._readers[variant.salt] -= 1
        if not self._readers[variant.salt]:
            del self._readers[variant.salt]
            if unwanted := self._unwanted.pop(variant.salt, None):
                self.discard_slices(*unwanted)

    def discard_slices(self, resource: Resource, variant: Variant) -> None:
        """Free the slices of a variant that is not in its record, once nobody reads them."""
        if variant.body is None:
            self._unwanted[variant.salt] = resource, variant
            if variant.salt not in self._readers:
                self.tasks.start(self._erase_if_unread(variant.salt))

    async def _erase_if_unread(self, salt: bytes) -> None:
        if salt not in self._readers and (unwanted := self._unwanted.pop(salt, None)):
            await self._erase_slices(*unwanted)

    async def _erase_slices(self, resource: Resource, variant: Variant) -> None:
        if variant.body is not None:
            return
        for number in variant.slices(0, variant.length or 0):
            key, _ = resource.provider.slice_keys(resource.key, variant, number)
            self.store.remove(resource.partition, key)
            if (number + 1) % ERASE_BATCH == 0:
                await asyncio.sleep(0)

    async def _load(self, resource: Resource) -> Record:
        store, partition, key = self.store, resource.partition, resource.key
        if not store.holds(partition, key):
            return _EMPTY
        return await store.load(partition, key, resource.secret, Record.unpack) or _EMPTY

    def _save(
        self, resource: Resource, before: Record, variants: Iterable[Variant], requests: int = 0
    ) -> bool:
        record = Record(variants)
        if not record:
            self.store.remove(resource.partition, resource.key)
        elif not self.store.put(
            resource.partition, resource.key, resource.secret, record, requests
        ):
            record = _EMPTY
        for variant in before:
            if all(variant.salt != kept.salt for kept in record):
                self.discard_slices(resource, variant)
        return bool(record)

    def _stop_fills(self, resource: Resource) -> None:
        for fetch in resource.fetches:
            fetch.doom()
