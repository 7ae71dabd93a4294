"""One GET to the origin, in a task of its own so that any number of clients can share it."""

import asyncio
from collections.abc import Callable
from typing import Self

from opencache.cache.cache import Cache
from opencache.cache.record import Variant
from opencache.fill.answers import Answer, Failed, Fetched, Shared
from opencache.fill.judge import Judge
from opencache.fill.keeper import Keeper
from opencache.fill.order import Order
from opencache.fill.window import Window
from opencache.origin.client import Origin
from opencache.origin.errors import OriginError, malformed
from opencache.origin.framing import Head
from opencache.origin.question import Question
from opencache.origin.response import OriginResponse
from opencache.rules.ranges import OPEN_END
from opencache.rules.storable import NotStored
from opencache.tasks import Tasks


class Fetch:
    """It runs for as long as it has a reader. With none it is cut, unless it is storing and its
    leader did not abandon it: so the rest of a slice is kept after the range in it has been sent.

    It owns its source, the keeper's reservation, its claim and a place in the table of fetches.
    `_end` gives them back, however the task ends.
    """

    def __init__(
        self, order: Order, cache: Cache, tasks: Tasks, on_end: Callable[["Fetch"], None]
    ) -> None:
        self.order = order
        self.cache = cache
        self.window = Window()
        self.answer: Answer | None = None
        self._answered = asyncio.Event()
        self._keeper = Keeper(cache, order, self.window)
        self._is_abandoned = False
        self._on_end = on_end
        self._task: asyncio.Task[None] | None = tasks.start(self._run(), self._end)

    @property
    def last_ban(self) -> int:
        return self._keeper.checked

    @property
    def is_joinable(self) -> bool:
        """A client that comes after a purge must not get what was asked for before it."""
        if self._keeper.is_void or self.last_ban != self.cache.bans.latest:
            return False
        return self.answer is None or isinstance(self.answer, Shared)

    def has_lost(self, position: int) -> bool:
        """Whether it has passed this byte, and left it in no store."""
        if not isinstance(self.answer, Shared):
            return False
        why = self.answer.not_stored
        is_unstored = why is NotStored.FIRST_REQUEST or (why and self.answer.is_live)
        return bool(is_unstored) and position < self.window.start

    def can_be_resumed_after(self, error: OriginError) -> bool:
        """Whether a break in the body says nothing against the version, whose slices then stay."""
        raise NotImplementedError

    def void(self) -> None:
        """Its readers may finish, but nobody joins it, and nothing more is stored."""
        self._keeper.void()

    async def answered(self) -> Answer:
        while not self.answer:
            await self._answered.wait()
        return self.answer

    async def finished(self) -> Answer:
        """Wait for the end of a fetch that has no leader. Cancelling this is leaving it."""
        try:
            if self._task:
                await asyncio.wait([self._task])
        finally:
            self._is_abandoned = True
            self._stop_if_unwanted()
        return await self.answered()

    def part_with(self, reader: "Reader", *, is_done: bool) -> None:
        self.window.leave(reader)
        if reader.leads:
            self._is_abandoned = not is_done
        self._stop_if_unwanted()

    def _stop_if_unwanted(self) -> None:
        if self.window.readers:
            return
        if not self._task:
            self._let_go()
            return
        has_all_bytes = self.answer and self.window.arrived == self.window.end
        may_store_more = self._keeper.is_storing or not self.answer
        if not (has_all_bytes or (may_store_more and not self._is_abandoned)):
            self.void()
            self._task.cancel()

    async def _run(self) -> None:
        """`_announce` the answer, and then `_take_body`."""
        raise NotImplementedError

    async def _take_chunk(self, variant: Variant) -> None:
        raise NotImplementedError

    def _let_go(self) -> None:
        """The task has ended, and the last reader has left."""
        raise NotImplementedError

    def _announce(self, answer: Answer) -> None:
        self.answer = answer
        self._answered.set()
        if self.order.claim and not isinstance(answer, Shared):
            self.order.claim.end()

    def _fail(self, error: OriginError) -> None:
        self.window.fail(error)
        if not self.answer:
            self._announce(Failed(error))

    async def _take_body(self, variant: Variant) -> None:
        window, keeper = self.window, self._keeper
        while True:
            if window.arrived < window.end:
                await self._take_chunk(variant)
            if keeper.is_storing:
                await keeper.advance()
            keeper.claim_what_is_next()
            window.announce()
            if window.arrived == window.end:
                return
            if not (window.readers or keeper.is_storing):
                self.void()
                return
            await window.wait_for_demand()
            window.trim(keeper.position)

    def _end(self) -> None:
        self._task = None
        self._on_end(self)
        self._keeper.stop()
        if self.order.claim:
            self.order.claim.end()
        self.window.announce()
        if not self.answer or self.window.arrived != self.window.end:
            self._fail(OriginError(502, "the origin's response was cut short"))
        self._stop_if_unwanted()


