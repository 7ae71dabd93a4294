"""Sends a workload's requests to a target and checks every answer.

The schedule never waits for a response. A request that leaves late, because every
connection was busy or this process was, has that delay counted in its latency.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import aiohttp
from yarl import URL

from opencache.lab.bodies import Body
from opencache.lab.tally import Tally, is_hit
from opencache.lab.target import Target
from opencache.lab.traffic import Traffic
from opencache.lab.workload import Provider

# The rate counts as held while no more than this fraction of requests leave this late.
LATE_SECONDS = 0.1
TOLERATED_LATE = 0.01

# Seconds from the start, provider, object and size.
Request = tuple[float, int, int, int]


class _Client:
    """One provider's connections: they carry its name in SNI and Host."""

    def __init__(self, provider: Provider, target: Target, timeout: float) -> None:
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=target.tls or True),
            headers={"Host": provider.hostname},
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=timeout),
            auto_decompress=False,
        )
        self._server_name = target.server_name(provider.hostname)
        self._origin = str(target.url)
        # The name in the path gives each provider its own bytes, so a mix-up shows.
        self._prefix = f"/{quote(provider.name, safe='')}-"

    async def fetch(self, number: int, size: int, tally: Tally) -> None:
        path = f"{self._prefix}{number}"
        url = URL(f"{self._origin}{path}?size={size}", encoded=True)
        expected, received, right = Body(path, size), 0, True
        async with self.session.get(
            url, allow_redirects=False, server_hostname=self._server_name
        ) as response:
            while piece := await response.content.readany():
                right = right and piece == expected.read(received, len(piece))
                received += len(piece)
        if response.status != 200:
            tally.errors[f"status {response.status}"] += 1
        elif not right or received != size:
            tally.wrong_bodies += 1
        elif is_hit(", ".join(response.headers.getall("Cache-Status", ()))):
            tally.hits += 1
            tally.hit_bytes += size
        else:
            tally.misses += 1
            tally.miss_bytes += size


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
        self.tallies = [Tally() for _ in traffic.workload.providers]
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
        async with contextlib.AsyncExitStack() as stack:
            clients = [_Client(provider, self._target, self._timeout) for provider in providers]
            for client in clients:
                await stack.enter_async_context(client.session)
            requests = self._requests()
            self._started = time.monotonic()
            try:
                async with asyncio.TaskGroup() as senders:
                    for _ in range(self._connections):
                        senders.create_task(self._send(requests, clients))
            finally:
                self._ended = time.monotonic()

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

    async def _send(self, requests: Iterator[Request], clients: list[_Client]) -> None:
        for offset, provider, number, size in requests:
            due = time.monotonic() if self._flat_out else await self._turn(self._started + offset)
            if due is None:
                continue
            if due - self._started > self._time_limit:
                return
            self._reached = offset
            tally = self.tallies[provider]
            try:
                await clients[provider].fetch(number, size, tally)
            except TimeoutError:
                tally.errors["timeout"] += 1
            except (aiohttp.ClientError, OSError) as error:
                tally.errors[type(error).__name__] += 1
            tally.add_latency(time.monotonic() - due)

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
