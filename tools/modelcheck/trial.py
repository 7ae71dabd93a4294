"""Rounds of storm and calm on one node, and what must hold after each."""

import asyncio
import json
import random
import signal
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import aiohttp

from opencache.collector import COLLECT_SECONDS
from opencache.lab.stage.certificates import write_certificate
from opencache.lab.stage.processes import running_node
from tools.modelcheck import probe
from tools.modelcheck.clients import Clients
from tools.modelcheck.model import PROVIDERS, SIZES, Model
from tools.modelcheck.origin import READ_TIMEOUT, Origin

CLIENTS = 12
ACTS_EACH = 60
ABANDONERS = 40
CALM_REQUESTS = 40
SETTLE_SECONDS = 8.0
PATIENT = 30.0
# A cancelled client may forget its connection, and the node must then end it.
DEADLINES = dict.fromkeys(("handshake_timeout", "head_timeout", "idle_timeout"), 4)
# Bounded tables fill over the first rounds: the allocator's history, and the purge patterns.
MEMORY_ALLOWANCE = 4 * 2**20


class Trial:
    def __init__(
        self,
        folder: Path,
        seed: int,
        *,
        on_disk: bool,
        eviction: str = "lru",
        workers: int = 1,
        without: str = "",
    ) -> None:
        self.model = Model()
        self._folder = folder
        self._chance = random.Random(seed)
        self._on_disk = on_disk
        self._eviction = eviction
        self._workers = workers
        self._launcher = [probe.__file__, *(["--without", without] if without else [])]
        self._origins = {name: Origin(name, self.model, self._chance) for name in PROVIDERS}

    async def run(self, seconds: float = 0) -> None:
        """One round to warm up, and then at least one more. Faults are left in the model."""
        # uvloop's TLS reports a write that meets a reset, which the origins here do on purpose.
        asyncio.get_running_loop().set_exception_handler(_unless_about_a_transport)
        hosts = ["127.0.0.1", *(f"{name}.example" for name in PROVIDERS)]
        certificate, key = write_certificate(hosts, self._folder / "all")
        served = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        served.load_cert_chain(certificate, key)
        self._tls = ssl.create_default_context(cafile=certificate)
        self._http2_tls = ssl.create_default_context(cafile=certificate)
        self._http2_tls.set_alpn_protocols(["h2"])
        self._urls = {
            name: await origin.start(served if name == "https" else None)
            for name, origin in self._origins.items()
        }
        try:
            async with running_node(self._write_settings(), self._launcher) as self._node:
                await self._rounds(time.monotonic() + seconds)
                self.model.require(self._node.process.returncode is None, "the node died")
        finally:
            for origin in self._origins.values():
                origin.stop()

    async def _rounds(self, until: float) -> None:
        node, model = self._node, self.model
        pids = probe.processes_of(node)
        descriptors, memory = probe.descriptors_of(node), 0
        if len(pids) > 1:
            descriptors += 2 * len(pids) ** 2  # a channel between workers stays open

        async def descriptors_are_back() -> bool:
            return probe.descriptors_of(node) <= descriptors

        async def memory_is_back() -> bool:
            growth = model.counts["bytes of growth"] = await probe.memory_of(node) - memory
            return growth < MEMORY_ALLOWANCE * len(pids)

        while not model.faults and (model.counts["rounds"] < 2 or time.monotonic() < until):
            await self._round()
            await self._settles(descriptors_are_back, "descriptors were left open")
            if memory:
                await self._settles(memory_is_back, "memory was not given back")
            else:
                await asyncio.sleep(COLLECT_SECONDS * 1.5)
                memory = await probe.memory_of(node)

    async def _round(self) -> None:
        self.model.counts["rounds"] += 1
        connector = aiohttp.TCPConnector(ssl=self._tls, keepalive_timeout=1)
        async with aiohttp.ClientSession(connector=connector) as session:
            contexts = self._tls, self._http2_tls
            with closing(
                Clients(self._node, session, *contexts, self.model, self._chance)
            ) as clients:
                await self._storm(clients)
                await self._calm(clients)
        while self._node.output:
            line = self._node.output.popleft()
            self.model.require('"level": "error"' not in line, f"the node logged {line}")

    async def _storm(self, clients: Clients) -> None:
        async def browse() -> None:
            for _ in range(ACTS_EACH):
                await clients.act()

        async def repeat(act: Callable[[], Awaitable[None]]) -> None:
            while not browsing.done():
                await act()

        self.model.is_calm = False
        browsing = asyncio.gather(*(browse() for _ in range(CLIENTS)))
        abandoning = (repeat(clients.abandon_a_connection) for _ in range(ABANDONERS))
        await asyncio.gather(browsing, repeat(self._reload), *abandoning)

    async def _calm(self, clients: Clients) -> None:
        """With nobody leaving, the two counts of bytes must move together exactly."""
        model = self.model
        model.is_calm = True
        await self._empty(clients)
        before = await self._unread_bytes()
        for item in self._chance.sample(model.items, CALM_REQUESTS):
            await clients.get(item)
        model.require(await self._unread_bytes() == before, "origin_bytes is not what was sent")
        for provider in await self._providers():
            origin = self._origins[provider["name"]]
            is_possible = origin.surely_read <= provider["origin_bytes"] <= origin.sent
            model.require(is_possible, "origin_bytes is not what was read")
        await self._interject(clients)
        await self._empty(clients)

    async def _interject(self, clients: Clients) -> None:
        """A whole response that nobody asked for, on a connection that waits in the pool."""
        for item in self.model.items:
            if (item.policy, item.framing, item.least_size) == ("private", "length", min(SIZES)):
                await clients.get(item)
                self._origins[item.provider].forge_responses()
                await asyncio.sleep(0.01)  # for it to cross the loopback
                await clients.get(item)

    async def _empty(self, clients: Clients) -> None:
        """Purge everything, and have the node drop its origin connections by a reload."""

        async def is_empty() -> bool:
            return not any(
                each["used_bytes"] or each["entries"] for each in await self._providers()
            )

        async def origins_are_alone() -> bool:
            return all(origin.is_alone for origin in self._origins.values())

        await self._reload()
        await self._settles(origins_are_alone, "an origin connection was left open")
        for name in PROVIDERS:
            everything = self.model.items + self.model.films
            await clients.erase([item for item in everything if item.provider == name], "purge")
        await self._settles(is_empty, "the budget is charged for nothing")

    async def _reload(self) -> None:
        await asyncio.sleep(self._chance.uniform(0, 0.5) * (not self.model.is_calm))
        applied = (await self._status())["reload"]["applied"]
        self._write_settings()
        self._node.process.send_signal(signal.SIGHUP)

        async def is_applied() -> bool:
            return bool((await self._status())["reload"]["applied"] > applied)

        await self._settles(is_applied, "a reload was not applied")
        self.model.counts["reloads"] += 1

    def _write_settings(self) -> Path:
        choose = self._chance.choice
        providers = []
        for name, url in self._urls.items():
            (self._folder / name).write_text(f"{name}-token")
            providers.append(
                {
                    "name": name,
                    "hosts": f"{name}.example",
                    "origin": url,
                    "origin_ca": "all.pem" if name == "https" else None,
                    # Any change gives the provider a new pool of connections.
                    "origin_headers": {"X-Settings": str(self._chance.random())},
                    "tls": {"certificate": "all.pem", "key": "all.key"},
                    "token_file": name,
                    "read_timeout": PATIENT
                    if self.model.is_calm
                    else choose([READ_TIMEOUT, PATIENT]),
                    "set_cookie": choose(["bypass", "strip", "store"]),
                    "interim_responses": choose([True, False]),
                }
            )
        storage = {"slots": choose([16, 64]), "slice_size": choose(["64KiB", "256KiB"])}
        if self._on_disk:
            storage |= {"path": "store", "memory": "1MiB"}
        settings = {
            "listen": dict.fromkeys(("http", "https", "admin", "control"), "127.0.0.1:0"),
            "workers": self._workers,
            "storage": storage | {"eviction": self._eviction},
            "limits": {"unsent": choose([0, "64MiB"]), **DEADLINES},
            "providers": providers,
        }
        (config := self._folder / "node.yaml").write_text(json.dumps(settings))
        return config

    async def _settles(self, condition: Callable[[], Awaitable[bool]], fault: str) -> None:
        deadline = time.monotonic() + SETTLE_SECONDS
        while not await condition() and self.model.require(time.monotonic() < deadline, fault):
            await asyncio.sleep(0.02)

    async def _unread_bytes(self) -> list[int]:
        providers = await self._providers()
        return [self._origins[each["name"]].sent - each["origin_bytes"] for each in providers]

    async def _providers(self) -> list[dict[str, Any]]:
        return list((await self._status())["providers"])

    async def _status(self) -> Any:
        async with aiohttp.request("GET", self._node.url("admin") + "/api/status") as response:
            return await response.json()


def _unless_about_a_transport(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if "transport" not in context:
        loop.default_exception_handler(context)
