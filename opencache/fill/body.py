"""Finding a variant's bytes for one client: in a fetch's window, in the store, or at the origin."""

from dataclasses import replace
from enum import Enum, auto
from typing import Protocol, Self

from opencache.cache.keys import Resource
from opencache.cache.record import Variant
from opencache.fill.answers import Failed, Fetched, Gone, Shared, Useless
from opencache.fill.claims import NEAR_SLICES
from opencache.fill.fetch import Fetch, Reader
from opencache.fill.fetches import MAX_DETOURS, Fetches
from opencache.fill.order import Order
from opencache.origin.errors import OriginError
from opencache.rules.ranges import Span

# The most slices that one range fetch asks for.
LONGEST_RUN = 256
# A browser asks for the rest of a film and leaves when it seeks, by when an origin has sent
# megabytes more. So an open range is fetched in runs: this long, or a part of what was read.
LEAST_RUN_BYTES = 4 * 1024 * 1024
RUN_SHARE = 4
# So many slices that could not be fetched again are read before the head is sent.
PRELOAD = 8
MAX_TRIES = 3


class Source(Enum):
    STORE = auto()
    SHARED_FETCH = auto()
    ORIGIN = auto()
    NOWHERE = auto()


class BytesGone(Exception):
    """Neither the store nor the origin has this version's bytes any more."""


class Client(Protocol):
    """The one in whose name missing slices are fetched."""

    def make_order(self) -> Order: ...

    def fetch(self, order: Order, position: int) -> Reader: ...


