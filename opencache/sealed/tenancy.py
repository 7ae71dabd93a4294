"""The tenant's side: reporting totals, and keeping to the share that comes back."""

import asyncio
import json
import secrets
import ssl
from collections.abc import Callable, Mapping
from itertools import count
from typing import NamedTuple

import aiohttp
import numpy as np

from opencache.allocation.counts import Allocator, Integers
from opencache.clock import Clock
from opencache.remote import NodeError, naming_the_cause, read_object
from opencache.resizer import Resizer, Space
from opencache.sealed.messages import ROUTE, BadMessage, Grant, Report

ANSWER_SECONDS = 3.0
RETRY_SECONDS = 1.0
SHORTEST_WAIT, LONGEST_WAIT = 0.01, 10.0
_SETTINGS = {"ca": "operator.ca", "token": "operator.token_file"}


class Operator(NamedTuple):
    url: str
    token: str
    trust: ssl.SSLContext | None


class Share(NamedTuple):
    """In bytes."""

    size: int
    ghost_band: int


class WithinShare(Resizer):
    """A tenant's own allocator divides its whole capacity, and this scales that to its share."""

    def __init__(self, space: Space, allocator: Allocator, share: Share) -> None:
        self._share = share
        super().__init__(space, allocator)

    def keep_to(self, share: Share) -> None:
        self._share = share
        self._put_in_force(self.slots)

    def _put_in_force(self, slots: Integers) -> None:
        space, self.slots = self._space, slots
        whole = space.bounds.capacity * space.slot_size
        space.budget.capacity = capacity = min(whole, self._share.size)
        slot_size = capacity / space.bounds.capacity
        shares = np.floor(slots * slot_size)
        ceilings = np.minimum(space.bounds.ceilings * space.slot_size, capacity)
        ghosts = self.allocator.ghost_slots * slot_size
        if band := min(whole, self._share.ghost_band):
            # The operator compares ghost hits, so together the lists are as wide as it says.
            weights = slots + space.bounds.capacity / len(slots)
            ghosts = band * weights / weights.sum()
        self._resize(shares, ceilings if space.lend else shares, ghosts)


class Tenancy:
    def __init__(
        self, figures: Callable[[], Mapping[str, int]], apply: Callable[[Share], None], clock: Clock
    ) -> None:
        """`figures` gives a report's levels and totals. Set `operator` before the first."""
        self.operator: Operator
        # Why the last report failed.
        self.error: str | None = None
        self.wait = RETRY_SECONDS
        self._figures = figures
        self._apply = apply
        self._clock = clock
        self._answered: float | None = None
        self._run, self._sequence = secrets.randbits(52), count()
        self._session = aiohttp.ClientSession(
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Accept", "Accept-Encoding"),
        )

    @property
    def age(self) -> float | None:
        """Of the operator's last answer."""
        return None if self._answered is None else self._clock.monotonic() - self._answered

    async def report(self) -> None:
        """If it fails, the last share stays."""
        report = Report(run=self._run, sequence=next(self._sequence), **self._figures())
        try:
            grant = await self._send(report)
        except NodeError as error:
            self.error, self.wait = error.naming(_SETTINGS), RETRY_SECONDS
            return
        self.error, self._answered = None, self._clock.monotonic()
        self.wait = min(max(grant.next_report_ms / 1000, SHORTEST_WAIT), LONGEST_WAIT)
        self._apply(Share(grant.slots * grant.slot_size, grant.ghost_band_bytes))

    async def close(self) -> None:
        await self._session.close()

    async def _send(self, report: Report) -> Grant:
        url, token, trust = self.operator
        try:
            with naming_the_cause():
                async with (
                    asyncio.timeout(ANSWER_SECONDS),
                    self._session.post(
                        url + ROUTE,
                        json=report.model_dump(),
                        headers={"Authorization": f"Bearer {token}"},
                        ssl=trust or True,
                        allow_redirects=False,
                    ) as response,
                ):
                    return Grant.read(json.dumps(await read_object(response)))
        except TimeoutError:
            raise NodeError(f"not reached: no answer after {ANSWER_SECONDS:g} s") from None
        except BadMessage as error:
            raise NodeError(f"sent a bad answer: {error}") from None
