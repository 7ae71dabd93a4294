"""The admin app on a real socket, over a status that a test sets."""

import asyncio
import contextlib
from dataclasses import replace

from aiohttp import web

from opencache.admin.app import Admin
from opencache.admin.lag import Lag
from opencache.admin.runner import DiscreetRunner
from opencache.admin.status import (
    LimitStatus,
    NodeStatus,
    OriginHealth,
    ProviderStatus,
    ReloadStatus,
    WorkerStatus,
)
from opencache.clock import Clock
from opencache.origin.stats import OriginStats

NOW = 1_800_000_000.0


def provider(name, **figures):
    counters = "min_slots used_bytes entries hits misses refusals hit_bytes miss_bytes evictions"
    unset = dict.fromkeys(["max_slots", "slot_worth_requests", "slot_worth_bytes"])
    defaults = {
        "slots": 50,
        "origin": OriginStats(),
        "limits": {"transfers": LimitStatus(0, 0)},
        "origins": [OriginHealth(True, 0)],
        **dict.fromkeys(counters.split(), 0),
        **unset,
    }
    return ProviderStatus(name=name, **defaults | figures)


def node_status(*providers):
    return NodeStatus(
        time=NOW,
        started=NOW - 90,
        slots=100,
        slot_size=1024,
        used_bytes=sum(each.used_bytes for each in providers),
        policy="sdcp",
        probe="paired",
        objective="bytes",
        period=10.0,
        allocator_faults=0,
        connections=3,
        reload=ReloadStatus(),
        disk=None,
        certificates=[],
        providers=list(providers),
        workers=[WorkerStatus(4242, 3, 1.5, 2**26, 0)],
        lag=Lag(),
    )


class SteppedClock(Clock):
    """Each `step` ends the one sleep under way, and returns when the next has begun."""

    def __init__(self):
        self._now = 0.0
        self._sleeps = asyncio.Queue()
        self.monotonic = lambda: self._now
        self.time = lambda: NOW + self._now

    async def sleep(self, seconds):
        self._sleeps.put_nowait(woken := asyncio.Event())
        await woken.wait()

    async def step(self, seconds):
        woken = await self._sleeps.get()
        self._now += seconds
        woken.set()
        self._sleeps.put_nowait(await self._sleeps.get())


class Served:
    def __init__(self):
        self.status = node_status(provider("films"), provider("news"))
        self.clock = SteppedClock()
        self.admin = Admin(lambda: self.status, self.clock)
        self.url = None

    def change(self, **fields):
        self.status = replace(self.status, **fields)


@contextlib.asynccontextmanager
async def listening(app, tls=None):
    runner = DiscreetRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
        yield f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def serving_admin():
    served = Served()
    sampler = asyncio.create_task(served.admin.run())
    try:
        async with listening(served.admin.app) as served.url:
            yield served
    finally:
        sampler.cancel()
