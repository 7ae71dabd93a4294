"""A request that cannot be answered at once: look up, share or lead a fetch, or relay."""

from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.origin.errors import OriginError
from opencache.proxy.body import Body, BytesGone, Source
from opencache.proxy.cache import Cache
from opencache.proxy.fetch import SERVER_ERRORS, Fetch, Order
from opencache.proxy.forward import Forwarder
from opencache.proxy.keeper import Allowance
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.proxy.relay import SAFE_METHODS, forget_changed, relay_response
from opencache.proxy.reply import Reply, hit_fields, plan_reply, requested_ranges
from opencache.rules.directives import request_directives
from opencache.rules.fields import parse_seconds, without
from opencache.rules.freshness import (
    is_fresh,
    may_serve_on_error,
    may_serve_while_revalidating,
    satisfies,
)
from opencache.rules.ranges import RangeSpec, widen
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
        self.totals = resource.provider.totals
        self._cache = cache
        self._forwarder = forwarder
        self._resource = resource
        self._request = request
        self._responder = responder
        self._arrived = cache.clock.time()
        self._asked = request_directives(request.headers)
        self._allowance = None if b"no-store" in self._asked else Allowance()
        self._ranges: list[RangeSpec] = []
        self._first_fetched: RangeSpec | None = None
        # The `fwd` of Cache-Status, and the fields that this URL is known to vary by.
        self._reason = b"uri-miss"
        self._vary: tuple[bytes, ...] = ()
        self._waits_left = MAX_WAITS
        self._went_to_origin = False
        self._is_counted = False

    async def run(self) -> None:
        try:
            await self._answer()
        except OriginError as error:
            self.totals.refusals += not self._went_to_origin and not self._responder.started
            raise Refusal(error.status, error.cause) from None
        except BytesGone:
            raise Refusal(502, "the object changed while it was being sent") from None
        except Refusal:
            self.totals.refusals += 1
            raise
        finally:
            self.totals.misses += self._went_to_origin and not self._is_counted

    async def _answer(self) -> None:
        request = self._request
        if request.method not in (b"GET", b"HEAD"):
            return await self._relay_method()
        if request.body or not FOR_THE_ORIGIN.isdisjoint(request.headers):
            self._reason = b"bypass"
            return await self._relay(NotStored.REQUEST)
        self._ranges = requested_ranges(request, self._cache.max_ranges)
        fetches_left = MAX_FETCHES
        while fetches_left:
            stored = await self._look_up()
            if stored and self._may_reuse(stored):
                if await self._serve(stored):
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
            fresh = is_fresh(stored.freshness, self._cache.clock.time())
            self._reason = b"request" if fresh else b"stale"
        elif record:
            self._vary, self._reason = record[0].vary, b"vary-miss"
        return stored

    def _may_reuse(self, stored: Variant) -> bool:
        now = self._cache.clock.time()
        if satisfies(stored.freshness, self._asked, now):
            return True
        if not may_serve_while_revalidating(stored.freshness, self._asked, now):
            return False
        refreshing = (f.order.stale for f in self._resource.fetches if f.is_joinable)
        if self._allowance and all(not each or each.salt != stored.salt for each in refreshing):
            self._start_fetch(stored).finish_alone = True
        return True

    def _objection_to_filling(self) -> NotStored | None:
        if self._request.method == b"HEAD":
            return NotStored.METHOD
        if not self._allowance:
            return NotStored.REQUEST
        # Of a response that cannot be stored, fetch no more than the client wants.
        is_particular = not _PARTICULAR.isdisjoint(self._request.headers)
        return self._cache.uncacheable.get(self._resource.key) if is_particular else None

    def _joinable_fetch(self) -> Fetch | None:
        fetches, headers = self._resource.fetches, self._request.headers
        if not fetches or not self._waits_left or b"no-cache" in self._asked:
            return None
        if self._resource.key in self._cache.uncacheable:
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
        order = self._make_order()
        order.stale = stale
        if self._ranges:
            order.range = widen(self._first_fetched or self._ranges[0], self._cache.slice_size)
        return Fetch(self._cache, order)

    def _make_order(self) -> Order:
        request, resource = self._request, self._resource
        fields = self._forwarder.fields(request, self._responder.peer, resource.site, to_fill=True)
        return Order(resource, request.headers, fields, self._allowance)

    async def _await_fetch(self, fetch: Fetch, *, leads: bool) -> bool:
        went_before = self._went_to_origin
        self._went_to_origin |= leads
        self._waits_left -= not leads
        stale = fetch.order.stale
        fetch.fill.move(self, 0)
        if stale:
            self._cache.begin_reading(stale)
        try:
            await fetch.answered.wait()
            if fetch.error and fetch.error.status == 503:
                self._went_to_origin = went_before  # the queue was full
            failed = fetch.error or (stale and fetch.status in SERVER_ERRORS)
            if failed and await self._serve_despite(fetch.error, fetch.status):
                return True
            if fetch.error:
                raise fetch.error.again()
            return await (self._lead(fetch) if leads else self._follow(fetch))
        finally:
            fetch.leave(self)
            if stale:
                self._cache.end_reading(stale)

    async def _lead(self, fetch: Fetch) -> bool:
        if not fetch.variant:
            return False
        if fetch.status == 416 and (len(self._ranges) > 1 or b"if-range" in self._request.headers):
            self._first_fetched = (0, 1)  # the refused range may not be all that is wanted
            return False
        outcome = b"fwd=" + self._reason
        if fetch.order.stale:
            outcome += b"; fwd-status=%d" % fetch.status
        outcome += b"; detail=" + fetch.not_stored.encode() if fetch.not_stored else b"; stored"
        return await self._serve(fetch.variant, outcome, fetch, leads=True)

    async def _follow(self, fetch: Fetch) -> bool:
        if not (fetch.variant and fetch.is_shareable):
            self._waits_left = 0
            return False
        if not self._may_share(fetch.variant):
            self._vary = fetch.variant.vary
            self._waits_left *= not fetch.variant.matches(self._request.headers)
            return False
        return await self._serve(fetch.variant, b"fwd=%b; collapsed" % self._reason, fetch)

    async def _serve_despite(self, error: OriginError | None, status: int) -> bool:
        stale = await self._look_up()  # again: it may have been purged meanwhile
        answered = error is None or error.answered
        now = self._cache.clock.time()
        if not stale or not may_serve_on_error(
            stale.freshness, self._asked, now, origin_answered=answered
        ):
            return False
        failure = b"detail=origin-failed" if error else b"fwd-status=%d" % status
        return await self._serve(stale, b"fwd=%b; %b" % (self._reason, failure))

    async def _serve(
        self,
        variant: Variant,
        outcome: bytes = b"",
        fetch: Fetch | None = None,
        *,
        leads: bool = False,
    ) -> bool:
        reply = plan_reply(self._request, self._ranges, variant)
        led = fetch if leads else None
        if variant.body is not None and not reply.dividers:
            pieces = [memoryview(variant.body)[first:end] for first, end in reply.spans]
            self._responder.send(self._request, self._head(reply, variant, outcome, led), pieces)
            self._count_bytes(sum(map(len, pieces)), is_own=led is not None and led.status != 304)
            return True
        with Body(
            self._cache, self._resource, variant, self._make_order, fetch, leads=leads
        ) as body:
            if fetch:
                fetch.leave(self)  # the body reads it from here on
            source = body.survey(reply.spans)
            if source is Source.ORIGIN and b"only-if-cached" in self._asked:
                return False
            try:
                if source is Source.NOWHERE:
                    raise BytesGone
                await body.prepare(reply.spans)
            except BytesGone:
                await self._cache.withdraw(self._resource, variant)
                return False
            finally:
                self._went_to_origin |= body.has_fetched
            if not leads and (body.has_fetched or source is Source.ORIGIN):
                self._went_to_origin, outcome = True, b"fwd=partial"
            elif source is Source.SHARED_FILL:
                outcome = outcome or b"fwd=partial; collapsed"
            await self._stream(self._head(reply, variant, outcome, led), reply, body)
        return True

    def _head(self, reply: Reply, variant: Variant, outcome: bytes, led: Fetch | None) -> bytes:
        self._count()
        if led:
            return b"%b%b%b%b\r\n" % (reply.head, led.personal, variant.trail, outcome)
        return reply.head + hit_fields(variant, self._cache.clock.time(), outcome or b"hit")

    async def _stream(self, head: bytes, reply: Reply, body: Body) -> None:
        responder = self._responder
        responder.start(self._request, head, length_unknown=reply.length_unknown)
        for place, (position, end) in enumerate(reply.spans):
            if reply.dividers:
                await responder.write(reply.dividers[place])
            while position < end and (piece := await body.read(position, end)):
                position += len(piece)
                self._count_bytes(len(piece), is_own=body.is_own)
                await responder.write(piece)
        if reply.dividers:
            await responder.write(reply.dividers[-1])
        responder.finish()

    async def _relay_method(self) -> None:
        request = self._request
        if request.method == b"TRACE":
            raise Refusal(405, "TRACE is not forwarded", b"Allow: GET, HEAD\r\n")
        hops = parse_seconds(request.headers.get(b"max-forwards"))
        if request.method == b"OPTIONS" and hops is not None:  # RFC 9110 §7.6.2
            if not hops:
                return self._responder.send(request, b"HTTP/1.1 204 No Content\r\n", ())
            request.fields = without(request.fields, {b"max-forwards"})
            request.fields.append((b"Max-Forwards", b"%d" % (hops - 1)))
        self._reason = b"method"
        return await self._relay(NotStored.METHOD)

    async def _relay(self, why: NotStored, stale: Variant | None = None) -> None:
        request, resource, site = self._request, self._resource, self._resource.site
        fields = self._forwarder.fields(request, self._responder.peer, site, to_fill=False)
        upload = request.body.read if request.body else None
        went_before, self._went_to_origin = self._went_to_origin, True
        try:
            response = await resource.provider.origin.request(
                request.method.decode(), site.host, resource.target, fields, upload
            )
        except OriginError as error:
            self._went_to_origin = went_before or error.status != 503
            if stale and await self._serve_despite(error, 0):
                return
            raise
        try:
            status = response.status
            if stale and status in SERVER_ERRORS and await self._serve_despite(None, status):
                return
            if stale and status == 200 and not confirms(response.headers, stale.headers):
                await self._cache.withdraw(resource, stale)  # RFC 9111 §4.3.5
            if request.method not in SAFE_METHODS and status < 400:
                await forget_changed(self._cache, resource, response)
            self._count()
            outcome = b"fwd=%b; detail=%b" % (self._reason, why.encode())
            await relay_response(request, self._responder, response, outcome, self.totals)
        finally:
            response.close()

    def _count(self) -> None:
        self._is_counted = True
        if self._went_to_origin:
            self.totals.misses += 1
        else:
            self.totals.hits += 1

    def _count_bytes(self, size: int, *, is_own: bool) -> None:
        if is_own:
            self.totals.miss_bytes += size
        else:
            self.totals.hit_bytes += size
