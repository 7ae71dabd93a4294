"""Sending one client its response. A `report` is our parameters in Cache-Status."""

import asyncio
from contextlib import suppress
from enum import Enum, auto
from time import perf_counter

from opencache.cache.record import Variant
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.fill.answers import Fetched, Shared
from opencache.fill.body import Body, BytesGone, Source
from opencache.fill.fetch import Reader
from opencache.fill.forward import Forwarder, rewritten_for_a_fill
from opencache.fill.heads import TRAILED, add_vary, trail_of
from opencache.fill.order import Allowance, Order
from opencache.fill.window import READ_AHEAD
from opencache.origin.framing import Head
from opencache.origin.question import Question
from opencache.origin.response import OriginResponse
from opencache.proxy.provider import Route
from opencache.proxy.reply import Reply, growing_range, hit_fields, plan_reply, requested_ranges
from opencache.proxy.tally import Tally
from opencache.rules.directives import request_directives
from opencache.rules.fields import serialise, without
from opencache.rules.ranges import LIVE_END, OPEN_END, Span, is_live
from opencache.rules.signatures import may_be_signed, signs_fields
from opencache.rules.validators import PRECONDITIONS, meets_preconditions

# A body of unstated length that has not reached a range's end by then is taken to be growing.
GROWING_SECONDS = 0.05


class Sent(Enum):
    ALL = auto()
    # In these cases the client has been sent nothing.
    NOTHING_TO_SEND = auto()
    PRECONDITION_UNMET = auto()


