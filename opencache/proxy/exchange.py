"""A request that could not be answered at once. This is the whole story of a miss:

1. Look the URL up. If what is stored is fresh, send it; its missing slices are fetched on the way.
2. If the cache could make no use of the origin's answer, relay the request as it is.
3. Join a fetch of this URL that is under way, in this worker or another, or start one.
4. Wait for its answer. Send it if it is ours, or if it is shared and suits us. If it failed, send
   what is stale if that is allowed.
5. If the answer was not for us, go back to 1. After a few rounds, relay.

`fill/` tells how the bytes then reach each client.
"""

from enum import Enum, auto
from typing import NamedTuple

from opencache.cache.record import Variant
from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.fill.answers import Failed, Fetched, Gone, Shared
from opencache.fill.body import BytesGone
from opencache.fill.claims import NEAR_SLICES
from opencache.fill.fetch import Fetch, Reader
from opencache.fill.fetches import MAX_DETOURS
from opencache.fill.forward import Forwarder
from opencache.fill.judge import SERVER_ERRORS
from opencache.fill.order import Order
from opencache.limits import LimitReached
from opencache.origin.errors import OriginError
from opencache.proxy.delivery import Delivery, Sent
from opencache.proxy.methods import ask_origin, ends_here
from opencache.proxy.provider import Route
from opencache.rules.freshness import (
    is_fresh,
    may_serve_on_error,
    may_serve_while_revalidating,
    satisfies,
)
from opencache.rules.ranges import resolve, widen
from opencache.rules.storable import NotStored
from opencache.rules.validators import PRECONDITIONS, confirms
from opencache.rules.variants import selector

MAX_JOINS = 2
MAX_FETCHES = 2

_PARTICULAR = frozenset({b"range", b"if-none-match", b"if-modified-since"})


class Step(Enum):
    ANSWERED = auto()
    GO_ON = auto()


class Relay(NamedTuple):
    why: NotStored


Outcome = Step | Relay


