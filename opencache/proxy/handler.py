"""Where every request starts. A fresh hit in memory ends here too, with no task and no await."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Piece, Responder
from opencache.proxy.cache import Cache
from opencache.proxy.exchange import FOR_THE_ORIGIN, Exchange
from opencache.proxy.forward import Forwarder
from opencache.proxy.provider import Provider, Resource, Site
from opencache.proxy.record import Record, Variant
from opencache.proxy.reply import hit_fields, plan_reply, requested_ranges
from opencache.proxy.router import Router
from opencache.rules.directives import request_directives
from opencache.rules.freshness import satisfies
from opencache.rules.ranges import Span

Work = Coroutine[Any, Any, None] | None

# A longer answer goes out slice by slice as the client reads, and so pins less memory.
MAX_AT_ONCE = 4 * 1024 * 1024

_SPECIAL = FOR_THE_ORIGIN | frozenset(
    b"range if-none-match if-modified-since cache-control pragma authorization".split()
)
_PLAIN_HIT = b"%b%bContent-Length: %d\r\nAge: %d\r\n%bhit; ttl=%d\r\n"


class Proxy:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.forwarder = Forwarder()
        self.router = Router(())
        # Takes the requests for the operator's own host.
        self.redirected: Callable[[Request, Responder], Work] | None = None
        self._peek = cache.store.peek
        self._touch = cache.store.touch
        self._time = cache.clock.time

    def handle(self, request: Request, responder: Responder) -> Work:
        peer = responder.peer
        site = None if peer.trusted else self.router.known.get((request.host, peer.server_name))
        if site := site or self.router.find(request, peer):
            return self.serve(site, request, responder)
        assert self.redirected
        return self.redirected(request, responder)

    def serve(
        self, site: Site, request: Request, responder: Responder, bases: Sequence[bytes] = ()
    ) -> Work:
        """`bases` are what the URL starts with to a signer, if not the scheme and Host."""
        provider, target = site.provider, request.target
        if provider.screens_targets:
            target = _screen(site, request, bases)
        hasher = site.hasher.copy()
        hasher.update(target)
        key = hasher.digest()
        record = self._peek(key)
        if record and self._answer_at_once(provider, key, record, request, responder):
            return None
        resource = Resource(site, target, key)
        return Exchange(self.cache, self.forwarder, resource, request, responder).run()

    def _answer_at_once(
        self, provider: Provider, key: bytes, record: Record, request: Request, responder: Responder
    ) -> bool:
        is_plain = request.method == b"GET" and _SPECIAL.isdisjoint(request.headers)
        variant = record[0] if is_plain and not record[0].vary else record.select(request.headers)
        if variant is None or variant.checked < provider.bans.latest or request.body:
            return False
        body, freshness = variant.body, variant.freshness
        if is_plain and body:
            age = self._time() - freshness.born
            if not 0 <= age < freshness.lifetime:
                return False
            size, seconds = len(body), int(age)
            ttl = freshness.lifetime - seconds
            head = _PLAIN_HIT % (
                variant.status_line,
                variant.block,
                size,
                seconds,
                variant.trail,
                ttl,
            )
            responder.send(request, head, (body,))
        elif (size := self._send_planned(provider, key, variant, request, responder)) < 0:
            return False
        self._touch(provider.partition, key)
        totals = provider.totals
        totals.hits += 1
        totals.hit_bytes += size
        return True

    def _send_planned(
        self,
        provider: Provider,
        key: bytes,
        variant: Variant,
        request: Request,
        responder: Responder,
    ) -> int:
        """Slices, a range, HEAD or 304. The bytes sent, or -1 if it cannot be done at once."""
        headers, now = request.headers, self._time()
        if (
            request.method not in (b"GET", b"HEAD")
            or not FOR_THE_ORIGIN.isdisjoint(headers)
            or not satisfies(variant.freshness, request_directives(headers), now)
        ):
            return -1
        try:
            head, spans, dividers = plan_reply(
                request, requested_ranges(request, self.cache.max_ranges), variant
            )
        except Refusal:
            return -1
        first, end = span = spans[0] if spans else (0, 0)
        if dividers or end - first > MAX_AT_ONCE:
            return -1
        if (pieces := self._pieces_in_memory(provider, key, variant, span)) is None:
            return -1
        responder.send(request, head + hit_fields(variant, now), pieces)
        return end - first

    def _pieces_in_memory(
        self, provider: Provider, key: bytes, variant: Variant, span: Span
    ) -> list[Piece] | None:
        first, end = span
        if variant.body is not None:
            return [memoryview(variant.body)[first:end]]
        pieces: list[Piece] = []
        slice_keys = []
        for number in variant.slices(first, end):
            slice_key, _ = provider.slice_keys(key, variant, number)
            if (content := self._peek(slice_key)) is None:
                return None
            start = number * variant.slice_size
            pieces.append(memoryview(content)[max(0, first - start) : end - start])
            slice_keys.append(slice_key)
        for slice_key in slice_keys:
            self._touch(provider.partition, slice_key)
        return pieces


def _screen(site: Site, request: Request, bases: Sequence[bytes]) -> bytes:
    try:
        own = b"%b://%b" % (site.scheme.encode(), request.host)
        return site.provider.screen(bases or (own,), request.target)
    except Refusal:
        site.provider.totals.refusals += 1
        raise
