"""Finding a variant's bytes for one client: in a fill, in the store, or at the origin."""

from collections.abc import Callable
from enum import Enum, auto

from opencache.origin.errors import OriginError
from opencache.proxy.cache import Cache
from opencache.proxy.fetch import Fetch, Order
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.rules.ranges import Span

# How many slices are checked ahead, and so the most that one range fetch asks for.
LOOK_AHEAD = 256
# So many slices that could not be fetched again are checked before the head is sent.
PRELOAD = 8
# A browser asks for the rest of a film and leaves when it seeks, by when an origin has sent
# megabytes more. So an open range is fetched in runs: this long, or a part of what was read.
LEAST_RUN = 4 * 1024 * 1024
RUN_SHARE = 4


class Source(Enum):
    STORE = auto()
    SHARED_FILL = auto()
    ORIGIN = auto()
    NOWHERE = auto()


class BytesGone(Exception):
    """Neither the store nor the origin has this version's bytes any more."""


class Body:
    """A context: it keeps the variant's slices, and the fetch that it reads, alive."""

    def __init__(
        self,
        cache: Cache,
        resource: Resource,
        variant: Variant,
        make_order: Callable[[], Order],
        fetch: Fetch | None = None,
        *,
        leads: bool = False,
        open_from: int | None = None,
    ) -> None:
        # Whether the bytes last read were fetched for this client, or found in the store.
        self.is_own = leads and fetch is not None and fetch.status != 304
        self.is_from_store = False
        self.has_fetched = False
        self._cache = cache
        self._resource = resource
        self._variant = variant
        self._make_order = make_order
        self._fetch = fetch
        self._leads = self.is_own
        self._open_from = open_from
        self._origin_sends_less = False
        self._preloaded: dict[int, bytes] = {}

    def __enter__(self) -> "Body":
        self._cache.begin_reading(self._variant)
        if self._fetch:
            self._fetch.fill.move(self, 0)
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._follow(None, satisfied=error_type is None)
        self._cache.end_reading(self._variant)

    def survey(self, spans: list[Span]) -> Source:
        """The worst source that these bytes need, as far as can be seen from here."""
        variant = self._variant
        if variant.body is not None or not spans:
            return Source.STORE
        if self._fetch and self._fetch.fill.start <= spans[0][0] < spans[-1][1] <= (
            self._fetch.fill.end
        ):
            if self._leads:
                return Source.ORIGIN
            if self._will_bring(self._fetch, spans[0][0]):
                return Source.SHARED_FILL
        worst = Source.STORE
        for number in [n for span in spans for n in variant.slices(*span)[:LOOK_AHEAD]][
            :LOOK_AHEAD
        ]:
            if self._cache.holds_slice(self._resource, variant, number):
                continue
            position = max(number * variant.slice_size, spans[0][0])
            if not (fetch := self._fetch_bringing(position)):
                return Source.ORIGIN if variant.validator else Source.NOWHERE
            if fetch.fill.end >= spans[-1][1] or variant.length is None:
                return Source.SHARED_FILL
            if not variant.validator:
                return Source.NOWHERE
            worst = Source.SHARED_FILL
        return worst

    async def prepare(self, spans: list[Span]) -> None:
        """Meet a lost file or a new version now, while the response can still start afresh."""
        variant = self._variant
        if variant.body is not None or not spans:
            return
        first, end = spans[0]
        if self._fetch and self._will_bring(self._fetch, first):
            return
        numbers = variant.slices(first, end)
        for number in numbers[: 1 if variant.validator else PRELOAD]:
            if content := await self._read_slice(number):
                if number == numbers[0]:
                    self._preloaded[number] = content
            elif number == numbers[0]:
                await self._find_fetch(first, end)
                return
            elif not self._fetch:
                raise BytesGone

    async def read(self, position: int, end: int) -> memoryview:
        """The next bytes, or none at the end of the object. Raises BytesGone or OriginError."""
        variant = self._variant
        for _ in range(3):
            if fetch := self._fetch:
                fetch.fill.move(self, position)
                if self._will_bring(fetch, position) and (view := await fetch.fill.read(position)):
                    self.is_own, self.is_from_store = self._leads, False
                    return view[: end - position]
            self.is_own, self.is_from_store = False, not self._leads
            if variant.body is not None or position == variant.length:
                return memoryview(variant.body or b"")[position:end]
            number, offset = divmod(position, variant.slice_size)
            if content := self._preloaded.pop(number, None) or await self._read_slice(number):
                return memoryview(content)[offset : offset + end - position]
            await self._find_fetch(position, end)
        raise BytesGone

    async def _read_slice(self, number: int) -> bytes | None:
        return await self._cache.read_slice(
            self._resource, self._variant, number, is_reuse=not self._leads
        )

    def _will_bring(self, fetch: Fetch, position: int) -> bool:
        """Is the byte in this fill's window, or to come sooner than a new fetch would bring it?"""
        fill, variant = fetch.fill, self._variant
        patient = not variant.validator or (fetch is self._fetch and self._leads)
        reach = fill.end if patient else min(fill.end, fill.arrived + 2 * variant.slice_size)
        return fill.start <= position < reach

    def _fetch_bringing(self, position: int) -> Fetch | None:
        if self._fetch and self._will_bring(self._fetch, position):
            return self._fetch
        for fetch in self._resource.fetches:
            if not fetch.is_joinable:
                continue
            if fetch.answered.is_set():
                is_ours = fetch.variant and fetch.variant.salt == self._variant.salt
                if is_ours and self._will_bring(fetch, position):
                    return fetch
            elif (order := fetch.order).partial and order.partial.salt == self._variant.salt:
                first = (order.range and order.range[0]) or 0
                if first <= position < first + self._variant.slice_size:
                    return fetch
        return None

    async def _find_fetch(self, position: int, end: int) -> None:
        if shared := self._fetch_bringing(position):
            if shared is self._fetch:
                return
            self._follow(shared, position)
            await shared.answered.wait()
            if shared.error:
                raise shared.error.again()
            if shared.is_shareable and shared.variant:
                return
        if not self._variant.validator:
            raise BytesGone
        await self._fetch_range(position, end, may_share=shared is None)

    async def _fetch_range(self, position: int, end: int, *, may_share: bool) -> None:
        variant = self._variant
        record = await self._cache.record_of(self._resource)
        if may_share and self._fetch_bringing(position):
            return await self._find_fetch(position, end)  # it began while the record was read
        order = self._make_order()
        if all(each.salt != variant.salt for each in record):
            order.allowance = None  # nobody could find these slices again
        order.partial, order.range = variant, self._missing_run(position, end)
        self._follow(fetch := Fetch(self._cache, order), position, leads=True)
        self.has_fetched = True
        await fetch.answered.wait()
        if fetch.error:
            raise fetch.error.again()
        if not fetch.variant:
            raise BytesGone
        was_cut_short = self._origin_sends_less
        self._origin_sends_less |= fetch.fill.end < order.range[1]
        if fetch.fill.start <= position < fetch.fill.end:
            return None
        if was_cut_short or not self._origin_sends_less:
            raise OriginError(502, "the origin sent another range than was asked for")
        return await self._fetch_range(position, end, may_share=False)

    def _missing_run(self, position: int, end: int) -> Span:
        variant = self._variant
        if self._open_from is not None:
            end = min(end, position + max(LEAST_RUN, (position - self._open_from) // RUN_SHARE))
        numbers = variant.slices(position, end)[:LOOK_AHEAD]
        held = (n for n in numbers[1:] if self._cache.holds_slice(self._resource, variant, n))
        stop = next(held, numbers.stop) * variant.slice_size
        # Such an origin might never get from the slice's start to this byte.
        first = position if self._origin_sends_less else numbers.start * variant.slice_size
        return first, min(stop, variant.length or stop)

    def _follow(
        self, fetch: Fetch | None, position: int = 0, *, leads: bool = False, satisfied: bool = True
    ) -> None:
        if self._fetch:
            # The rest of a slice, or the body behind a 304, is still worth having.
            self._fetch.finish_alone |= satisfied and self._leads
            self._fetch.leave(self)
        self._fetch, self._leads = fetch, leads
        if fetch:
            fetch.fill.move(self, position)
