"""The three caches, each on the server's core with the same certificate and capacity."""

import json
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from opencache.lab.stage.processes import running_node
from tools.benchmark.processes import daemon, free_port, on_server_core
from tools.benchmark.rig import MIB, Rig, host_of

PROXY_CACHE = """
proxy_cache_path {store} levels=1:2 keys_zone=all:128m max_size={capacity} use_temp_path=off
                 inactive=1d;
upstream origin {{ server 127.0.0.1:{origin}; keepalive 128; keepalive_requests 100000000; }}
server {{
    listen 127.0.0.1:{http} backlog=4096;
    listen 127.0.0.1:{https} ssl http2 backlog=4096;
    ssl_certificate {certificate}; ssl_certificate_key {key}; ssl_protocols TLSv1.2 TLSv1.3;
    location / {{
        proxy_pass {scheme}://origin; proxy_http_version 1.1;
        proxy_set_header Connection ""; proxy_set_header Host $host;
        proxy_cache all; proxy_cache_key $scheme$host$request_uri; proxy_cache_lock on;
        proxy_buffer_size 16k; proxy_buffers 16 64k; output_buffers 2 256k;
    }}
}}
"""


@dataclass
class Contender:
    name: str
    pids: list[int]
    urls: dict[str, str]

    def port(self, kind: str) -> int:
        return int(self.urls[kind].rpartition(":")[2])


@dataclass(frozen=True)
class Layout:
    capacity: int
    on_disk: bool = False
    # OpenCache's. With none, every hit from disk reads and decrypts a file.
    hot_set: int = 0
    has_secure_origin: bool = False
    workers: int = 1


def write_settings(
    rig: Rig, capacity: int, providers: int = 4, each: dict[str, Any] | None = None, **more: Any
) -> Path:
    tls = {"certificate": str(rig.certificate), "key": str(rig.key)}
    listed = [
        {"name": f"p{n}", "hosts": host_of(n, providers), "tls": tls}
        | {"origin": f"http://127.0.0.1:{rig.origin_port}"}
        | (each or {}).get(f"p{n}", {})
        for n in range(providers)
    ]
    settings = {
        "listen": dict.fromkeys(("http", "https", "admin", "control"), "127.0.0.1:0"),
        "allocator": {"period": "1s"},
        **more,
        "storage": {"slots": capacity // MIB, **more.get("storage", {})},
        "providers": listed,
    }
    (path := rig.folder / "opencache.yaml").write_text(json.dumps(settings))
    return path


@asynccontextmanager
async def node(config: Path, program: str = "") -> AsyncIterator[Contender]:
    """`program` is Python that runs the command, in place of this checkout's."""
    launcher = ["-c", program] if program else ["-m", "opencache"]
    async with AsyncExitStack() as stack:
        with on_server_core():
            child = await stack.enter_async_context(running_node(config, launcher))
        urls = {kind: child.url(kind) for kind in child.addresses}
        yield Contender("OpenCache", [child.process.pid], urls)
        if faults := [line for line in child.output if '"fault"' in line]:
            raise RuntimeError(f"the node logged {faults[0]}")


@asynccontextmanager
async def opencache(rig: Rig, layout: Layout, program: str = "") -> AsyncIterator[Contender]:
    with tempfile.TemporaryDirectory(dir=rig.folder) as store:
        storage = {"path": store, "memory": layout.hot_set} if layout.on_disk else {}
        each = {f"p{n}": rig.secure_origin for n in range(4) if layout.has_secure_origin}
        several: dict[str, Any] = {"workers": layout.workers} if layout.workers > 1 else {}
        config = write_settings(rig, layout.capacity, each=each, storage=storage, **several)
        async with node(config, program) as running:
            yield running


@asynccontextmanager
async def nginx(rig: Rig, layout: Layout) -> AsyncIterator[Contender]:
    ports = {"http": free_port(), "https": free_port()}
    async with AsyncExitStack() as stack:
        # nginx has no store in memory but a folder in memory.
        place = rig.folder if layout.on_disk else "/dev/shm"
        store = stack.enter_context(tempfile.TemporaryDirectory(dir=place))
        servers = PROXY_CACHE.format(
            store=store,
            capacity=layout.capacity,
            scheme="https" if layout.has_secure_origin else "http",
            origin=rig.secure_port if layout.has_secure_origin else rig.origin_port,
            certificate=rig.certificate,
            key=rig.key,
            **ports,
        )
        with on_server_core():
            started = daemon(ports["http"], "nginx", *rig.nginx_arguments("cache", servers))
            pid = await stack.enter_async_context(started)
        yield Contender("nginx", [pid], _urls(ports))


@asynccontextmanager
async def varnish(rig: Rig, layout: Layout) -> AsyncIterator[Contender]:
    ports, inner = {"http": free_port(), "https": free_port()}, free_port()
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=rig.folder)))
        (both := folder / "both.pem").write_text(rig.key.read_text() + rig.certificate.read_text())
        store = (
            f"file,{folder}/store,{layout.capacity}"
            if layout.on_disk
            else f"malloc,{layout.capacity}"
        )
        cache = [
            *("-F", "-j", "none", "-T", "none", "-n", folder, "-s", store),
            *("-a", f"127.0.0.1:{ports['http']}", "-a", f"127.0.0.1:{inner},PROXY"),
            *("-b", f"127.0.0.1:{rig.origin_port}", "-p", "thread_pools=1"),
            *("-p", "thread_pool_min=200", "-p", "nuke_limit=10000"),
        ]
        tls = [
            *(f"--frontend=[127.0.0.1]:{ports['https']}", f"--backend=[127.0.0.1]:{inner}"),
            *("--workers=1", "--write-proxy-v2", "--ocsp-dir=", "--quiet"),
            *(("--user=nobody",) if os.geteuid() == 0 else ()),
        ]
        with on_server_core():
            pids = [
                await stack.enter_async_context(daemon(inner, "varnishd", *cache)),
                await stack.enter_async_context(daemon(ports["https"], "hitch", *tls, both)),
            ]
        yield Contender("Varnish", pids, _urls(ports))


def _urls(ports: dict[str, int]) -> dict[str, str]:
    return {scheme: f"{scheme}://127.0.0.1:{port}" for scheme, port in ports.items()}
