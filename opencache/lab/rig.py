"""A node, an origin stub and throw-away certificates for a workload, all on loopback."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
import yaml

from opencache.errors import UserError
from opencache.lab.certificates import write_certificate
from opencache.lab.processes import Child, running_node, running_origin
from opencache.lab.target import Target
from opencache.lab.workload import Workload

STATUS_TIMEOUT = aiohttp.ClientTimeout(total=10)
_ANY_PORT = "127.0.0.1:0"


@dataclass(frozen=True)
class Rig:
    node: Child
    # Every provider's certificate, for a client to trust.
    ca: Path

    @property
    def target(self) -> Target:
        return Target(self.node.url("https"), self.ca)

    async def status(self) -> dict[str, Any]:
        url = f"{self.node.url('admin')}/api/status"
        try:
            async with aiohttp.request("GET", url, timeout=STATUS_TIMEOUT) as response:
                status: dict[str, Any] = await response.json()
        except (aiohttp.ClientError, TimeoutError):
            last_words = list(self.node.output)[-5:]
            raise UserError("\n".join(["the node stopped answering:", *last_words])) from None
        return status


@contextlib.asynccontextmanager
async def running_rig(workload: Workload, **storage: object) -> AsyncIterator[Rig]:
    """The node has the workload's slots and allocator, then `storage`. Both hops are HTTPS."""
    with tempfile.TemporaryDirectory(prefix="opencache-") as name:
        folder = Path(name)
        hosts = [provider.hostname for provider in workload.providers]
        certificate, key = write_certificate(["127.0.0.1", *hosts], folder / "origin")
        async with running_origin("--certificate", str(certificate), "--key", str(key)) as origin:
            config, ca = folder / "node.yaml", folder / "providers.pem"
            pairs = [write_certificate([host], folder / str(at)) for at, host in enumerate(hosts)]
            ca.write_bytes(b"".join(own.read_bytes() for own, _ in pairs))
            providers = [
                {
                    "name": provider.name,
                    "hosts": [provider.hostname],
                    "origin": origin.url("https"),
                    "origin_ca": certificate.name,
                    "tls": {"certificate": own.name, "key": own_key.name},
                }
                for provider, (own, own_key) in zip(workload.providers, pairs, strict=True)
            ]
            settings = {
                "listen": {"https": _ANY_PORT, "admin": _ANY_PORT},
                "storage": {
                    "slots": workload.slots,
                    "slot_size": workload.slot_size,
                    "eviction": "lru" if workload.model == "ideal" else workload.model,
                    **storage,
                },
                "allocator": workload.allocator.model_dump(),
                "providers": providers,
            }
            config.write_text(yaml.safe_dump(settings))
            async with running_node(config) as node:
                yield Rig(node, ca)
