"""Sharing a fetch between workers.

The follower makes a `Mirror`, which its clients join like any fetch. It takes the answer, and then
the bytes as they are wanted, from a reader's place that a `Host` keeps at the real fetch.
"""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

from opencache.cache.cache import Cache
from opencache.cache.record import Variant
from opencache.fill.answers import Answer, Failed, Gone, Shared, Useless
from opencache.fill.claims import Peers
from opencache.fill.fetch import Fetch, Reader
from opencache.fill.order import Order
from opencache.fill.window import READ_AHEAD
from opencache.ipc.channel import Channel, Unreachable
from opencache.origin.errors import OriginError
from opencache.rules.ranges import RangeSpec
from opencache.store.memory import Store
from opencache.tasks import Tasks

CHUNK = 256 * 1024

_tickets = count()


class Opening(NamedTuple):
    answer: Answer
    # The bytes that can be had, and the range that the origin was asked for.
    first: int = 0
    end: int = 0
    range: RangeSpec | None = None


class Break(NamedTuple):
    error: OriginError
    can_be_resumed: bool


_LOST = Break(OriginError(502, "the shared fetch has gone on without this response"), True)


class Host:
    """For one other worker's mirrors, each of which has a ticket."""

    def __init__(self, peers: Peers, store: Store) -> None:
        self._peers = peers
        self._store = store
        self._readers: dict[int, Reader] = {}

    def follow(
        self, ticket: int, name: bytes, position: int, last_ban: int
    ) -> Coroutine[Any, Any, Opening]:
        """The place is taken before this returns, so a `leave` that comes next will find it."""
        self._store.catch_up()
        if not (claim := self._peers.claims.get(name)):
            return _opening_of(None, position)
        fetch: Fetch = claim.fetch
        if not fetch.is_joinable or fetch.last_ban < last_ban or fetch.has_lost(position):
            claim.give_up(name)  # to the fetch that the follower will now start
            return _opening_of(None, position)
        self._readers[ticket] = reader = Reader(fetch)
        return _opening_of(reader, position)

    def read(self, ticket: int, position: int) -> Coroutine[Any, Any, bytes | Break]:
        fetch = (reader := self._readers[ticket]).fetch
        fetch.window.move_with_grace(reader, position)
        return _chunk_of(fetch, position)

    def leave(self, ticket: int) -> None:
        if reader := self._readers.pop(ticket, None):
            reader.leave()

    def close(self) -> None:
        for ticket in list(self._readers):
            self.leave(ticket)


async def _opening_of(reader: Reader | None, position: int) -> Opening:
    if not reader:
        return Opening(Gone())
    fetch = reader.fetch
    match answer := await fetch.answered():
        case Shared(variant):
            window = fetch.window
            wanted = min(position, window.announced)
            first = max(window.start, wanted - wanted % variant.slice_size)
            if reader in window.readers:
                window.move_with_grace(reader, first)
            return Opening(answer._replace(personal=b""), first, window.end, fetch.order.range)
        case Failed():
            return Opening(answer)
        case _:
            return Opening(Useless())


async def _chunk_of(fetch: Fetch, position: int) -> bytes | Break:
    window = fetch.window
    try:
        if await window.read(position):
            return window.copy(position, min(window.announced, position + CHUNK))
    except OriginError as error:
        return Break(error, fetch.can_be_resumed_after(error))
    return b"" if position == window.end else _LOST


class Mirror(Fetch):
    """It has no leader, and stores nothing. Its window counts under `fill_memory`."""

    def __init__(
        self,
        order: Order,
        cache: Cache,
        tasks: Tasks,
        on_end: Callable[[Fetch], None],
        channel: Channel,
        position: int,
    ) -> None:
        super().__init__(order, cache, tasks, on_end)
        self._channel = channel
        self._position = position
        self._ticket = next(_tickets)
        self._can_be_resumed = False
        self._reserved = 0
        self._is_abandoned = True

    def can_be_resumed_after(self, error: OriginError) -> bool:
        return self._can_be_resumed

    async def _run(self) -> None:
        opening, asked = Opening(Gone()), (self.order.name, self._position, self.last_ban)
        with suppress(Unreachable):
            opening = await self._channel.call(Host.follow, self._ticket, *asked)
        if not self.order.partial:
            self.order.range = opening.range
        self.window.expect(opening.first, opening.end)
        self._announce(opening.answer)
        if isinstance(opening.answer, Shared) and opening.first < opening.end:
            self._reserved = min(opening.end - opening.first, READ_AHEAD + CHUNK)
            self.cache.partition.limits.fill_memory.add(self._reserved)
            try:
                await self._take_body(opening.answer.variant)
            except OriginError as error:
                self.void()
                self._fail(error.again())

    async def _take_chunk(self, variant: Variant) -> None:
        window = self.window
        try:
            chunk = await self._channel.call(Host.read, self._ticket, window.arrived)
        except Unreachable:
            chunk = _LOST
        if isinstance(chunk, Break):
            self._can_be_resumed = chunk.can_be_resumed
            raise chunk.error.again()
        if chunk:
            window.append(chunk)
        else:
            variant.length = window.end = window.arrived

    def _end(self) -> None:
        self._channel.tell(Host.leave, self._ticket)
        super()._end()

    def _let_go(self) -> None:
        self.cache.partition.limits.fill_memory.add(-self._reserved)
        self._reserved = 0
