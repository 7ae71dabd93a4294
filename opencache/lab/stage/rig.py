"""A node, an origin stub and throw-away certificates for a workload, all on loopback."""

import contextlib
import secrets
import tempfile
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import yaml

from opencache.errors import UserError
from opencache.lab.load.target import Target
from opencache.lab.stage.certificates import write_certificate
from opencache.lab.stage.processes import Child, running_node, running_origin
from opencache.lab.workloads.workload import Workload

STATUS_TIMEOUT = aiohttp.ClientTimeout(total=10)
_ANY_PORT = "127.0.0.1:0"

Json = dict[str, Any]


@dataclass(frozen=True)
class Rig:
    node: Child
    # Every provider's certificate, for a client to trust.
    ca: Path

    @property
    def target(self) -> Target:
        return Target(self.node.url("https"), [self.ca])

    async def status(self) -> Json:
        url = f"{self.node.url('admin')}/api/status"
        try:
            async with aiohttp.request("GET", url, timeout=STATUS_TIMEOUT) as response:
                status: Json = await response.json()
        except (aiohttp.ClientError, TimeoutError):
            last_words = list(self.node.output)[-5:]
            raise UserError("\n".join(["the node stopped answering:", *last_words])) from None
        return status


@contextlib.asynccontextmanager
async def running_rig(
    workload: Workload, sealed: Collection[str] = (), **storage: object
) -> AsyncIterator[Rig]:
    """The node has the workload's slots and allocator, then `storage`. Both hops are HTTPS.

    Each provider that is named as `sealed` runs a node of its own.
    """
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="opencache-")))
        hosts = [provider.hostname for provider in workload.providers]
        certificate, key = write_certificate(["127.0.0.1", *hosts], folder / "origin")
        stub = running_origin("--certificate", str(certificate), "--key", str(key))
        origin = await stack.enter_async_context(stub)
        pairs = [write_certificate([host], folder / str(at)) for at, host in enumerate(hosts)]
        (ca := folder / "providers.pem").write_bytes(b"".join(own.read_bytes() for own, _ in pairs))
        providers: list[Json] = [
            {
                "name": provider.name,
                "hosts": [provider.hostname],
                "origin": origin.url("https"),
                "origin_ca": certificate.name,
                "tls": {"certificate": own.name, "key": own_key.name},
            }
            for provider, (own, own_key) in zip(workload.providers, pairs, strict=True)
        ]
        tenants = {at: each for at, each in enumerate(providers) if each["name"] in sealed}
        for at, tenant in tenants.items():
            (folder / f"{at}.token").write_text(secrets.token_hex())
            shared = {"sealed": f"unix:{at}.sock", "token_file": f"{at}.token"}
            providers[at] = {"name": tenant["name"], "hosts": tenant["hosts"], **shared}
        eviction = "lru" if workload.model == "ideal" else workload.model
        space = {"slots": workload.slots, "slot_size": workload.slot_size, "eviction": eviction}

        async def start(name: str, **settings: object) -> Child:
            (config := folder / f"{name}.yaml").write_text(yaml.safe_dump(settings))
            return await stack.enter_async_context(running_node(config))

        node = await start(
            "node",
            listen=dict.fromkeys(("https", "admin", "control"), _ANY_PORT),
            storage=space | storage,
            allocator=workload.allocator.model_dump(),
            providers=providers,
        )
        for at, tenant in tenants.items():
            await start(
                str(at),
                listen={"https": f"unix:{at}.sock"},
                operator={"url": node.url("control"), "token_file": f"{at}.token"},
                storage=space,
                providers=[tenant],
            )
        yield Rig(node, ca)