class Body:
    """A context, which keeps the variant's slices from being erased. It reads one fetch at a time.

    `reader` is the client's place at the fetch that brought the variant, if one did.
    `open_from` is the start of a range that has no end.
    """

    def __init__(
        self,
        fetches: Fetches,
        resource: Resource,
        variant: Variant,
        client: Client,
        reader: Reader | None,
        open_from: int | None,
    ) -> None:
        # Where the bytes last read came from. ORIGIN is a fetch that was made for this client.
        self.source = Source.STORE
        self.has_fetched = False
        self._fetches = fetches
        self._slices = fetches.cache.slices
        self._resource = resource
        self._variant = variant
        self._client = client
        self._reader = reader
        self._open_from = open_from
        self._origin_sends_less = False
        self._preloaded: dict[int, bytes] = {}

    def __enter__(self) -> Self:
        self._slices.begin_reading(self._variant)
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._reader:
            self._reader.leave(is_done=error_type is None)
        self._slices.end_reading(self._variant)

    async def survey(self, spans: list[Span]) -> Source:
        """The worst source that these bytes will need, if nothing is evicted meanwhile."""
        variant, reader, worst = self._variant, self._reader, Source.STORE
        if variant.body is not None or not spans:
            return Source.STORE
        (first, _), (_, end) = spans[0], spans[-1]
        if reader and end <= reader.fetch.window.end and self._will_bring(reader.fetch, first):
            return Source.ORIGIN if reader.leads else Source.SHARED_FETCH
        for span in spans:
            position = span[0]
            while (position := await self._next_gap(position, span[1])) < span[1]:
                fetch = self._fetch_bringing(position)
                if fetch and (fetch.window.end >= end or variant.length is None):
                    return Source.SHARED_FETCH  # it brings all the rest
                if not fetch and self._fetches.is_brought_elsewhere(variant, position):
                    return Source.SHARED_FETCH
                if not (fetch and variant.validator):
                    return Source.ORIGIN if variant.validator else Source.NOWHERE
                worst = Source.SHARED_FETCH
                position += variant.slice_size - position % variant.slice_size
        return worst

    async def prepare(self, spans: list[Span]) -> None:
        """Get to the first byte, by changing to another fetch if ours will not bring it.

        So a lost file or a new version is met now, while the response can still start afresh.
        """
        variant, reader = self._variant, self._reader
        if variant.body is not None or not spans:
            return
        first, end = spans[0]
        if reader and self._will_bring(reader.fetch, first):
            return
        numbers = variant.slices(first, end)
        if not await self._preload(numbers[0]):
            await self._find_fetch(first, end)
            return
        if not (variant.validator or reader):
            for number in numbers[1:PRELOAD]:
                if not await self._read_slice(number):
                    raise BytesGone

    async def read(self, position: int, end: int) -> memoryview:
        """The next bytes, or none at the end of the object. Raises BytesGone or OriginError."""
        variant = self._variant
        for _ in range(MAX_TRIES):
            if (reader := self._reader) and (view := await self._read_window(reader, position)):
                self.source = Source.ORIGIN if reader.leads else Source.SHARED_FETCH
                return view[: end - position]
            self.source = Source.STORE
            if variant.body is not None or position == variant.length:
                return memoryview(variant.body or b"")[position:end]
            number, offset = divmod(position, variant.slice_size)
            if content := self._preloaded.pop(number, None) or await self._read_slice(number):
                return memoryview(content)[offset : offset + end - position]
            await self._find_fetch(position, end)
        raise BytesGone

    async def give_up(self) -> None:
        """A variant that lacks a slice, and has no validator, can never be made whole."""
        if not self._variant.validator:
            await self._fetches.cache.withdraw(self._resource, self._variant)

    async def _read_window(self, reader: Reader, position: int) -> memoryview | None:
        """None if these bytes must be found elsewhere."""
        fetch = reader.fetch
        fetch.window.move(reader, position)
        try:
            return await fetch.window.read(position) if self._will_bring(fetch, position) else None
        except OriginError as error:
            if not fetch.can_be_resumed_after(error):
                raise
            reader.leave()
            self._reader = None
            return None

    async def _next_gap(self, position: int, end: int) -> int:
        """The first of these bytes that is not stored, or else `end`."""
        variant = self._variant
        numbers = variant.slices(position, end) if position < end else range(0)
        missing = await self._slices.first_missing(self._resource.key, variant, numbers)
        return end if missing is None else max(position, missing * variant.slice_size)

    async def _preload(self, number: int) -> bool:
        if content := await self._read_slice(number):
            self._preloaded[number] = content
        return bool(content)

    async def _read_slice(self, number: int) -> bytes | None:
        # Reading back what its own fetch has just stored is no sign of a slice's worth.
        reader, position = self._reader, number * self._variant.slice_size
        is_own = bool(reader and reader.leads and reader.fetch.window.has_brought(position))
        return await self._slices.read(
            self._resource.key, self._variant, number, is_reuse=not is_own
        )

    def _will_bring(self, fetch: Fetch, position: int) -> bool:
        """Is the byte in this fetch's window, or to come sooner than a new fetch would bring it?"""
        window, variant, reader = fetch.window, self._variant, self._reader
        if not window.start <= position < window.end:
            return False
        is_own = reader is not None and reader.leads and reader.fetch is fetch
        is_near = position < window.arrived + NEAR_SLICES * variant.slice_size
        return is_own or is_near or not variant.validator

    def _fetch_bringing(self, position: int) -> Fetch | None:
        variant = self._variant
        if self._reader and self._will_bring(self._reader.fetch, position):
            return self._reader.fetch
        for fetch in self._fetches.joinable(self._resource.key):
            order, answer = fetch.order, fetch.answer
            if isinstance(answer, Shared):
                if answer.variant.salt == variant.salt and self._will_bring(fetch, position):
                    return fetch
            elif (
                order.partial
                and order.partial.salt == variant.salt
                and (order.first <= position < order.first + variant.slice_size)
            ):
                return fetch
        return None

    async def _find_fetch(self, position: int, end: int) -> None:
        """Become a reader of a fetch that brings this byte: another client's, or else a new one."""
        for detours_left in reversed(range(MAX_DETOURS)):
            record = await self._fetches.cache.look_up(self._resource)
            if (shared := self._fetch_bringing(position)) and self._reads(shared):
                return
            order = self._order_for_run(position, end)
            if not shared and detours_left:
                shared = self._fetches.follow(order, position, seen=None)
            if not shared:
                break
            self._change_to(Reader(shared, position))
            match await shared.answered():
                case Failed(error):
                    raise error.again()
                case Shared() if self._will_bring(shared, position):
                    return
                case Shared() | Gone():
                    if await self._preload(position // self._variant.slice_size):
                        return
                case _:
                    break
        if not self._variant.validator:
            await self.give_up()
            raise BytesGone
        if shared or all(each.salt != self._variant.salt for each in record):
            order = replace(order, allowance=None)  # nobody could find these slices again
        await self._fetch_run(order, position, end)

    def _reads(self, fetch: Fetch) -> bool:
        return self._reader is not None and self._reader.fetch is fetch

    def _order_for_run(self, position: int, end: int) -> Order:
        order = self._client.make_order()
        order.partial, order.range = self._variant, self._missing_run(position, end)
        return order

    async def _fetch_run(self, order: Order, position: int, end: int) -> None:
        assert order.range and order.range[1]
        self._change_to(reader := self._client.fetch(order, position))
        self.has_fetched = True
        match await reader.fetch.answered():
            case Failed(error):
                raise error.again()
            case Useless():
                raise BytesGone
            case Fetched():
                window, sent_less_before = reader.fetch.window, self._origin_sends_less
        self._origin_sends_less |= window.end < order.range[1]
        if window.start <= position < window.end:
            return
        if sent_less_before or not self._origin_sends_less:
            raise OriginError(502, "the origin sent another range than was asked for")
        again = replace(self._order_for_run(position, end), allowance=order.allowance)
        await self._fetch_run(again, position, end)

    def _missing_run(self, position: int, end: int) -> Span:
        key, variant = self._resource.key, self._variant
        if self._open_from is not None:
            run_bytes = max(LEAST_RUN_BYTES, (position - self._open_from) // RUN_SHARE)
            end = min(end, position + run_bytes)
        numbers = variant.slices(position, end)[:LONGEST_RUN]
        held = (number for number in numbers[1:] if self._slices.holds(key, variant, number))
        stop = next(held, numbers.stop) * variant.slice_size
        # An origin that sends less than is asked might never get from a slice's start to this byte.
        first = position if self._origin_sends_less else numbers.start * variant.slice_size
        return first, min(stop, variant.length or stop)

    def _change_to(self, reader: Reader) -> None:
        if self._reader:
            self._reader.leave(is_done=True)
        self._reader = reader
