"""Answering from memory or the page cache, with no task and no await."""

from opencache.cache.record import Record, Variant
from opencache.clock import Clock
from opencache.edge.request import Request
from opencache.edge.responder import Piece, Responder
from opencache.proxy.provider import Provider
from opencache.proxy.reply import PARTIAL, hit_fields, plan_reply, requested_ranges
from opencache.rules.directives import request_directives
from opencache.rules.freshness import satisfies
from opencache.rules.ranges import single_span
from opencache.rules.validators import PRECONDITIONS
from opencache.rules.variants import MARK
from opencache.store.memory import Store

# A longer answer goes out slice by slice as the client reads, and so pins less memory.
MAX_AT_ONCE = 4 * 1024 * 1024

# A request with none of these needs no more than a fresh variant.
_DEMANDING = PRECONDITIONS | frozenset(
    b"if-range if-none-match if-modified-since cache-control pragma authorization".split()
)
_TAIL = b"Content-Length: %d\r\nAge: %d\r\n%bhit; ttl=%d\r\n"
_WHOLE = b"%b%b" + _TAIL
_PART = PARTIAL + b"%bContent-Range: bytes %d-%d/%d\r\n" + _TAIL


class Hits:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._touch = store.touch
        self._now = clock.steady

    def answer(
        self, provider: Provider, key: bytes, record: Record, request: Request, responder: Responder
    ) -> bool:
        """False, with nothing sent, if the request must take the long way."""
        headers, variant = request.headers, record[0]
        is_plain = request.method == b"GET" and _DEMANDING.isdisjoint(headers)
        if variant.selector or not is_plain or MARK in headers:
            if not (selected := record.select(headers)):
                return False
            variant = selected
        if variant.checked < provider.cache.bans.latest or request.body:
            return False

        freshness, length = variant.freshness, variant.length
        age = self._now() - freshness.born
        if not (is_plain and length and variant.status == 200 and 0 <= age < freshness.lifetime):
            return self._answer_in_general(provider, key, variant, request, responder)
        seconds, block, trail = int(age), variant.block, variant.trail
        ttl = int(freshness.lifetime) - seconds
        if b"range" not in headers:
            first, end = 0, length
            head = _WHOLE % (variant.status_line, block, length, seconds, trail, ttl)
        elif (span := single_span(headers[b"range"], length)) and not variant.describes_whole:
            first, end = span
            head = _PART % (block, first, end - 1, length, end - first, seconds, trail, ttl)
        else:
            return self._answer_in_general(provider, key, variant, request, responder)
        return self._send(provider, key, variant, head, first, end, request, responder)

    def _answer_in_general(
        self,
        provider: Provider,
        key: bytes,
        variant: Variant,
        request: Request,
        responder: Responder,
    ) -> bool:
        now = self._now()
        if (
            request.method not in (b"GET", b"HEAD")
            or not PRECONDITIONS.isdisjoint(request.headers)
            or not satisfies(variant.freshness, request_directives(request.headers), now)
        ):
            return False
        reply = plan_reply(request, requested_ranges(request, provider.max_ranges), variant)
        if reply.dividers:
            return False
        head, (first, end) = reply.head + hit_fields(variant, now), (reply.spans or [(0, 0)])[0]
        return self._send(provider, key, variant, head, first, end, request, responder)

    def _send(
        self,
        provider: Provider,
        key: bytes,
        variant: Variant,
        head: bytes,
        first: int,
        end: int,
        request: Request,
        responder: Responder,
    ) -> bool:
        pieces: list[Piece] | None
        if (body := variant.body) is not None:
            pieces = [body if end - first == len(body) else memoryview(body)[first:end]]
        elif (pieces := self._slices(provider, key, variant, first, end)) is None:
            return False
        responder.send(request, head, pieces)
        self._touch(provider.partition, key)
        totals = provider.totals
        totals.hits += 1
        totals.hit_bytes += end - first
        return True

    def _slices(
        self, provider: Provider, key: bytes, variant: Variant, first: int, end: int
    ) -> list[Piece] | None:
        if end - first > MAX_AT_ONCE or not provider.limits.unsent.has_room():
            return None
        pieces: list[Piece] = []
        while first < end:
            number, offset = divmod(first, variant.slice_size)
            if (content := provider.cache.slices.read_at_once(key, variant, number)) is None:
                return None
            pieces.append(memoryview(content)[offset : offset + end - first])
            first += variant.slice_size - offset
        return pieces
