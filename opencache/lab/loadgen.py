"""Sends a workload's requests to a target and checks every answer.

The schedule never waits for a response. A request that leaves late, because every
connection was busy or this process was, has that delay counted in its latency.
"""

import asyncio
import math
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from opencache.lab.bodies import Body
from opencache.lab.client import BadResponse, Client
from opencache.lab.http2 import Http2Client
from opencache.lab.tally import Tally, is_hit
from opencache.lab.target import Target, cause_of
from opencache.lab.traffic import Traffic

# The rate counts as held while no more than this fraction of requests leave this late.
LATE_SECONDS = 0.1
TOLERATED_LATE = 0.01

# Seconds from the start, provider, object and size.
Request = tuple[float, int, int, int]


class LoadGenerator:
    def __init__(
        self,
        traffic: Traffic,
        target: Target,
        *,
        connections: int = 256,
        timeout: float = 30.0,
        flat_out: bool = False,
        time_limit: float = math.inf,
    ) -> None:
        self._traffic = traffic
        self._target = target
        self._connections = connections
        self._timeout = timeout
        self._flat_out = flat_out
        self._time_limit = time_limit
        self._started = self._ended = math.inf
        self._reached = 0.0
        providers = traffic.workload.providers
        kind = Http2Client if target.http2 else Client
        self._clients = [kind(provider.hostname, target, timeout) for provider in providers]
        # The name in the path gives each provider its own bytes, so a mix-up shows.
        self._prefixes = [f"/{quote(provider.name, safe='')}-" for provider in providers]
        self.tallies = [Tally() for _ in providers]
        self.late = 0
        # Given up, because their turn came more than the timeout late.
        self.unsent = 0

    @property
    def seconds(self) -> float:
        return max(0.0, min(self._ended, time.monotonic()) - self._started)

    @property
    def fraction_done(self) -> float:
        return min(1, max(self._reached / self._traffic.duration, self.seconds / self._time_limit))

    @property
    def rate_held(self) -> bool:
        sent = sum(tally.requests for tally in self.tallies)
        return not self.unsent and self.late <= TOLERATED_LATE * sent

    async def run(self) -> None:
        """If this is cancelled, the tallies hold what was done."""
        providers = self._traffic.workload.providers
        await self._target.check(provider.hostname for provider in providers)
        requests = self._requests()
        self._started = time.monotonic()
        try:
            async with asyncio.TaskGroup() as senders:
                for _ in range(self._connections):
                    senders.create_task(self._send(requests))
        finally:
            self._ended = time.monotonic()
            for client in self._clients:
                client.close()

    def summary(self) -> dict[str, Any]:
        names = self._traffic.workload.names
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
                for name, tally in zip(names, self.tallies, strict=True)
            ],
        }

    def _requests(self) -> Iterator[Request]:
        for batch in self._traffic.batches(self._traffic.workload.seed):
            columns = batch.times, batch.providers, batch.objects, batch.sizes
            yield from zip(*(column.tolist() for column in columns), strict=True)
            if self.seconds > self._time_limit:
                return

    async def _send(self, requests: Iterator[Request]) -> None:
        for offset, provider, number, size in requests:
            due = time.monotonic() if self._flat_out else await self._turn(self._started + offset)
            if due is None:
                continue
            if due - self._started > self._time_limit:
                return
            self._reached = offset
            tally = self.tallies[provider]
            try:
                await self._fetch(provider, number, size, tally)
            except TimeoutError:
                tally.errors["timeout"] += 1
            except BadResponse as error:
                tally.errors[str(error)] += 1
            except OSError as error:
                tally.errors[cause_of(error)] += 1
            tally.add_latency(time.monotonic() - due)

    async def _fetch(self, provider: int, number: int, size: int, tally: Tally) -> None:
        path = f"{self._prefixes[provider]}{number}"
        response = await self._clients[provider].get(f"{path}?size={size}", Body(path, size))
        if response.status != 200:
            tally.errors[f"status {response.status}"] += 1
        elif not response.body_is_right:
            tally.wrong_bodies += 1
        elif is_hit(response.cache_status):
            tally.hits += 1
            tally.hit_bytes += size
        else:
            tally.misses += 1
            tally.miss_bytes += size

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
