"""A request that cannot be answered at once: look up, share or lead a fetch, or relay."""

from functools import partial

from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.origin.errors import OriginError
from opencache.proxy.body import BytesGone
from opencache.proxy.cache import Cache
from opencache.proxy.delivery import Delivery
from opencache.proxy.fetch import SERVER_ERRORS, Fetch
from opencache.proxy.forward import Forwarder
from opencache.proxy.methods import SAFE_METHODS, ask_origin, ask_to_change, ends_here
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.proxy.reply import requested_ranges
from opencache.rules.freshness import (
    is_fresh,
    may_serve_on_error,
    may_serve_while_revalidating,
    satisfies,
)
from opencache.rules.ranges import RangeSpec, resolve, widen
from opencache.rules.storable import NotStored
from opencache.rules.validators import confirms
from opencache.rules.variants import selector

MAX_WAITS = 2
MAX_FETCHES = 2
# Preconditions that are the origin's to judge (RFC 9111 §4.3.2).
FOR_THE_ORIGIN = frozenset({b"if-match", b"if-unmodified-since"})

_PARTICULAR = frozenset({b"range", b"if-none-match", b"if-modified-since"})


class Exchange:
    """Each step returns True if it has answered the client."""

    def __init__(
        self,
        cache: Cache,
        forwarder: Forwarder,
        resource: Resource,
        request: Request,
        responder: Responder,
    ) -> None:
        self._cache = cache
        self._resource = resource
        self._request = request
        self._responder = responder
        self._arrived = cache.clock.steady()
        self._delivery = Delivery(cache, forwarder, resource, request, responder)
        self._asked = self._delivery.asked
        self._first_fetched: RangeSpec | None = None
        # The `fwd` of Cache-Status, and the fields that this URL is known to vary by.
        self._reason = b"uri-miss"
        self._vary: tuple[bytes, ...] = ()
        self._waits_left = MAX_WAITS

    async def run(self) -> None:
        try:
            await self._answer()
        except BaseException as error:
            self._delivery.count_failure(refused=isinstance(error, Exception))
            if isinstance(error, OriginError):
                raise Refusal(error.status, error.cause) from None
            if isinstance(error, BytesGone):
                raise Refusal(502, "the object changed while it was being sent") from None
            raise

    async def _answer(self) -> None:
        request = self._request
        if request.method not in (b"GET", b"HEAD"):
            return await self._relay_method()
        if request.body or not FOR_THE_ORIGIN.isdisjoint(request.headers):
            self._reason = b"bypass"
            return await self._relay(NotStored.REQUEST)
        self._delivery.ranges = requested_ranges(request, self._cache.max_ranges)
        fetches_left = MAX_FETCHES
        while fetches_left:
            stored = await self._look_up()
            if stored and self._may_reuse(stored):
                if await self._delivery.send(stored):
                    return None
                stored, self._reason = None, b"miss"
            if b"only-if-cached" in self._asked:
                raise Refusal(504, "the response is not in the cache")
            if objection := self._objection_to_filling():
                return await self._relay(objection, stored)
            shared = self._joinable_fetch()
            fetches_left -= shared is None
            if await self._await_fetch(shared or self._start_fetch(stored), leads=shared is None):
                return None
        return await self._relay(NotStored.NO_VALIDATOR)

    async def _look_up(self) -> Variant | None:
        record = await self._cache.record_of(self._resource)
        stored = record.select(self._request.headers)
        if stored:
            self._vary = stored.vary
            self._cache.store.touch(self._resource.partition, self._resource.key)
            fresh = is_fresh(stored.freshness, self._cache.clock.steady())
            self._reason = b"request" if fresh else b"stale"
        elif record:
            self._vary = record[0].vary
            self._reason = b"vary-miss" if self._vary else b"request"
        return stored

    def _may_reuse(self, stored: Variant) -> bool:
        now = self._cache.clock.steady()
        if satisfies(stored.freshness, self._asked, now):
            return True
        if not may_serve_while_revalidating(stored.freshness, self._asked, now):
            return False
        refreshing = (f.order.stale for f in self._resource.fetches if f.is_joinable)
        if self._delivery.allowance and all(
            not each or each.salt != stored.salt for each in refreshing
        ):
            self._start_fetch(stored).finish_alone = True
        return True

    def _objection_to_filling(self) -> NotStored | None:
        if self._request.method == b"HEAD":
            return NotStored.METHOD
        if not self._delivery.allowance:
            return NotStored.REQUEST
        # Of a response that cannot be stored, fetch no more than the client wants.
        is_particular = not _PARTICULAR.isdisjoint(self._request.headers)
        return self._cache.uncacheable.get(self._resource.key) if is_particular else None

    def _joinable_fetch(self) -> Fetch | None:
        fetches, headers = self._resource.fetches, self._request.headers
        if not fetches or not self._waits_left or b"no-cache" in self._asked:
            return None
        if self._cache.uncacheable.get(self._resource.key) not in (None, NotStored.NO_VALIDATOR):
            return None
        ours = selector(self._vary, headers)
        for fetch in fetches:
            if not fetch.is_joinable or fetch.order.partial:
                continue
            if fetch.variant:
                if self._may_share(fetch.variant):
                    return fetch
            elif selector(self._vary, fetch.order.headers) == ours:
                return fetch
        return None

    def _may_share(self, variant: Variant) -> bool:
        """It may expire while we wait, but must have been fit for us when we came."""
        return variant.matches(self._request.headers) and satisfies(
            variant.freshness, self._asked, self._arrived
        )

    def _start_fetch(self, stale: Variant | None) -> Fetch:
        order = self._delivery.make_order()
        order.stale = stale
        if self._delivery.ranges:
            order.range = widen(
                self._first_fetched or self._delivery.ranges[0], self._cache.slice_size
            )
        return Fetch(self._cache, order)

    async def _await_fetch(self, fetch: Fetch, *, leads: bool) -> bool:
        went_before = self._delivery.went_to_origin
        self._delivery.went_to_origin |= leads
        self._waits_left -= not leads
        stale = fetch.order.stale
        fetch.fill.move(self._delivery, 0)
        if leads:
            fetch.on_interim = self._delivery.pass_interim
        if stale:
            self._cache.begin_reading(stale)
        try:
            await fetch.answered.wait()
            if fetch.error and fetch.error.status == 503:
                self._delivery.went_to_origin = went_before  # the queue was full
            failed = fetch.error or (stale and fetch.status in SERVER_ERRORS)
            if failed and await self._serve_despite(fetch.error, fetch.status):
                return True
            if fetch.error:
                raise fetch.error.again()
            return await (self._lead(fetch) if leads else self._follow(fetch))
        finally:
            if leads:
                fetch.on_interim = None
            fetch.leave(self._delivery)
            if stale:
                self._cache.end_reading(stale)

    async def _lead(self, fetch: Fetch) -> bool:
        if not fetch.variant:
            return False
        if fetch.status == 416 and (
            len(self._delivery.ranges) > 1 or b"if-range" in self._request.headers
        ):
            self._first_fetched = (0, 1)  # the refused range may not be all that is wanted
            return False
        outcome = b"fwd=" + self._reason
        if fetch.order.stale:
            outcome += b"; fwd-status=%d" % fetch.status
        outcome += b"; detail=" + fetch.not_stored.encode() if fetch.not_stored else b"; stored"
        return await self._delivery.send(fetch.variant, outcome, fetch, leads=True)

    async def _follow(self, fetch: Fetch) -> bool:
        if not (fetch.variant and fetch.is_shareable) or self._is_far_ahead(fetch, fetch.variant):
            self._waits_left = 0
            return False
        if not self._may_share(fetch.variant):
            self._vary = fetch.variant.vary
            self._waits_left *= not fetch.variant.matches(self._request.headers)
            return False
        return await self._delivery.send(fetch.variant, b"fwd=%b; collapsed" % self._reason, fetch)

    def _is_far_ahead(self, fetch: Fetch, variant: Variant) -> bool:
        """Would our range have to wait for a download that the origin might let us skip?"""
        if variant.validator or fetch.order.range or not variant.length or fetch.status == 304:
            return False
        spans = resolve(self._delivery.ranges, variant.length)
        return bool(spans) and spans[0][0] > fetch.fill.arrived + 2 * variant.slice_size

    async def _serve_despite(self, error: OriginError | None, status: int) -> bool:
        stale = await self._look_up()  # again: it may have been purged meanwhile
        answered = error is None or error.answered
        now = self._cache.clock.steady()
        if not stale or not may_serve_on_error(
            stale.freshness, self._asked, now, origin_answered=answered
        ):
            return False
        failure = b"detail=origin-failed" if error else b"fwd-status=%d" % status
        return await self._delivery.send(stale, b"fwd=%b; %b" % (self._reason, failure))

    async def _relay_method(self) -> None:
        request = self._request
        if request.method == b"TRACE":
            raise Refusal(405, "TRACE is not forwarded", b"Allow: GET, HEAD\r\n")
        if ends_here(request):
            return self._responder.send(request, b"HTTP/1.1 204 No Content\r\n", ())
        self._reason = b"method"
        return await self._relay(NotStored.METHOD)

    async def _relay(self, why: NotStored, stale: Variant | None = None) -> None:
        request, resource = self._request, self._resource
        fields = self._delivery.fields_for_origin(to_fill=False)
        ask = ask_origin if request.method in SAFE_METHODS else partial(ask_to_change, self._cache)
        went_before, self._delivery.went_to_origin = self._delivery.went_to_origin, True
        try:
            response = await ask(resource, request, fields, self._delivery.pass_interim)
        except OriginError as error:
            self._delivery.went_to_origin = went_before or error.status != 503
            if stale and await self._serve_despite(error, 0):
                return
            raise
        try:
            status = response.status
            if stale and status in SERVER_ERRORS and await self._serve_despite(None, status):
                return
            if stale and status == 200 and not confirms(response.headers, stale.headers):
                await self._cache.withdraw(resource, stale)  # RFC 9111 §4.3.5
            outcome = b"fwd=%b; detail=%b" % (self._reason, why.encode())
            await self._delivery.relay(response, outcome)
        finally:
            response.close()
