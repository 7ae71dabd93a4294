"""Storing a body as it arrives: whole if it is small, otherwise slice by slice."""

from dataclasses import dataclass, replace

from opencache.proxy.cache import Cache
from opencache.proxy.fill import Fill
from opencache.proxy.provider import Resource
from opencache.proxy.record import Record, Variant
from opencache.proxy.reply import OPEN_END
from opencache.rules.fields import Headers
from opencache.rules.storable import NotStored
from opencache.store.memory import weigh

# Erasing a variant visits each of its slices' keys.
MAX_SLICES = 2**20
FIRST_RESERVATION = 16 * 1024


@dataclass(slots=True)
class Allowance:
    """How much of one client's response is in the store, over all of its fetches.

    What it found there counts too, or each repeat of a download would store as much again.
    """

    stored: int = 0
    # The misses that its first new slice stands for.
    requests: int = 1


class Keeper:
    """A variant that can be completed by range is published at once, any other when whole."""

    def __init__(
        self,
        cache: Cache,
        resource: Resource,
        variant: Variant,
        request: Headers,
        fill: Fill,
        allowance: Allowance,
    ) -> None:
        # The first byte that is still to be stored. OPEN_END once nothing more will be.
        self.position = fill.start + -fill.start % variant.slice_size
        self._cache = cache
        self._budget = cache.store.budget
        self._resource = resource
        self._variant = variant
        self._request = request
        self._fill = fill
        self._allowance = allowance
        self._reserved = 0
        self._published = False
        self._may_be_partial = bool(variant.validator) and variant.length is not None
        self._unlisted_bytes = 0

    @property
    def is_active(self) -> bool:
        return self.position != OPEN_END

    async def begin(self, *, published: bool) -> NotStored | None:
        """Make room for the first piece, or say why nothing will be stored."""
        self._published = published
        objection = self._objection()
        if not objection and self._may_be_partial and not published and not self._is_small():
            objection = await self._publish()
        if objection:
            self.stop()
        return objection

    async def advance(self) -> None:
        """Store what the fill now has."""
        fill, variant = self._fill, self._variant
        complete = fill.arrived == variant.length
        if complete and self.is_active and self._is_small():
            variant.body = fill.copy(0, fill.arrived)
        while self.position < fill.arrived and variant.body is None:
            end = min(self.position + variant.slice_size, variant.length or OPEN_END)
            if end > fill.arrived or self._is_small():
                break
            self._store_slice(end)
        if not self.is_active:
            return
        if fill.arrived < fill.end:
            unstored = max(0, fill.arrived - self.position)
            if not (self._is_allowed(unstored) and self._reserve(unstored)):
                self.stop()
            return
        self._release()
        if complete and not self._published:
            await self._publish()
        self.stop()

    def stop(self) -> None:
        self._release()
        self.position = OPEN_END
        if self._unlisted_bytes and not self._published:
            stored = replace(self._variant, length=self._unlisted_bytes)
            self._cache.discard_slices(self._resource, stored)
        self._unlisted_bytes = 0

    def _objection(self) -> NotStored | None:
        variant, fill, length = self._variant, self._fill, self._variant.length or 0
        if not self._cache.store.accepting:
            return NotStored.DISK
        is_whole = fill.start == 0 and fill.end in (length, OPEN_END)
        if not is_whole and not self._may_be_partial:
            return NotStored.NO_VALIDATOR
        first_piece = max(0, min(variant.slice_size, length - self.position))
        least = first_piece if self._may_be_partial else length
        if length > MAX_SLICES * variant.slice_size or not self._is_allowed(least):
            return NotStored.TOO_LARGE
        # No more than a start: a fill that stalls must not have evicted for what never comes.
        size = min(first_piece, FIRST_RESERVATION) + weigh(Record([variant]))
        return None if self._reserve(size) else NotStored.NO_ROOM

    def _is_small(self) -> bool:
        """Whether the body belongs in the record, as far as is known yet."""
        fill, length = self._fill, self._variant.length
        if length is None:
            return fill.arrived <= self._cache.inline_limit
        whole = self.position == 0 and fill.end == length
        return whole and length <= self._cache.inline_limit and not self._published

    def _is_allowed(self, size: int) -> bool:
        """One download must not flush a partition."""
        partition, stored = self._resource.partition, self._allowance.stored
        room = stored + self._reserved + self._budget.free_for(partition)
        limit = max(room, partition.share // 2, self._variant.slice_size)
        return stored + size <= min(self._cache.max_object, limit)

    def _store_slice(self, end: int) -> None:
        store, resource = self._cache.store, self._resource
        size, (key, secret) = end - self.position, self._slice_keys()
        allowed = self._is_allowed(size)
        self._release()
        if not store.holds(resource.partition, key):
            requests, self._allowance.requests = self._allowance.requests, 0
            if not allowed or not store.put(
                resource.partition, key, secret, self._fill.copy(self.position, end), requests
            ):
                self.stop()
                return
            self._allowance.stored += size
            store.refresh(resource.partition, resource.key)  # it must outlast its slices
        self.position = self._unlisted_bytes = end

    def _slice_keys(self) -> tuple[bytes, bytes]:
        number = self.position // self._variant.slice_size
        return self._resource.provider.slice_keys(self._resource.key, self._variant, number)

    async def _publish(self) -> NotStored | None:
        objection = await self._cache.publish(
            self._resource, self._variant, self._request, lambda: self.is_active
        )
        self._published = not objection
        return objection

    def _reserve(self, size: int) -> bool:
        partition, variant = self._resource.partition, self._variant
        if size <= self._reserved or self._budget.reserve(partition, size - self._reserved):
            self._reserved = max(size, self._reserved)
            return True
        key = self._resource.key if self._is_small() else self._slice_keys()[0]
        piece = min(variant.slice_size, (variant.length or 0) - self.position)
        self._budget.refuse(partition, key, max(size, piece), self._allowance.requests)
        return False

    def _release(self) -> None:
        if self._reserved:
            self._budget.release(self._resource.partition, self._reserved)
            self._reserved = 0
