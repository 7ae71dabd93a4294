"""Sending one client its response, and counting it as a hit or a miss."""

from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.origin.framing import Head
from opencache.origin.response import OriginResponse
from opencache.proxy.body import Body, BytesGone, Source
from opencache.proxy.cache import Cache
from opencache.proxy.fetch import Fetch, Order
from opencache.proxy.forward import Forwarder
from opencache.proxy.heads import TRAILED, trail_of
from opencache.proxy.keeper import Allowance
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.proxy.reply import Reply, hit_fields, plan_reply
from opencache.rules.directives import request_directives
from opencache.rules.fields import Fields, serialise, without
from opencache.rules.ranges import RangeSpec


class Delivery:
    """An `outcome` is our parameters in Cache-Status. Left out, it is a hit."""

    def __init__(
        self,
        cache: Cache,
        forwarder: Forwarder,
        resource: Resource,
        request: Request,
        responder: Responder,
    ) -> None:
        self.asked = request_directives(request.headers)
        self.allowance = None if b"no-store" in self.asked else Allowance()
        self.ranges: list[RangeSpec] = []
        self.went_to_origin = False
        self._cache = cache
        self._forwarder = forwarder
        self._resource = resource
        self._request = request
        self._responder = responder
        self._totals = resource.provider.totals
        self._is_counted = False

    def fields_for_origin(self, *, to_fill: bool) -> Fields:
        site, peer = self._resource.site, self._responder.peer
        return self._forwarder.fields(self._request, peer, site, to_fill=to_fill)

    def make_order(self) -> Order:
        fields = self.fields_for_origin(to_fill=True)
        return Order(self._resource, self._request.headers, fields, self.allowance)

    async def send(
        self,
        variant: Variant,
        outcome: bytes = b"",
        fetch: Fetch | None = None,
        *,
        leads: bool = False,
    ) -> bool:
        """False, with nothing sent, if the variant's bytes cannot be had."""
        reply = plan_reply(self._request, self.ranges, variant)
        led = fetch if leads else None
        if variant.body is not None and not reply.dividers:
            pieces = [memoryview(variant.body)[first:end] for first, end in reply.spans]
            self._responder.send(self._request, self._head(reply, variant, outcome, led), pieces)
            self._count_bytes(sum(map(len, pieces)), is_own=led is not None and led.status != 304)
            return True
        open_from = next((first for first, end in self.ranges if end is None), None)
        with Body(
            self._cache,
            self._resource,
            variant,
            self.make_order,
            fetch,
            leads=leads,
            open_from=open_from,
        ) as body:
            if fetch:
                fetch.leave(self)  # the body reads it from here on
            source = body.survey(reply.spans)
            if source is Source.ORIGIN and b"only-if-cached" in self.asked:
                return False
            try:
                if source is Source.NOWHERE:
                    raise BytesGone
                await body.prepare(reply.spans)
            except BytesGone:
                if not variant.validator:  # it can never be made whole
                    await self._cache.withdraw(self._resource, variant)
                return False
            finally:
                self.went_to_origin |= body.has_fetched
            if not leads and (body.has_fetched or source is Source.ORIGIN):
                self.went_to_origin, outcome = True, b"fwd=partial"
            elif source is Source.SHARED_FILL:
                outcome = outcome or b"fwd=partial; collapsed"
            await self._stream(self._head(reply, variant, outcome, led), reply, body)
        return True

    def pass_interim(self, interim: Head) -> None:
        if self._resource.site.settings.interim_responses:
            head = interim.status_line + serialise(interim.fields)
            self._responder.send_interim(self._request, head)

    async def relay(self, response: OriginResponse, outcome: bytes) -> None:
        request, responder = self._request, self._responder
        head = response.status_line + serialise(without(response.fields, TRAILED))
        if response.length is not None and response.status != 204:
            head += b"Content-Length: %d\r\n" % response.length
        head += trail_of(response.headers) + outcome + b"\r\n"
        self._count()
        if request.method == b"HEAD" or response.status in (204, 304):
            responder.send(request, head, ())
            return
        responder.start(request, head, length_unknown=response.length is None)
        while chunk := await response.read():
            self._totals.miss_bytes += len(chunk)
            await responder.write(chunk)
        responder.finish()

    def count_failure(self, *, refused: bool) -> None:
        """For a request that got no response of the provider's."""
        if self.went_to_origin:
            self._count()
        elif refused and not self._is_counted:
            self._totals.refusals += 1

    def _head(self, reply: Reply, variant: Variant, outcome: bytes, led: Fetch | None) -> bytes:
        self._count()
        if led:
            return b"%b%b%b%b\r\n" % (reply.head, led.personal, variant.trail, outcome)
        return reply.head + hit_fields(variant, self._cache.clock.steady(), outcome or b"hit")

    async def _stream(self, head: bytes, reply: Reply, body: Body) -> None:
        responder = self._responder
        responder.start(self._request, head, length_unknown=reply.length_unknown)
        for place, (position, end) in enumerate(reply.spans):
            if reply.dividers:
                await responder.write(reply.dividers[place])
            while position < end and (piece := await body.read(position, end)):
                sent = responder.offer(piece)
                del piece
                position += sent
                self._count_bytes(sent, is_own=body.is_own)
                if self.allowance and body.is_from_store:
                    self.allowance.stored += sent
                await responder.drained()
        if reply.dividers:
            await responder.write(reply.dividers[-1])
        responder.finish()

    def _count(self) -> None:
        if not self._is_counted:
            self._is_counted = True
            self._totals.misses += self.went_to_origin
            self._totals.hits += not self.went_to_origin

    def _count_bytes(self, size: int, *, is_own: bool) -> None:
        if is_own:
            self._totals.miss_bytes += size
        else:
            self._totals.hit_bytes += size
