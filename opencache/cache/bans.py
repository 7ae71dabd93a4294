"""Purges by pattern. No URL is stored, so each is matched against the next request's."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple, Self

from opencache.cache.keys import Resource
from opencache.rules.patterns import UrlExpression, literal_host, with_host
from opencache.store.files import tag_of
from opencache.store.memory import Store
from opencache.turns import Turns

MAX_BANS = 256
_INDEX = "bans"
_ANY_HOST = "any.invalid"


class Verdict(IntEnum):
    INVALIDATED = 1
    PURGED = 2


@dataclass(frozen=True)
class Pattern:
    text: str
    case_sensitive: bool
    match_query: bool

    @cached_property
    def expression(self) -> UrlExpression:
        """Raises ValueError for a bad pattern."""
        return UrlExpression(
            self.text, case_sensitive=self.case_sensitive, match_query=self.match_query
        )

    @cached_property
    def _on_any_host(self) -> "Pattern | None":
        return replace(self, text=text) if (text := with_host(self.text, _ANY_HOST)) else None

    async def covers(self, resource: Resource, turns: Turns) -> bool:
        """In a shared catalogue, under whichever of its hosts. Raises LimitReached."""
        namespace, target = resource.namespace, resource.target
        if not namespace.shared_by:
            return await self._matches(namespace.host, target, turns)
        if self._on_any_host and await self._on_any_host._matches(_ANY_HOST, target, turns):
            return True
        # A wildcard may reach from the host into the path.
        for host in () if literal_host(self.text) else (namespace.host, *namespace.shared_by):
            if await self._matches(host, target, turns):
                return True
        return False

    async def _matches(self, host: str, target: bytes, turns: Turns) -> bool:
        expression = await turns.run(lambda: self.expression)  # compiling it takes time too
        run = turns.run_aside if expression.is_slow_on(host, target) else turns.run
        return await run(partial(expression.matches, host, target))


class Matched(NamedTuple):
    """The numbers of the newest bans that cover a URL."""

    purge: int
    invalidation: int


class Bans:
    """One provider's list. Numbers rise, and a variant remembers the last that it survived."""

    def __init__(self, purged_before: int) -> None:
        self.latest = purged_before
        # What was checked before these numbers missed a ban that is no longer listed.
        self._forgotten = {Verdict.PURGED: purged_before, Verdict.INVALIDATED: 0}
        self._listed: list[tuple[int, Verdict, Pattern]] = []

    def add(self, pattern: Pattern, verdict: Verdict) -> None:
        # From the clock, so that numbers still rise after a list is lost.
        self.latest = max(self.latest + 1, time.time_ns())
        self._listed = [ban for ban in self._listed if ban[1:] != (verdict, pattern)]
        self._listed.append((self.latest, verdict, pattern))
        if len(self._listed) > MAX_BANS:
            number, dropped, _ = self._listed.pop(0)
            self._forgotten[dropped] = number

    def purge_all(self) -> None:
        self.latest = self._forgotten[Verdict.PURGED] = max(self.latest + 1, time.time_ns())
        self._listed = []

    async def match(self, since: int, resource: Resource, turns: Turns) -> Matched:
        """Only bans after the number `since` are tried. Raises LimitReached."""
        newest = self._forgotten.copy()
        for number, verdict, pattern in self._listed[::-1]:
            if number <= max(since, newest[Verdict.PURGED]):
                break
            if number > newest[verdict] and await pattern.covers(resource, turns):
                newest[verdict] = number
        return Matched(newest[Verdict.PURGED], newest[Verdict.INVALIDATED])

    def pack(self) -> bytes:
        saved = {
            "purged_before": self._forgotten[Verdict.PURGED],
            "invalidated_before": self._forgotten[Verdict.INVALIDATED],
            "bans": [[number, verdict, *astuple(ban)] for number, verdict, ban in self._listed],
        }
        return json.dumps(saved).encode()

    def unpack(self, packed: bytes) -> Self:
        """Become this list. Patterns that are already compiled stay so."""
        saved, known = json.loads(packed), {ban[0]: ban for ban in self._listed}
        self._forgotten[Verdict.PURGED] = saved["purged_before"]
        self._forgotten[Verdict.INVALIDATED] = saved["invalidated_before"]
        self._listed = [
            known.get(row[0]) or (row[0], Verdict(row[1]), Pattern(*row[2:]))
            for row in saved["bans"]
        ]
        self.latest = max(*self._forgotten.values(), *(ban[0] for ban in self._listed))
        return self


class BanBook:
    """Every provider's list, kept in the store's notes. A lost list purges all it could have."""

    def __init__(self, store: Store, spread: Callable[[str, bytes], Awaitable[None]]) -> None:
        """`spread` puts a provider's packed list in force in every worker."""
        self._store = store
        self._spread = spread
        self._lists: dict[str, Bans] = {}
        self._writing = asyncio.Lock()
        index = store.read_note(_INDEX, expected=True)
        saved = json.loads(index or b"{}")
        self._purged_before: int = saved.get("purged_before", time.time_ns())
        self._on_disk: set[str] = set(saved.get("lists", ()))
        self._index_is_saved = index is not None

    async def open(self, providers: Iterable[str]) -> None:
        """Make `of` ready for these providers."""
        if not self._index_is_saved:
            await self._save_index(self._on_disk)
        for name in providers:
            if name in self._lists:
                continue
            if name not in self._on_disk:
                self._lists[name] = Bans(self._purged_before)
            elif packed := await asyncio.to_thread(
                self._store.read_note, _note_of(name), expected=True
            ):
                self._lists[name] = Bans(0).unpack(packed)
            else:
                self._lists[name] = Bans(time.time_ns())
                await self.save(name)

    async def retire_all_but(self, providers: Collection[str]) -> None:
        """Erase removed providers' patterns. What they covered stays purged."""
        for name in self._on_disk.difference(providers):
            self._lists.setdefault(name, Bans(0)).purge_all()
            await self.save(name)

    def of(self, provider: str) -> Bans:
        return self._lists[provider]

    async def save(self, provider: str) -> bool:
        """True once the provider's bans are in force, and would survive a crash."""
        # Shielded, so that no worker is left without a ban that a cancelled trigger had added.
        await asyncio.shield(self._spread(provider, self._lists[provider].pack()))
        async with self._writing:
            if not await self._store.write_note(_note_of(provider), self._lists[provider].pack()):
                return False
            return provider in self._on_disk or await self._save_index(self._on_disk | {provider})

    async def _save_index(self, lists: set[str]) -> bool:
        index = {"purged_before": self._purged_before, "lists": sorted(lists)}
        if not await self._store.write_note(_INDEX, json.dumps(index).encode()):
            return False
        self._on_disk, self._index_is_saved = lists, True
        return True


def _note_of(provider: str) -> str:
    return f"{_INDEX}.{tag_of(provider)}"
