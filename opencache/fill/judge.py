"""What an origin's response means: for the clients who wait, and for what is stored."""

from opencache.cache.cache import Cache
from opencache.cache.record import Variant
from opencache.fill.answers import Answer, Private, Shared, Useless
from opencache.fill.heads import add_vary, read_response, read_update
from opencache.fill.keeper import Keeper
from opencache.fill.order import Order
from opencache.fill.window import Window
from opencache.origin.errors import OriginError, malformed
from opencache.origin.response import OriginResponse
from opencache.rules.fields import without
from opencache.rules.ranges import OPEN_END, is_live, parse_content_range
from opencache.rules.storable import NotStored
from opencache.rules.validators import confirms, is_same_version

SERVER_ERRORS = frozenset({500, 502, 503, 504})

_ABOUT_THE_OBJECT = frozenset({200, 206, 404, 410, 412, 416})

# Where a body starts and ends, and the length of the whole object.
Extent = tuple[int, int, int | None]


class Judge:
    """It tells the window which bytes to expect, and the keeper whether to store them."""

    def __init__(self, cache: Cache, order: Order, window: Window, keeper: Keeper) -> None:
        self._cache = cache
        self._order = order
        self._window = window
        self._keeper = keeper

    async def answer_to(self, response: OriginResponse) -> Answer:
        """Raises OriginError."""
        order = self._order
        if order.policy.mark:
            add_vary(response, order.policy)
            _drop_etag(response, order)
        if response.status == 304:
            return await self._not_modified(order.stale, response) if order.stale else Useless()
        if response.status == 206 and not order.range:
            raise response.failed(malformed("it is a part, and the whole was asked for"))
        extent = _extent(response)
        if order.partial:
            extent = await self._extent_of_more(order.partial, response, extent)
        elif not extent or (extent[2] is None and extent[1] != OPEN_END):
            # A part of an object of unknown size could not answer another range.
            self._cache.uncacheable[order.resource.key] = NotStored.NO_VALIDATOR
            return Useless()
        return await self._with_body(response, extent) if extent else Useless()

    async def _with_body(self, response: OriginResponse, extent: Extent) -> Answer:
        cache, order, status = self._cache, self._order, response.status
        first, end, length = extent
        is_growing = status == 206 and end == OPEN_END
        variant, objection, personal = read_response(
            order, response, length, cache.slice_size, self._keeper.checked
        )
        if order.partial:
            variant = order.partial
            if objection is NotStored.NO_LIFETIME:
                objection = None  # a part need not repeat the date that a lifetime was guessed from
        elif is_growing or (order.range and status != 206):
            variant.validator = b""  # a missing part of this version could not be asked for
        is_turned_away = status >= 300 or (response.followed and response.followed.is_on_origin)
        if order.policy.unkeyed and is_turned_away:
            objection = objection or NotStored.RULE  # it may be about this client's own token
        if order.stale and status >= 500:
            objection = objection or NotStored.STATUS  # the stale one may yet stand in

        is_small = end <= cache.inline_limit
        if is_small and response.has_arrived and response.length == length and not order.partial:
            variant.body = await response.read()
            not_stored = objection or await self._keeper.keep_whole(variant)
        else:
            self._window.expect(first, end)
            not_stored = objection or await self._keeper.begin(variant)

        self._note_cacheability(status, objection, None if is_growing else not_stored)
        if order.stale and not_stored and (status < 400 or status in (404, 410)):
            await cache.withdraw(order.resource, order.stale)
        # A reader that falls behind the window needs the store or a validator to go on.
        suits_many = not not_stored or variant.validator or is_small or is_growing
        suits_many = suits_many or not_stored is NotStored.FIRST_REQUEST
        kind = Shared if suits_many and not objection else Private
        return kind(variant, status, not_stored, personal, is_growing)

    async def _not_modified(self, stale: Variant, update: OriginResponse) -> Answer:
        cache, order = self._cache, self._order
        if not confirms(update.headers, stale.headers):
            await cache.withdraw(order.resource, stale)
            return Useless()
        variant, objection, personal = read_update(order, stale, update, self._keeper.checked)
        if objection:
            await cache.withdraw(order.resource, stale)
            return Private(variant, 304, objection, personal)
        return Shared(variant, 304, await self._keeper.keep_update(variant), personal)

    async def _extent_of_more(
        self, partial: Variant, response: OriginResponse, extent: Extent | None
    ) -> Extent | None:
        """None unless the response has more of this very version."""
        if response.status in SERVER_ERRORS:
            raise OriginError(502, "the origin failed to send a part", answered=True)
        if response.status not in _ABOUT_THE_OBJECT:
            return None  # a refusal of this client says nothing of what is stored
        if not extent or not _is_more_of(partial, response, extent):
            await self._cache.withdraw(self._order.resource, partial)
            return None
        first, end, length = extent
        if partial.length is None:
            partial.length = length
        return first, min(end, partial.length or end), partial.length

    def _note_cacheability(
        self, status: int, objection: NotStored | None, not_stored: NotStored | None
    ) -> None:
        uncacheable, key = self._cache.uncacheable, self._order.resource.key
        if not_stored is NotStored.NO_VALIDATOR:
            uncacheable[key] = not_stored
        elif not objection:
            uncacheable.pop(key, None)
        elif status < 300 and b"authorization" not in self._order.headers:
            uncacheable[key] = objection


def _drop_etag(response: OriginResponse, order: Order) -> None:
    """Under `version_by: date` the tags of two servers disagree, so the cache knows of none."""
    if not order.policy.versions_by_date:
        return
    earlier = order.partial if response.status == 206 else response.status == 304 and order.stale
    is_dated = b"etag" not in earlier.headers if earlier else b"last-modified" in response.headers
    if is_dated:
        response.set_fields(without(response.fields, {b"etag"}))


def _extent(response: OriginResponse) -> Extent | None:
    """None for a part whose fields do not agree."""
    written = response.headers.get(b"content-range")
    stated = parse_content_range(written) if written else None
    if response.status != 206:
        length = 0 if response.status == 204 else response.length
        if length is None and stated and response.status == 200:
            return stated
        return 0, OPEN_END if length is None else length, length
    if not stated:
        return None
    first, end, length = stated
    if length is None and response.length is None and is_live(first, end):
        return first, OPEN_END, None
    return stated if response.length in (None, end - first) else None


def _is_more_of(variant: Variant, response: OriginResponse, extent: Extent) -> bool:
    _, end, length = extent
    return (
        response.status in (200, 206)
        and (length is None or variant.length in (None, length))
        and (end == OPEN_END or end <= (variant.length or end))
        and is_same_version(variant.validator, variant.headers, response.status, response.headers)
    )