class OriginFetch(Fetch):
    def __init__(
        self,
        order: Order,
        cache: Cache,
        tasks: Tasks,
        on_end: Callable[[Fetch], None],
        origin: Origin,
        on_interim: Callable[[Head], None] | None,
    ) -> None:
        super().__init__(order, cache, tasks, on_end)
        self._origin = origin
        self._on_interim = on_interim
        self._response: OriginResponse | None = None

    def can_be_resumed_after(self, error: OriginError) -> bool:
        """An origin hangs up on a connection that a slow client keeps waiting."""
        is_excused = self.order.partial is not None or self.window.has_waited_for_readers
        has_validator = isinstance(self.answer, Fetched) and bool(self.answer.variant.validator)
        return is_excused and has_validator and not error.answered

    def part_with(self, reader: "Reader", *, is_done: bool) -> None:
        if reader.leads:
            self._on_interim = None
        super().part_with(reader, is_done=is_done)

    async def _run(self) -> None:
        order, resource, site = self.order, self.order.resource, self.order.resource.namespace
        fields = order.all_fields()
        question = Question(b"GET", site.scheme, site.host, order.target, fields, None, self._hint)
        try:
            self._response = response = await self._origin.request(question)
            answer = await Judge(self.cache, order, self.window, self._keeper).answer_to(response)
            self._announce(answer)
            if isinstance(answer, Fetched) and (self._keeper.is_storing or self.window.end):
                await self._take_body(answer.variant)
        except OriginError as error:
            self.void()
            if isinstance(self.answer, Fetched) and not self.can_be_resumed_after(error):
                await self.cache.withdraw(resource, self.answer.variant)
            self._fail(error.again())

    def _hint(self, interim: Head) -> None:
        if self._on_interim:
            self._on_interim(interim)

    async def _take_chunk(self, variant: Variant) -> None:
        window, response = self.window, self._response
        assert response
        chunk = await response.read()
        if not chunk and window.end == OPEN_END and variant.length in (None, window.arrived):
            variant.length = window.end = window.arrived
            return
        is_last = window.arrived + len(chunk) == window.end
        overruns = is_last and response.length is None and await response.read()
        if not chunk or overruns or window.arrived + len(chunk) > window.end:
            raise response.failed(malformed("its body does not have its stated length"))
        window.append(chunk)

    def _end(self) -> None:
        if self._response:
            self._response.stop()
        super()._end()

    def _let_go(self) -> None:
        """Only now, since bytes that wait in the window count as a transfer."""
        if self._response:
            self._response.close()


class Reader:
    """One client's place at a fetch. The one that `leads` is the one whose request it is."""

    __slots__ = ("_has_left", "fetch", "leads")

    def __init__(self, fetch: Fetch, position: int = 0, *, leads: bool = False) -> None:
        self.fetch = fetch
        self.leads = leads
        self._has_left = False
        fetch.window.move(self, position)
        if stale := fetch.order.stale:
            fetch.cache.slices.begin_reading(stale)  # a 304 will call for them

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.leave()

    def leave(self, *, is_done: bool = False) -> None:
        """`is_done` if the client needs no more of this fetch, and False if it has gone away."""
        if not self._has_left:
            self._has_left = True
            self.fetch.part_with(self, is_done=is_done)
            if stale := self.fetch.order.stale:
                self.fetch.cache.slices.end_reading(stale)
