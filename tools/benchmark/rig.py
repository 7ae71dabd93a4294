"""What every part shares: a certificate, the objects, and nginx as their origin."""

import asyncio
import os
import resource
import ssl
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp

from opencache.lab.stage.bodies import Body
from opencache.lab.stage.certificates import write_certificate
from tools.benchmark.processes import CLIENT_CORE, daemon, free_port

KIB, MIB = 2**10, 2**20
OBJECTS = 1000
NGINX = """
daemon off; user {user}; worker_processes 1; worker_rlimit_nofile 30000;
pid {name}.pid; error_log {name}.log;
events {{ worker_connections 20000; }}
http {{
    access_log off; sendfile on; open_file_cache max=10000;
    keepalive_requests 100000000;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
    uwsgi_temp_path t; scgi_temp_path t;
    {servers}
}}
"""
ORIGIN = """
log_format sent $bytes_sent;
server {{
    listen 127.0.0.1:{port} backlog=4096; root objects; expires 1d;
    listen 127.0.0.1:{secure_port} ssl backlog=4096;
    ssl_certificate {certificate}; ssl_certificate_key {key}; ssl_protocols TLSv1.2 TLSv1.3;
    location = /film.mp4 {{ access_log film.log sent; }}
    location = /requests {{ stub_status; }}
}}
"""
OTHER_PROGRAM = "import sys; sys.path.insert(0, {path!r}); from opencache.cli import main; main()"


class Rig:
    """The origin has /SIZE/N for N below OBJECTS, under any host and any query."""

    def __init__(
        self, folder: Path, seconds: int, rounds: int, only: str, other: Path | None = None
    ) -> None:
        self.folder, self.seconds, self.rounds, self.only = folder, seconds, rounds, only
        # Python that runs another checkout's command on this interpreter.
        self.other_program = OTHER_PROGRAM.format(path=str(other.resolve())) if other else ""
        self.certificate, self.key = write_certificate(
            ["*.bench.example", "localhost", "127.0.0.1"], folder / "c"
        )
        self.tls = ssl.create_default_context(cafile=self.certificate)
        self.origin_port, self.secure_port = free_port(), free_port()
        self.secure_origin = {
            "origin": f"https://127.0.0.1:{self.secure_port}",
            "origin_ca": str(self.certificate),
        }
        self._stack = AsyncExitStack()
        self._asked_for_count = 0
        self._counting = asyncio.Lock()

    async def __aenter__(self) -> "Rig":
        os.sched_setaffinity(0, {CLIENT_CORE})
        hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
        servers = ORIGIN.format(
            port=self.origin_port,
            secure_port=self.secure_port,
            certificate=self.certificate,
            key=self.key,
        )
        arguments = self.nginx_arguments("origin", servers)
        await self._stack.enter_async_context(daemon(self.origin_port, "nginx", *arguments))
        connector = aiohttp.TCPConnector(ssl=self.tls)
        self.client = await self._stack.enter_async_context(
            aiohttp.ClientSession(connector=connector, raise_for_status=True)
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def nginx_arguments(self, name: str, servers: str) -> list[object]:
        user = self.folder.owner()
        (self.folder / f"{name}.conf").write_text(
            NGINX.format(name=name, user=user, servers=servers)
        )
        return ["-p", self.folder, "-c", f"{name}.conf", "-e", f"{name}.log"]

    def make_objects(self, size: int) -> None:
        if not (folder := self.folder / "objects" / str(size)).exists():
            folder.mkdir(parents=True)
            for number in range(OBJECTS):
                (folder / str(number)).write_bytes(body_of(size, number))
            os.sync()

    async def origin_requests(self) -> int:
        url = f"http://127.0.0.1:{self.origin_port}/requests"
        async with self._counting, self.client.get(url) as response:
            self._asked_for_count += 1
            return int((await response.text()).splitlines()[2].split()[2]) - self._asked_for_count


def body_of(size: int, number: int) -> bytes:
    return Body(str(number), size).read(0, size)


def host_of(number: int, providers: int = 4) -> str:
    return f"p{number % providers}.bench.example"
