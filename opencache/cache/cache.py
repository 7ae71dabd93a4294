"""One provider's records in the store: finding, publishing and erasing them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from opencache.cache.bans import Bans
from opencache.cache.keys import Keys, Resource
from opencache.cache.record import Record, Variant
from opencache.cache.slices import Slices
from opencache.cache.uncacheable import Uncacheable
from opencache.clock import Clock
from opencache.config.settings import KIB, MIB, Settings
from opencache.ipc.flags import Flags
from opencache.rules.fields import Headers
from opencache.rules.storable import NotStored
from opencache.rules.variants import selector
from opencache.store.memory import ANY_VERSION, Saved, Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns

MAX_INLINE_BODY = 128 * KIB

# How often a change is made afresh after another worker's came first.
MAX_TRIES = 8

_EMPTY = Record()
_WHY_NOT = {Saved.GONE: NotStored.NO_ROOM, Saved.UNKNOWN: NotStored.DISK}

# From a record to the variants that it should have, or None to leave it as it is.
Change = Callable[[Record], Iterable[Variant] | None]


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
        uncacheable: Uncacheable,
        flags: Flags | None,
    ) -> None:
        self.store = store
        self.partition = partition
        self.keys = keys
        self.bans = bans
        self.clock = clock
        self.slices = Slices(store, partition, keys, turns, tasks, flags)
        self.uncacheable = uncacheable
        self._turns = turns

    def configure(self, settings: Settings) -> None:
        storage = settings.storage
        self.slice_size = storage.slice_size or max(KIB, min(MIB, storage.capacity // 4))
        self.inline_limit = min(MAX_INLINE_BODY, self.slice_size)
        self.max_object = storage.max_object or max(storage.capacity // 8, self.slice_size)
        self._max_variants = settings.limits.variants

    def is_worth_joining(self, key: bytes) -> bool:
        return self.uncacheable.get(key) in (None, NotStored.NO_VALIDATOR)

    async def look_up(self, resource: Resource) -> Record:
        """The URL's record, with the purges by pattern applied. Raises LimitReached."""
        self.store.catch_up()
        if not self.store.holds(self.partition, resource.key):
            return _EMPTY
        record, latest = await self._load(resource), self.bans.latest
        if not record or (since := min([variant.checked for variant in record])) >= latest:
            return record
        matched = await self.bans.match(since, resource, self._turns)
        version = self.store.version_of(resource.key)
        record = await self._load(resource)  # it may have changed meanwhile
        survivors = [variant for variant in record if variant.checked >= max(since, matched.purge)]
        for variant in survivors:
            if variant.checked < matched.invalidation:
                variant.freshness = variant.freshness.invalidated()
            variant.checked = max(variant.checked, latest)
        if self.store.may_rewrite(self.partition):
            saved = await self._save(resource, record, survivors, version)
            # The wait for another process may have hidden a purge.
            if version and saved is not Saved.UNKNOWN:
                return Record(
                    [each for each in await self._load(resource) if each.checked >= latest]
                )
        return Record(survivors)

    async def publish(
        self, resource: Resource, variant: Variant, request: Headers, wanted: Callable[[], bool]
    ) -> NotStored | None:
        """Put the variant in place of whatever answered this request, if it is still `wanted`."""
        for _ in range(MAX_TRIES):
            version, record = self.store.version_of(resource.key), await self._load(resource)
            if not wanted():
                return NotStored.PURGED
            variants = [variant]
            for other in record:
                if selector(other.vary, request) != other.selector:
                    variants.append(other)
                elif other.requested > variant.requested:
                    return NotStored.SUPERSEDED
            kept, requests = variants[: self._max_variants], int(variant.body is not None)
            saved = await self._save(resource, record, kept, version, requests)
            if saved is not Saved.CHANGED:
                return _WHY_NOT.get(saved)
        return NotStored.SUPERSEDED

    async def withdraw(self, resource: Resource, variant: Variant) -> None:
        def without_it(record: Record) -> list[Variant] | None:
            others = [each for each in record if each.salt != variant.salt]
            return others if len(others) < len(record) else None

        await self._reduce(resource, without_it, erases=False)

    async def purge(self, resource: Resource) -> bool:
        """Erase every variant and slice. True once no crash can bring them back."""
        return await self._erase(resource, lambda record: (), at_once=True)

    async def forget(self, resource: Resource) -> None:
        """As `purge`, but responses under way may finish."""
        await self._erase(resource, lambda record: ())

    async def invalidate(self, resource: Resource) -> bool:
        """Have every variant revalidated. True once no crash can undo that."""
        return await self._erase(
            resource,
            lambda record: [replace(v, freshness=v.freshness.invalidated()) for v in record],
        )

    async def _erase(self, resource: Resource, change: Change, *, at_once: bool = False) -> bool:
        is_made = await self._reduce(resource, change, erases=True, at_once=at_once)
        return is_made and await self.store.settle(self.partition, resource.key)

    async def _reduce(
        self, resource: Resource, change: Change, *, erases: bool, at_once: bool = False
    ) -> bool:
        """If the record keeps changing under it, all of it goes. True if that is certain."""
        saved = Saved.CHANGED
        for tries_left in reversed(range(MAX_TRIES)):
            version, record = self.store.version_of(resource.key), await self._load(resource)
            if (variants := change(record)) is None:
                return True
            if not tries_left:
                version, variants = ANY_VERSION, ()
            before = _EMPTY if at_once else record
            saved = await self._save(resource, before, variants, version, erases=erases)
            if saved is not Saved.CHANGED:
                break
        for variant in record if at_once else ():
            await self.slices.erase(resource.key, variant)
        return saved is not Saved.UNKNOWN

    async def _load(self, resource: Resource) -> Record:
        store, partition, key = self.store, self.partition, resource.key
        if not store.holds(partition, key):
            return _EMPTY
        return await store.load(partition, key, resource.secret, Record.unpack) or _EMPTY

    async def _save(
        self,
        resource: Resource,
        before: Record,
        variants: Iterable[Variant],
        version: bytes | None,
        requests: int = 0,
        *,
        erases: bool = False,
    ) -> Saved:
        """The slices of what was there `before`, and is no longer, are discarded."""
        record, key = Record(variants), resource.key
        saved = await self.store.save(
            self.partition, key, resource.secret, record or None, requests,
            expected=version, erases=erases,
        )  # fmt: skip
        for variant in () if saved is Saved.CHANGED else before:
            if saved is not Saved.KEPT or all(variant.salt != kept.salt for kept in record):
                self.slices.discard(key, variant)
        return saved
