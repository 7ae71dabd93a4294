"""One GET to the origin, in a task of its own so that any number of clients can share it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from opencache.origin.errors import OriginError, malformed
from opencache.origin.framing import Head
from opencache.origin.response import OriginResponse
from opencache.proxy.cache import Cache
from opencache.proxy.fill import Fill
from opencache.proxy.heads import judge_response, judge_update
from opencache.proxy.keeper import Allowance, Keeper
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.proxy.reply import OPEN_END
from opencache.rules.fields import Fields, Headers
from opencache.rules.ranges import RangeSpec, format_range, parse_content_range
from opencache.rules.storable import NotStored
from opencache.rules.validators import confirms, revalidation_fields, strong_validator

SERVER_ERRORS = frozenset({500, 502, 503, 504})

_ABOUT_THE_OBJECT = frozenset({200, 206, 404, 410, 412, 416})

# Where a body starts and ends, and the length of the whole object.
Extent = tuple[int, int, int | None]


@dataclass(slots=True)
class Order:
    """What to fetch: anew, to revalidate `stale`, or to add slices to `partial`."""

    resource: Resource
    # The client's, and the fields made of them for the origin.
    headers: Headers
    fields: Fields
    # None if nothing may be stored.
    allowance: Allowance | None
    range: RangeSpec | None = None
    stale: Variant | None = None
    partial: Variant | None = None


class Fetch:
    """It ends when its last reader leaves, unless told to `finish_alone`.

    Once `answered`, there is an `error`, a `variant`, or neither: an answer of no use.
    """

    def __init__(self, cache: Cache, order: Order) -> None:
        self.order = order
        self.fill = Fill()
        self.answered = asyncio.Event()
        self.error: OriginError | None = None
        self.status = 0
        self.variant: Variant | None = None
        self.personal = b""
        self.not_stored: NotStored | None = None
        self.is_shareable = False
        self.finish_alone = False
        # Set by the client whose request this is, for as long as it waits.
        self.on_interim: Callable[[Head], None] | None = None
        self._cache = cache
        self._resource = resource = order.resource
        self._checked = resource.provider.bans.latest
        self._doomed = False
        self._keeper: Keeper | None = None
        resource.provider.fetches.setdefault(resource.key, []).append(self)
        self._task: asyncio.Task[None] | None = cache.tasks.start(self._run())
        self._task.add_done_callback(self._close)

    @property
    def is_joinable(self) -> bool:
        """A client that comes after a purge must not get what was asked for before it."""
        outdated = self._doomed or self._checked != self._resource.provider.bans.latest
        return not outdated and (self.is_shareable or not self.answered.is_set())

    @property
    def is_storing(self) -> bool:
        return self._keeper is not None and self._keeper.is_active

    def doom(self) -> None:
        """Its readers may finish, but nothing more is stored."""
        self._doomed = True
        if self._keeper:
            self._keeper.stop()

    def leave(self, reader: object) -> None:
        self.fill.leave(reader)
        if not self._task:
            return
        worth_finishing = self.finish_alone and (self.is_storing or not self.answered.is_set())
        if not (self.fill.readers or worth_finishing or self.fill.arrived == self.fill.end):
            self.doom()
            self._task.cancel()

    async def finished(self) -> None:
        if self._task:
            await asyncio.wait([self._task])

    async def _run(self) -> None:
        resource = self._resource
        try:
            response = await resource.provider.origin.request(
                b"GET", resource.site.host, resource.target, self._fields(), None, self._hint
            )
        except OriginError as error:
            self.error = error.again()
            return
        try:
            self.status = response.status
            await self._take_head(response)
            self.answered.set()
            if self.variant and self.status != 304:
                await self._take_body(response, self.variant)
        except OriginError as error:
            self.doom()
            if not self.answered.is_set():
                self.error = error.again()
            elif self.variant:
                await self._cache.withdraw(resource, self.variant)
            self.fill.fail(error.again())
        finally:
            response.close()

    def _hint(self, interim: Head) -> None:
        if self.on_interim:
            self.on_interim(interim)

    def _fields(self) -> Fields:
        order = self.order
        fields = order.fields.copy()
        if order.stale:
            fields += revalidation_fields(order.stale.headers)
        if order.range:
            fields.append((b"Range", format_range(order.range)))
        if order.partial:
            fields.append((b"If-Range", order.partial.validator))
        return fields

    async def _take_head(self, response: OriginResponse) -> None:
        order = self.order
        if response.status == 304:
            self.fill.expect(0, 0)
            await self._take_update(response)
            return
        if response.status == 206 and not order.range:
            raise response.failed(malformed("it is a part, and the whole was asked for"))
        extent = _extent(response)
        if order.partial:
            extent = await self._continuing(order.partial, response, extent)
        elif response.status == 206 and (not extent or extent[2] is None):
            self._cache.uncacheable[self._resource.key] = NotStored.NO_VALIDATOR
            return
        if not extent:
            return
        first, end, length = extent
        self.fill.expect(first, end)
        variant, objection, self.personal = judge_response(
            order.headers,
            response,
            self._resource.site.settings,
            length=length,
            slice_size=self._cache.slice_size,
            checked=self._checked,
        )
        if order.partial:
            variant = order.partial
        elif order.range and response.status != 206:
            variant.validator = b""  # the origin ignores ranges
        if order.stale and response.status >= 500:
            objection = objection or NotStored.STATUS  # the stale one may yet stand in
        self.variant = variant
        await self._keep(variant, objection)

    async def _continuing(
        self, partial: Variant, response: OriginResponse, extent: Extent | None
    ) -> Extent | None:
        """The extent, if the response has more of this very version."""
        if response.status in SERVER_ERRORS:
            raise OriginError(502, "the origin failed to send a part", answered=True)
        if response.status not in _ABOUT_THE_OBJECT:
            return None  # a refusal of this client says nothing of what is stored
        if not extent or not _is_more_of(partial, response, extent):
            await self._cache.withdraw(self._resource, partial)
            return None
        first, end, length = extent
        if partial.length is None:
            partial.length = length
        return first, min(end, partial.length or end), partial.length

    async def _keep(self, variant: Variant, objection: NotStored | None) -> None:
        order, cache, resource = self.order, self._cache, self._resource
        self._note_cacheability(objection)
        is_superseded = self.status < 400 or self.status in (404, 410)
        if objection or self._doomed or not order.allowance:
            self.not_stored = objection or NotStored.PURGED
        else:
            self._keeper = Keeper(
                cache, resource, variant, order.headers, self.fill, order.allowance
            )
            self.not_stored = await self._keeper.begin(published=order.partial is not None)
        if self.not_stored is NotStored.NO_VALIDATOR:
            cache.uncacheable[resource.key] = self.not_stored
        if order.stale and self.not_stored and is_superseded:
            await cache.withdraw(resource, order.stale)
        # A reader that falls behind needs the store or a validator to go on.
        is_small = self.fill.end <= cache.inline_limit
        self.is_shareable = not objection and (
            not self.not_stored or bool(variant.validator) or is_small
        )

    async def _take_update(self, update: OriginResponse) -> None:
        order, cache, resource = self.order, self._cache, self._resource
        if not (stale := order.stale):
            return
        if not confirms(update.headers, stale.headers):
            await cache.withdraw(resource, stale)
            return
        self.variant, self.not_stored, self.personal = judge_update(
            order.headers, stale, update, resource.site.settings, checked=self._checked
        )
        self.is_shareable = not self.not_stored
        if self.not_stored:
            await cache.withdraw(resource, stale)
        elif not cache.store.may_rewrite:
            self.not_stored = NotStored.DISK
        else:
            self.not_stored = await cache.publish(
                resource, self.variant, order.headers, lambda: not self._doomed
            )

    async def _take_body(self, response: OriginResponse, variant: Variant) -> None:
        fill, keeper = self.fill, self._keeper
        while True:
            if fill.arrived < fill.end:
                await self._take_chunk(response, variant)
            if keeper and keeper.is_active:
                await keeper.advance()
            fill.announce()
            if fill.arrived == fill.end:
                return
            if not (fill.readers or self.is_storing):
                self.doom()
                return
            await fill.wait_for_demand()
            fill.trim(keeper.position if keeper else OPEN_END)

    async def _take_chunk(self, response: OriginResponse, variant: Variant) -> None:
        fill = self.fill
        chunk = await response.read()
        if not chunk and fill.end == OPEN_END and variant.length in (None, fill.arrived):
            variant.length = fill.end = fill.arrived
            return
        is_last = fill.arrived + len(chunk) == fill.end
        overruns = is_last and response.length is None and await response.read()
        if not chunk or overruns or fill.arrived + len(chunk) > fill.end:
            raise response.failed(malformed("its body does not have its stated length"))
        fill.append(chunk)

    def _note_cacheability(self, objection: NotStored | None) -> None:
        uncacheable, key = self._cache.uncacheable, self._resource.key
        if not objection:
            if key in uncacheable:
                del uncacheable[key]
        elif self.status < 300 and b"authorization" not in self.order.headers:
            uncacheable[key] = objection

    def _close(self, _: object) -> None:
        self._task = None
        fetches = self._resource.provider.fetches
        fetches[self._resource.key].remove(self)
        if not fetches[self._resource.key]:
            del fetches[self._resource.key]
        if self._keeper:
            self._keeper.stop()
        if self.fill.arrived != self.fill.end:
            ended = self.error or OriginError(502, "the origin's response was cut short")
            self.fill.fail(ended)
            if not self.status:
                self.error = ended
        self.answered.set()


def _extent(response: OriginResponse) -> Extent | None:
    extent = parse_content_range(response.headers.get(b"content-range", b""))
    if response.status != 206:
        length = 0 if response.status == 204 else response.length
        if length is None and extent and response.status == 200:
            return extent
        return 0, OPEN_END if length is None else length, length
    return extent if extent and response.length in (None, extent[1] - extent[0]) else None


def _is_more_of(variant: Variant, response: OriginResponse, extent: Extent) -> bool:
    _, end, length = extent
    coding = response.headers.get(b"content-encoding")
    return (
        response.status in (200, 206)
        and (length is None or variant.length in (None, length))
        and (end == OPEN_END or end <= (variant.length or end))
        and strong_validator(response.headers) == variant.validator
        and coding in (None, variant.headers.get(b"content-encoding"))
    )