class Delivery:
    def __init__(
        self, route: Route, forwarder: Forwarder, request: Request, responder: Responder
    ) -> None:
        provider, headers = route.site.provider, request.headers
        self.asked = request_directives(headers)
        self.ranges = requested_ranges(request, provider.max_ranges)
        first, end = self.ranges[0] if self.ranges else (0, None)
        wanted_end = OPEN_END if first is None or end is None else end
        self.allowance = None if b"no-store" in self.asked else Allowance(wanted_end=wanted_end)
        # Whether the cache may put a question of its own to the origin, in this client's name.
        self.may_fetch = not signs_fields(route.target, headers) or not any(
            may_be_signed(name, route.target, headers) for name in rewritten_for_a_fill(headers)
        )
        self.tally = Tally(provider.totals)
        self._route = route
        self._provider = provider
        self._forwarder = forwarder
        self._request = request
        self._responder = responder

    def question_as_asked(self) -> Question:
        request, site = self._request, self._route.site
        fields = self._forwarder.fields(request, self._responder.peer, site, to_fill=False)
        asked = request.method, site.scheme, site.host, self._route.target, fields
        return Question(*asked, request.body, self.pass_interim, request.wants_websocket)

    def make_order(self) -> Order:
        request, (site, resource, policy, target) = self._request, self._route
        fields = self._forwarder.fields(request, self._responder.peer, site, to_fill=True)
        return Order(resource, policy, target, request.headers, fields, self.allowance)

    def fetch(self, order: Order, position: int = 0) -> Reader:
        self.tally.note_asking()
        on_interim = None if order.partial else self.pass_interim
        return self._provider.fetches.start(order, position, on_interim)

    def pass_interim(self, interim: Head) -> None:
        if self._route.policy.passes_interim or self._responder.takes_interim:
            head = interim.status_line + interim.block
            self._responder.send_interim(self._request, head)

    async def send_stored(self, variant: Variant, report: bytes = b"") -> Sent:
        """With no report it is a hit, unless slices are missing."""
        return await self._send(variant, plan_reply(self._request, self.ranges, variant), report)

    async def send_fetched(self, answer: Fetched, report: bytes, reader: Reader) -> Sent:
        variant = answer.variant
        growing = variant.length is None and await self._growing_span(answer, reader)
        reply = plan_reply(self._request, self.ranges, variant)
        if growing and reply.length_unknown:
            reply = growing_range(variant, growing)
        if not reader.leads:
            return await self._send(variant, reply, report, reader)
        return await self._send(variant, reply, report, reader, own=answer)

    async def relay(self, response: OriginResponse, report: bytes) -> None:
        request, responder = self._request, self._responder
        add_vary(response, self._route.policy)
        head = response.status_line + serialise(without(response.fields, TRAILED))
        if response.length is not None and response.status != 204:
            head += b"Content-Length: %d\r\n" % response.length
        head += trail_of(response.headers) + report + b"\r\n"
        self.tally.note_head()
        if request.method == b"HEAD" or response.status in (204, 304):
            responder.send(request, head, ())
            return
        if response.status == 101:
            response.tunnel(responder.switch_to_websocket(head))
        else:
            responder.start(request, head, length_unknown=response.length is None)
        while chunk := await response.read():
            began = perf_counter()
            responder.write(chunk)
            self.tally.note_bytes(len(chunk), is_own=True)
            self._provider.turns.charge(began)
            if response.is_paced:
                await self._until_more_may_go()
        responder.finish()

    async def _growing_span(self, answer: Fetched, reader: Reader) -> Span | None:
        """The range to send as it arrives, if the client wants one of a body that is growing."""
        variant, window = answer.variant, reader.fetch.window
        if len(self.ranges) != 1 or variant.status != 200 or b"if-range" in self._request.headers:
            return None
        first, end = self.ranges[0]
        if first is None or (end is None and not answer.is_live):
            return None
        end = end or LIVE_END
        # A page, or anything else that is unlike a part of a segment, may end before the range.
        is_page = variant.headers.get(b"content-type", b"").startswith(b"text/")
        is_part = isinstance(answer, Shared) and end - first <= READ_AHEAD and not is_page
        if not (is_part or is_live(first, end)):
            return None
        window.move(reader, first)
        await window.read(first)
        if is_part:
            with suppress(TimeoutError):
                async with asyncio.timeout(GROWING_SECONDS):
                    await window.read(end - 1)
        return first, end

    async def _send(
        self,
        variant: Variant,
        reply: Reply,
        report: bytes,
        reader: Reader | None = None,
        own: Fetched | None = None,
    ) -> Sent:
        """`own` is the answer to this client's own request."""
        request = self._request
        if not PRECONDITIONS.isdisjoint(request.headers) and not (
            variant.status >= 300 or meets_preconditions(request.headers, variant.headers)
        ):
            return Sent.PRECONDITION_UNMET
        if variant.body is not None and not reply.dividers:
            pieces = [memoryview(variant.body)[first:end] for first, end in reply.spans]
            self._responder.send(request, self._head(reply, variant, report, own), pieces)
            self.tally.note_bytes(sum(map(len, pieces)), is_own=bool(own and own.status != 304))
            return Sent.ALL
        open_from = next((first for first, end in self.ranges if end is None), None)
        fetches, resource = self._provider.fetches, self._route.resource
        with Body(fetches, resource, variant, self, reader, open_from) as body:
            if not (source := await self._ready(body, variant, reply)):
                return Sent.NOTHING_TO_SEND
            if source is Source.ORIGIN and not own:
                report = b"fwd=partial"
            elif source is Source.SHARED_FETCH:
                report = report or b"fwd=partial; collapsed"
            await self._stream(self._head(reply, variant, report, own), reply, body)
        return Sent.ALL

    async def _ready(self, body: Body, variant: Variant, reply: Reply) -> Source | None:
        """The worst source that the reply needs, or None if its bytes cannot be had."""
        source = await body.survey(reply.spans)
        if source is Source.ORIGIN and (b"only-if-cached" in self.asked or not self.may_fetch):
            return None
        with suppress(BytesGone):
            if source is not Source.NOWHERE:
                await body.prepare(reply.spans)
                return Source.ORIGIN if body.has_fetched else source
        await body.give_up()
        return None

    def _head(self, reply: Reply, variant: Variant, report: bytes, own: Fetched | None) -> bytes:
        self.tally.note_head()
        if own:
            return b"%b%b%b%b\r\n" % (reply.head, own.personal, variant.trail, report)
        now = self._provider.cache.clock.steady()
        return reply.head + hit_fields(variant, now, report or b"hit")

    async def _stream(self, head: bytes, reply: Reply, body: Body) -> None:
        responder = self._responder
        responder.start(self._request, head, length_unknown=reply.length_unknown)
        for place, (position, end) in enumerate(reply.spans):
            if reply.dividers:
                responder.write(reply.dividers[place])
            while position < end:
                await self._until_more_may_go()
                if piece := await body.read(position, end):
                    position += self._offer(piece, body.source)
                    del piece  # it must not outlive its turn in the store while the client is slow
                elif end == OPEN_END:
                    break
                else:
                    raise BytesGone  # a growing body has ended within the range that was promised
        if reply.dividers:
            responder.write(reply.dividers[-1])
        responder.finish()

    def _offer(self, piece: memoryview, source: Source) -> int:
        began = perf_counter()
        sent = self._responder.offer(piece)
        self._provider.turns.charge(began)
        self.tally.note_bytes(sent, is_own=source is Source.ORIGIN)
        if self.allowance and source is Source.STORE:
            self.allowance.stored += sent
        return sent

    async def _until_more_may_go(self) -> None:
        await self._responder.drained()
        await self._provider.turns.wait()
