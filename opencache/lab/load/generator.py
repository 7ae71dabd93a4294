"""Sends a script's requests to a target and checks every answer.

The schedule never waits for a response. A request that leaves late, because every
connection was busy or this process was, has that delay counted in its latency.
"""

import asyncio
import math
import time
from collections.abc import Iterator
from typing import Any

from opencache.errors import UserError
from opencache.lab.load.http1 import BadResponse, Client
from opencache.lab.load.http2 import Http2Client
from opencache.lab.load.scripts import Ask, Script
from opencache.lab.load.tally import Tally, is_hit
from opencache.lab.load.target import Target, cause_of

# The rate counts as held while no more than this fraction of requests leave this late.
LATE_SECONDS = 0.1
TOLERATED_LATE = 0.01


class LoadGenerator:
    def __init__(
        self,
        script: Script,
        target: Target,
        *,
        connections: int = 256,
        timeout: float = 30.0,
        flat_out: bool = False,
        time_limit: float = math.inf,
    ) -> None:
        self._script = script
        self._target = target
        self._connections = connections
        self._timeout = timeout
        self._flat_out = flat_out
        self._time_limit = time_limit
        self._started = self._ended = math.inf
        self._reached = 0.0
        self._clients: list[Client | Http2Client] = []
        self.tallies: list[Tally] = []
        self.late = 0
        # Given up, because their turn came more than the timeout late.
        self.unsent = 0

    @property
    def seconds(self) -> float:
        return max(0.0, min(self._ended, time.monotonic()) - self._started)

    @property
    def fraction_done(self) -> float:
        return min(
            1, max(self._script.fraction_done(self._reached), self.seconds / self._time_limit)
        )

    @property
    def rate_held(self) -> bool:
        sent = sum(tally.requests for tally in self.tallies)
        return not self.unsent and self.late <= TOLERATED_LATE * sent

    async def run(self) -> None:
        """If this is cancelled, the tallies hold what was done."""
        await self._target.check(host for _, host in self._script.providers)
        requests = iter(self._script)
        self._started = time.monotonic()
        try:
            async with asyncio.TaskGroup() as senders:
                for _ in range(self._connections):
                    senders.create_task(self._send(requests))
        except* UserError as errors:  # from a log that turns out to be damaged
            raise errors.exceptions[0] from None
        finally:
            self._ended = time.monotonic()
            for client in self._clients:
                client.close()

    def summary(self) -> dict[str, Any]:
        self._meet_providers()
        total = Tally.sum(self.tallies)
        return {
            "seconds": self.seconds,
            **total.summary(self.seconds),
            "error_causes": dict(total.errors),
            "rate_held": None if self._flat_out else self.rate_held,
            "late": self.late,
            "unsent": self.unsent,
            "providers": [
                {"name": name, **tally.summary(self.seconds)}
                for (name, _), tally in zip(self._script.providers, self.tallies, strict=True)
            ],
        }

    def _meet_providers(self) -> None:
        kind = Http2Client if self._target.http2 else Client
        for _, host in self._script.providers[len(self._clients) :]:
            self._clients.append(kind(host, self._target, self._timeout))
            self.tallies.append(Tally())

    async def _send(self, requests: Iterator[Ask]) -> None:
        for ask in requests:
            if self._flat_out:
                due: float | None = time.monotonic()
            else:
                due = await self._turn(self._started + ask.offset)
            if due is None:
                continue
            if due - self._started > self._time_limit:
                return
            self._reached = ask.offset
            if ask.provider >= len(self.tallies):
                self._meet_providers()
            tally = self.tallies[ask.provider]
            try:
                await self._fetch(ask, tally)
            except TimeoutError:
                tally.errors["timeout"] += 1
            except BadResponse as error:
                tally.errors[str(error)] += 1
            except OSError as error:
                tally.errors[cause_of(error)] += 1
            tally.add_latency(time.monotonic() - due)

    async def _fetch(self, ask: Ask, tally: Tally) -> None:
        response = await self._clients[ask.provider].get(ask.target, ask.expected, ask.range)
        if response.status != 200 and not (ask.range and response.status == 206):
            tally.errors[f"status {response.status}"] += 1
        elif not response.body_is_right:
            tally.wrong_bodies += 1
        elif is_hit(response.cache_status):
            tally.hits += 1
            tally.hit_bytes += response.received
        else:
            tally.misses += 1
            tally.miss_bytes += response.received

    async def _turn(self, due: float) -> float | None:
        """Wait for `due`. Gives the time that latency counts from, or None if it is long past."""
        if (early := due - time.monotonic()) > 0:
            await asyncio.sleep(early)
        now = time.monotonic()
        if now - due > self._timeout:
            self.unsent += 1
            return None
        self.late += now - due > LATE_SECONDS
        return min(due, now)  # timers round to a millisecond, so they can fire early