class Exchange:
    def __init__(
        self, route: Route, forwarder: Forwarder, request: Request, responder: Responder
    ) -> None:
        self._route = route
        self._cache = route.site.provider.cache
        self._fetches = route.site.provider.fetches
        self._resource = route.resource
        self._request = request
        self._responder = responder
        self._arrived = self._cache.clock.steady()
        self._delivery = Delivery(route, forwarder, request, responder)
        self._asked = self._delivery.asked
        # The range to fetch first.
        self._range = self._delivery.ranges[0] if self._delivery.ranges else None
        # The `fwd` of Cache-Status, and the fields that this URL is known to vary by.
        self._reason = b"uri-miss"
        self._vary: tuple[bytes, ...] = ()
        # The version of the record that was last looked up.
        self._seen: bytes | None = None
        self._joins_left = MAX_JOINS
        self._detours_left = MAX_DETOURS
        self._fetches_left = MAX_FETCHES

    async def run(self) -> None:
        """Raises Refusal."""
        try:
            await self._answer()
        except BaseException as error:
            self._delivery.tally.end(is_refused=isinstance(error, Exception))
            match error:
                case OriginError():
                    raise Refusal(error.status, error.cause) from None
                case BytesGone():
                    raise Refusal(502, "the object changed while it was being sent") from None
                case LimitReached():
                    raise Refusal(503, str(error)) from None
            raise
        self._delivery.tally.end()

    async def _answer(self) -> None:
        stored, outcome = None, self._by_method()
        while outcome is Step.GO_ON:
            stored = await self._look_up()
            if stored and self._may_reuse(stored):
                outcome = self._after(await self._delivery.send_stored(stored))
                stored, self._reason = None, b"miss"
            if outcome is Step.GO_ON:
                outcome = self._objection_to_fetching()
            if outcome is Step.GO_ON:
                with self._find_a_fetch(stored) as reader:
                    outcome = await self._take_answer(reader)
        if isinstance(outcome, Relay):
            await self._relay(outcome.why, stored)

    def _by_method(self) -> Outcome:
        request = self._request
        if request.method in (b"GET", b"HEAD"):
            if self._route.policy.bypass:
                return self._bypass(NotStored.RULE)
            return self._bypass() if request.body or request.wants_websocket else Step.GO_ON
        if request.method == b"TRACE":
            raise Refusal(405, "TRACE is not forwarded", b"Allow: GET, HEAD\r\n")
        if ends_here(request):
            self._responder.send(request, b"HTTP/1.1 204 No Content\r\n", ())
            return Step.ANSWERED
        self._reason = b"method"
        return Relay(NotStored.METHOD)

    def _bypass(self, why: NotStored = NotStored.REQUEST) -> Relay:
        self._reason = b"bypass"
        return Relay(why)

    def _after(self, sent: Sent) -> Outcome:
        match sent:
            case Sent.ALL:
                return Step.ANSWERED
            case Sent.NOTHING_TO_SEND:
                return Step.GO_ON
            case Sent.PRECONDITION_UNMET:
                return self._bypass()  # the origin is the judge of that (RFC 9111 §4.3.2)

    # 1. What is stored

    async def _look_up(self) -> Variant | None:
        cache = self._cache
        self._seen = cache.store.version_of(self._resource.key)
        if not (record := await cache.look_up(self._resource)):
            return None
        if stored := record.select(self._request.headers):
            cache.store.touch(cache.partition, self._resource.key)
            fresh = is_fresh(stored.freshness, cache.clock.steady())
            self._vary, self._reason = stored.vary, b"request" if fresh else b"stale"
        else:
            self._vary = record[0].vary
            self._reason = b"vary-miss" if self._vary else b"request"
        return stored

    def _may_reuse(self, stored: Variant) -> bool:
        """Under `stale-while-revalidate`, this also starts the revalidation."""
        now = self._cache.clock.steady()
        if satisfies(stored.freshness, self._asked, now):
            return True
        if not may_serve_while_revalidating(stored.freshness, self._asked, now):
            return False
        under_way = [fetch.order.stale for fetch in self._fetches.joinable(self._resource.key)]
        is_refreshing = any(stale and stale.salt == stored.salt for stale in under_way)
        if self._delivery.allowance and self._delivery.may_fetch and not is_refreshing:
            order = self._order(stored)
            if self._fetches.rival_for(order, self._seen) is None:
                self._fetches.start_alone(order)
        return True

    # 2. Whether to fetch

    def _objection_to_fetching(self) -> Outcome:
        request, delivery = self._request, self._delivery
        # A download in ranges sends its precondition each time, and is worth keeping.
        if not (delivery.ranges or PRECONDITIONS.isdisjoint(request.headers)):
            return self._bypass()
        if request.method == b"HEAD":
            return Relay(NotStored.METHOD)
        if not (delivery.allowance and delivery.may_fetch) or b"only-if-cached" in self._asked:
            return Relay(NotStored.REQUEST)
        if not self._fetches_left:
            return Relay(NotStored.NO_VALIDATOR)
        # Of a response that cannot be stored, fetch no more than the client wants.
        is_particular = not _PARTICULAR.isdisjoint(request.headers)
        why = self._cache.uncacheable.get(self._resource.key) if is_particular else None
        return Relay(why) if why else Step.GO_ON

    # 3. Which fetch

    def _find_a_fetch(self, stale: Variant | None) -> Reader:
        fetches, key = self._fetches, self._resource.key
        may_join = (fetches.peers or key in fetches.by_key) and self._may_join()
        fetch = next(filter(self._may_suit, fetches.joinable(key)), None) if may_join else None
        if not fetch:
            order = self._order(stale)
            if may_join and self._detours_left:
                fetch = fetches.follow(order, self._first, self._seen)
            if not fetch:
                self._fetches_left -= 1
                return self._delivery.fetch(order)
        self._joins_left -= 1
        return Reader(fetch)

    def _may_join(self) -> bool:
        is_allowed = self._joins_left > 0 and b"no-cache" not in self._asked
        return is_allowed and self._cache.is_worth_joining(self._resource.key)

    @property
    def _first(self) -> int:
        return (self._range and self._range[0]) or 0

    def _may_suit(self, fetch: Fetch) -> bool:
        if fetch.order.partial:
            return False
        if isinstance(fetch.answer, Shared):
            return not fetch.has_lost(self._first) and self._suits(fetch.answer.variant)
        theirs, ours = fetch.order.headers, self._request.headers
        return selector(self._vary, theirs) == selector(self._vary, ours)

    def _suits(self, variant: Variant) -> bool:
        """It may expire while we wait, but must have been fit for us when we came."""
        return variant.matches(self._request.headers) and satisfies(
            variant.freshness, self._asked, self._arrived
        )

    def _order(self, stale: Variant | None) -> Order:
        order = self._delivery.make_order()
        order.stale, order.vary = stale, self._vary
        order.range = self._range and widen(self._range, self._cache.slice_size)
        return order

    # 4. Its answer

    async def _take_answer(self, reader: Reader) -> Outcome:
        answer = await reader.fetch.answered()
        may_be_stale = reader.fetch.order.stale is not None
        match answer:
            case Fetched(status=status) if (
                may_be_stale and status in SERVER_ERRORS and await self._send_stale(status)
            ):
                return Step.ANSWERED
            case Failed(error):
                self._delivery.tally.note_failure(error)
                if await self._send_stale(error):
                    return Step.ANSWERED
                raise error.again()
            case Fetched() if reader.leads:
                return await self._send_own(answer, reader)
            case Shared() if not self._is_far_ahead_of(reader.fetch, answer):
                return await self._send_shared(answer, reader)
            case Gone():
                self._joins_left += 1
                self._detours_left -= 1
                return Step.GO_ON
            case _:
                if not reader.leads:
                    self._joins_left = 0  # the next fetch of this URL would serve us no better
                return Step.GO_ON

    async def _send_own(self, answer: Fetched, reader: Reader) -> Outcome:
        if answer.status == 416 and (
            len(self._delivery.ranges) > 1 or b"if-range" in self._request.headers
        ):
            self._range = (0, 1)  # the refused range may not be all that is wanted
            return Step.GO_ON
        report = b"fwd=" + self._reason
        if reader.fetch.order.stale:
            report += b"; fwd-status=%d" % answer.status
        report += b"; detail=" + answer.not_stored.encode() if answer.not_stored else b"; stored"
        return self._after(await self._delivery.send_fetched(answer, report, reader))

    async def _send_shared(self, answer: Shared, reader: Reader) -> Outcome:
        if self._suits(answer.variant):
            report = b"fwd=%b; collapsed" % self._reason
            return self._after(await self._delivery.send_fetched(answer, report, reader))
        self._vary = answer.variant.vary
        if answer.variant.matches(self._request.headers):
            self._joins_left = 0  # it was stale on arrival, and the next will be too
        return Step.GO_ON

    def _is_far_ahead_of(self, fetch: Fetch, answer: Shared) -> bool:
        """With no validator, `Body` cannot ask for our range, and would wait for this download."""
        variant = answer.variant
        if variant.validator or fetch.order.range or not variant.length or not fetch.window.end:
            return False
        spans = resolve(self._delivery.ranges, variant.length)
        return bool(spans) and spans[0][0] > fetch.window.arrived + NEAR_SLICES * variant.slice_size

    async def _send_stale(self, failure: OriginError | int) -> bool:
        """Whether something stale has stood in, after this error or this status."""
        stale = await self._look_up()  # again: it may have been purged meanwhile
        if isinstance(failure, OriginError):
            answered, detail = failure.answered, b"detail=origin-failed"
        else:
            answered, detail = True, b"fwd-status=%d" % failure
        now = self._cache.clock.steady()
        if stale and may_serve_on_error(
            stale.freshness.under(self._route.policy), self._asked, now, origin_answered=answered
        ):
            report = b"fwd=%b; %b" % (self._reason, detail)
            return await self._delivery.send_stored(stale, report) is Sent.ALL
        return False

    # 5. Relaying

    async def _relay(self, why: NotStored, stale: Variant | None) -> None:
        delivery, resource = self._delivery, self._resource
        if b"only-if-cached" in self._asked and self._request.method in (b"GET", b"HEAD"):
            raise Refusal(504, "the response is not in the cache")
        question = delivery.question_as_asked()
        delivery.tally.note_asking()
        try:
            response = await ask_origin(self._route, question)
        except OriginError as error:
            delivery.tally.note_failure(error)
            if stale and await self._send_stale(error):
                return
            raise
        try:
            status = response.status
            if stale and status in SERVER_ERRORS and await self._send_stale(status):
                return
            if stale and status == 200 and not confirms(response.headers, stale.headers):
                await self._cache.withdraw(resource, stale)  # RFC 9111 §4.3.5
            await delivery.relay(response, b"fwd=%b; detail=%b" % (self._reason, why.encode()))
        finally:
            response.close()
