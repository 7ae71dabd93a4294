"""Compares three nodes of K slots behind HAProxy with one node of 3K: python -m tools.cluster"""

import contextlib
import shutil
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import uvloop
import yaml

from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.load.target import Target
from opencache.lab.stage.processes import Child, running_node, running_origin
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload
from tools.haproxy import Balancer, running_haproxy

OBJECT_SIZE = 8192
PROVIDERS: list[dict[str, Any]] = [
    {"name": "films", "share": 60, "objects": 30_000, "zipf": 0.9},
    {"name": "news", "share": 30, "objects": 5_000, "zipf": 1.1},
    {"name": "shop", "share": 10, "objects": 50_000, "zipf": 0.7},
]
HOSTS = [f"{provider['name']}.example" for provider in PROVIDERS]


@dataclass(frozen=True)
class Cluster:
    nodes: list[Child]
    balancer: Balancer


def token_file(folder: Path, provider: str) -> Path:
    return folder / f"{provider}.token"


@contextlib.asynccontextmanager
async def running_cluster(
    haproxy: str, folder: Path, *, nodes: int, slots: int
) -> AsyncIterator[Cluster]:
    async with contextlib.AsyncExitStack() as stack:
        origin = await stack.enter_async_context(running_origin())
        config = _write_settings(folder, origin.url("http"), slots)
        children = [await stack.enter_async_context(running_node(config)) for _ in range(nodes)]
        ports = [(n.addresses["http"][0].port, n.addresses["admin"][0].port) for n in children]
        balancer = await stack.enter_async_context(running_haproxy(haproxy, folder, HOSTS, ports))
        yield Cluster(children, balancer)


def _write_settings(folder: Path, origin: str, slots: int) -> Path:
    providers = []
    for provider, host in zip(PROVIDERS, HOSTS, strict=True):
        token = token_file(folder, provider["name"])
        token.write_text(f"throw-away-token-of-{provider['name']}\n")
        providers.append(
            {"name": provider["name"], "hosts": host, "origin": origin, "token_file": token.name}
        )
    settings = {
        "listen": dict.fromkeys(("http", "admin", "control"), "127.0.0.1:0"),
        "trusted_proxies": "127.0.0.1",
        "storage": {"slots": slots, "slot_size": OBJECT_SIZE},
        "allocator": {"period": "1s"},
        "providers": providers,
    }
    (folder / "node.yaml").write_text(yaml.safe_dump(settings))
    return folder / "node.yaml"


def zipf_load(balancer: Balancer, requests: int, seed: int) -> LoadGenerator:
    """About `requests` over HTTPS, flat out. The same seed gives the same requests."""
    workload = Workload.model_validate(
        {
            "slot_size": OBJECT_SIZE,
            "rate": requests,
            "duration": 1,
            "seed": seed,
            "providers": PROVIDERS,
        }
    )
    target = Target(f"https://127.0.0.1:{balancer.https_port}", [balancer.ca])
    return LoadGenerator(MadeUp(Traffic(workload)), target, connections=8, flat_out=True)


async def _measure(haproxy: str, nodes: int, slots: int, requests: int, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        async with running_cluster(haproxy, Path(folder), nodes=nodes, slots=slots) as cluster:
            for phase in (2 * seed, 2 * seed + 1):  # to warm up, then to measure
                load = zipf_load(cluster.balancer, requests, phase)
                await load.run()
                summary = load.summary()
                if summary["errors"] or summary["wrong_bodies"]:
                    raise click.ClickException(f"some requests failed: {summary}")
    click.echo(
        f"{nodes} x {slots:,} slots: hit ratio {summary['hit_ratio']:.2%} "
        f"over {summary['requests']:,} requests"
    )
    return float(summary["hit_ratio"])


@click.command(context_settings={"show_default": True})
@click.option("--slots", type=click.IntRange(10), default=1000, help="K.")
@click.option("--requests", type=click.IntRange(100), default=60_000, help="In each phase.")
@click.option("--seed", type=click.IntRange(0), default=1)
def main(slots: int, requests: int, seed: int) -> None:
    """Send the same Zipf requests to one node of 3K slots and to three nodes of K."""
    if not (haproxy := shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")):
        raise click.ClickException("needs haproxy on PATH")
    one = uvloop.run(_measure(haproxy, 1, 3 * slots, requests, seed))
    three = uvloop.run(_measure(haproxy, 3, slots, requests, seed))
    click.echo(f"three nodes against one: {100 * (three - one):+.2f} points")


if __name__ == "__main__":
    main()
