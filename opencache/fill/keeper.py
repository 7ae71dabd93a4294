"""Storing what one fetch brings: whole if it is small, otherwise slice by slice as it arrives."""

from dataclasses import replace

from opencache.cache.cache import Cache
from opencache.cache.record import Record, Variant
from opencache.fill.order import Allowance, Order
from opencache.fill.window import MAX_LAG, Window
from opencache.rules.ranges import OPEN_END
from opencache.rules.storable import NotStored
from opencache.store.hot import weigh

# After a restart, erasing a variant visits each of its slices' keys.
MAX_SLICES = 2**20


class Keeper:
    """A variant that can be completed by range is published at once, any other when whole."""

    def __init__(self, cache: Cache, order: Order, window: Window) -> None:
        # The first byte that is still to be stored, or OPEN_END if none is.
        self.position = OPEN_END
        # The last purge by pattern before the request.
        self.checked = cache.bans.latest
        # The response may be older than a purge of its URL, and must not be stored.
        self.is_void = False
        self._cache = cache
        self._order = order
        self._allowance = order.allowance or Allowance()
        self._window = window
        self._is_published = order.partial is not None
        self._reserved = 0
        # How far slices are stored that no record lists yet.
        self._unlisted_end = 0
        # Its slices are only noted as they pass, and are stored if they are asked for again.
        self._skips_all = False
        # It counts as a reader, or slices could be stored after their variant's were erased.
        self._is_reading = False

    @property
    def is_storing(self) -> bool:
        return self.position != OPEN_END

    async def keep_whole(self, variant: Variant) -> NotStored | None:
        """For a variant whose body is in it."""
        if objection := self._objection():
            return objection
        if not self._is_allowed(variant.length or 0):
            return NotStored.TOO_LARGE
        return await self._skip_small(variant) or await self._publish(variant)

    async def keep_update(self, variant: Variant) -> NotStored | None:
        if not self._cache.store.may_rewrite(self._cache.partition):
            return NotStored.DISK
        return await self._publish(variant)

    async def begin(self, variant: Variant) -> NotStored | None:
        """Get ready for the window's bytes, or say why they will not be stored."""
        self._variant = variant
        self.position = self._window.start + -self._window.start % variant.slice_size
        self._cache.slices.begin_reading(variant)
        self._is_reading = True
        self.claim_what_is_next()
        can_be_completed = bool(variant.validator) and variant.length is not None
        objection = self._objection() or self._objection_to_size(can_be_completed)
        if not objection and self._is_small():
            objection = await self._skip_small(variant)
        elif not (objection or self._is_published):
            if await self._skip_all_slices(can_be_completed):
                return NotStored.FIRST_REQUEST
            self._cache.slices.expect(variant)
            if can_be_completed:
                objection = await self._publish(variant)
        if objection:
            self.stop()
        elif self._is_published and await self._may_skip_first_slice():
            self._window.keeps_its_start = True
            return NotStored.FIRST_REQUEST
        return objection

    async def advance(self) -> None:
        """Store what the window now has."""
        window, variant = self._window, self._variant
        is_complete, is_small = window.arrived == variant.length, self._is_small()
        if is_small and is_complete:
            variant.body = window.copy(0, window.arrived)
        while not is_small and self.position < window.arrived:
            end = min(self.position + variant.slice_size, variant.length or OPEN_END)
            if end > window.arrived:
                break
            await self._store_slice(end)
            self.claim_what_is_next()
        if not self.is_storing:
            return
        if window.arrived < window.end:
            self._reserve(max(0, window.arrived - self.position))
            return
        if is_complete and not (self._is_published or self._skips_all):
            await self._publish(variant)
            await self._cache.slices.have_record_outlast(self._order.resource.key, variant)
        self.stop()

    def claim_what_is_next(self) -> None:
        """Another worker finds a slice in the store, or else by this claim."""
        claim, window = self._order.claim, self._window
        if not claim or claim.is_over:
            return
        if self._is_published or window.start or window.end > self._cache.inline_limit:
            claim.move_to(self._variant, min(self.position, window.arrived), window.end)

    def void(self) -> None:
        self.is_void = True
        if self._order.claim:
            self._order.claim.end()
        self.stop()

    def stop(self) -> None:
        self.position = OPEN_END
        if self._reserved:
            self._cache.partition.limits.fill_memory.add(-self._reserved)
            self._reserved = 0
        if self._unlisted_end and not self._is_published:
            stored = replace(self._variant, length=self._unlisted_end)
            self._cache.slices.discard(self._order.resource.key, stored)
        self._unlisted_end = 0
        if self._is_reading:
            self._is_reading = False
            self._cache.slices.end_reading(self._variant)

    def _objection(self) -> NotStored | None:
        if self.is_void or not self._order.allowance:
            return NotStored.PURGED
        return None if self._cache.store.accepts(self._cache.partition) else NotStored.DISK

    def _objection_to_size(self, can_be_completed: bool) -> NotStored | None:
        cache, variant, window = self._cache, self._variant, self._window
        length = variant.length or 0
        is_whole = window.start == 0 and window.end in (length, OPEN_END)
        if not (is_whole or can_be_completed):
            return NotStored.NO_VALIDATOR
        first_piece = max(0, min(variant.slice_size, length - self.position))
        least = first_piece if can_be_completed else length
        if length > MAX_SLICES * variant.slice_size or not self._is_allowed(least):
            return NotStored.TOO_LARGE
        size = first_piece + weigh(Record([variant]))
        if not cache.store.could_hold(cache.partition, size):
            key = self._order.resource.key if self._is_small() else self._next_slice_key()
            cache.store.note_refused(cache.partition, key, size, self._allowance.requests)
            return NotStored.NO_ROOM
        return None if cache.partition.limits.fill_memory.admits() else NotStored.FILL_MEMORY

    def _next_slice_key(self) -> bytes:
        number = self.position // self._variant.slice_size
        return self._cache.keys.of_slice(self._order.resource.key, self._variant, number)[0]

    async def _may_skip(self, key: bytes, size: int, end: int) -> bool:
        """Whether the bytes up to `end` are for one client, and may never be asked for again."""
        cache, readers = self._cache, self._window.readers
        if len(readers) > 1 or end > self._allowance.wanted_end or self._order.stale:
            return False
        return await cache.store.may_skip(cache.partition, key, size) and len(readers) <= 1

    async def _skip_small(self, variant: Variant) -> NotStored | None:
        cache, key, length = self._cache, self._order.resource.key, variant.length
        size = (length or 0) + len(variant.block)
        if length is None or not await self._may_skip(key, size, length):
            return None
        cache.store.note_skipped(cache.partition, key, size, requests=1)
        self._window.keeps_its_start = True
        return NotStored.FIRST_REQUEST

    async def _skip_all_slices(self, can_be_completed: bool) -> bool:
        """An object that was never asked for does not even get its record written."""
        cache, window, key = self._cache, self._window, self._order.resource.key
        # With no validator, a client that shares the fetch has only the window to read from.
        may_be_shared = can_be_completed or window.end <= MAX_LAG
        if may_be_shared and await self._may_skip(key, self._variant.slice_size, window.end):
            cache.store.note_skipped(cache.partition, key, len(self._variant.block), requests=0)
            self._skips_all = window.keeps_its_start = True
        return self._skips_all

    async def _may_skip_first_slice(self) -> bool:
        end = min(self.position + self._variant.slice_size, self._window.end)
        return await self._may_skip(self._next_slice_key(), end - self.position, end)

    def _is_small(self) -> bool:
        """Whether the body belongs in the record, as far as is known yet."""
        window, length = self._window, self._variant.length
        if self.position or self._is_published:
            return False
        if length is None:
            return window.arrived <= self._cache.inline_limit
        return window.end == length <= self._cache.inline_limit

    def _is_allowed(self, size: int) -> bool:
        """One download must not flush a partition."""
        cache, total = self._cache, self._allowance.stored + size
        if total <= cache.slice_size:
            return total <= cache.max_object
        evicts_nothing = size <= cache.store.free_for(cache.partition)
        return total <= cache.max_object and (evicts_nothing or total <= cache.partition.share // 2)

    def _reserve(self, unstored: int) -> None:
        """The start of a slice stays in the window, whatever its readers do."""
        memory = self._cache.partition.limits.fill_memory
        held = max(unstored, self._window.held_for_latecomers)
        if self._is_allowed(unstored) and (held <= self._reserved or memory.admits()):
            memory.add(held - self._reserved)
            self._reserved = held
        else:
            self._window.keeps_its_start = False
            self.stop()

    async def _store_slice(self, end: int) -> None:
        """A purge may stop the keeper whenever it waits for the store."""
        cache, key, size = self._cache, self._next_slice_key(), end - self.position
        if not self._skips_all:
            self._unlisted_end = end
        if not cache.store.holds(cache.partition, key):
            if not (self._is_allowed(size) and await self._put_or_skip(key, self.position, end)):
                self.stop()
                return
            self._allowance.stored += size
        if self.is_storing:
            self.position = end

    async def _put_or_skip(self, slice_key: bytes, first: int, end: int) -> bool:
        """False if the slice was to be stored, and is not."""
        cache, variant, allowance = self._cache, self._variant, self._allowance
        requests, allowance.requests = allowance.requests, 0
        size, number = end - first, first // variant.slice_size
        if self._skips_all or (self._is_published and await self._may_skip(slice_key, size, end)):
            cache.store.note_skipped(cache.partition, slice_key, size, requests)
            return True
        if not self.is_storing:
            return False
        if allowance.is_vouched_for:
            cache.store.vouch_for(cache.partition, slice_key)
        content = self._window.copy(first, end)
        key = self._order.resource.key
        is_kept = await cache.slices.put(key, variant, number, content, requests)
        if is_kept and self._is_published and not cache.store.holds(cache.partition, key):
            cache.slices.discard(key, variant)  # its record was evicted, so nobody could find it
            return False
        return is_kept

    async def _publish(self, variant: Variant) -> NotStored | None:
        if self._allowance.is_vouched_for:
            self._cache.store.vouch_for(self._cache.partition, self._order.resource.key)
        objection = await self._cache.publish(
            self._order.resource, variant, self._order.headers, lambda: not self.is_void
        )
        self._is_published = not objection
        return objection
