"""Runs config/haproxy.cfg on loopback. Only its addresses, paths and user are changed."""

import asyncio
import contextlib
import re
import socket
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from opencache.lab.stage.certificates import self_signed

SHIPPED = Path(__file__).parent.parent / "config" / "haproxy.cfg"
START_TIMEOUT = 20.0


@dataclass(frozen=True)
class Balancer:
    http_port: int
    https_port: int
    ca: Path
    log: Path


@contextlib.asynccontextmanager
async def running_haproxy(
    program: str, folder: Path, hosts: Sequence[str], nodes: Sequence[tuple[int, int]]
) -> AsyncIterator[Balancer]:
    """`nodes` holds the client port and the admin port of up to three nodes."""
    ca = _write_certificates(folder, hosts)
    config, log = folder / "haproxy.cfg", folder / "haproxy.log"
    with (
        socket.create_server(("127.0.0.1", 0), backlog=1024) as http,
        socket.create_server(("127.0.0.1", 0), backlog=1024) as https,
        log.open("wb") as output,
    ):
        config.write_text(_local_config(folder, http.fileno(), https.fileno(), nodes))
        process = await asyncio.create_subprocess_exec(
            *(program, "-db", "-f", config),
            pass_fds=(http.fileno(), https.fileno()),
            cwd=folder,
            stdout=output,
            stderr=output,
        )
        balancer = Balancer(http.getsockname()[1], https.getsockname()[1], ca, log)
    try:
        async with asyncio.timeout(START_TIMEOUT):
            while not (folder / "admin.sock").exists():
                if process.returncode is not None:
                    raise RuntimeError(f"HAProxy did not start:\n{log.read_text()}")
                await asyncio.sleep(0.02)
        yield balancer
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def _write_certificates(folder: Path, hosts: Sequence[str]) -> Path:
    (folder / "certs").mkdir()
    with (folder / "ca.pem").open("wb") as ca:
        for host in hosts:
            certificate, key = self_signed([host])
            (folder / "certs" / f"{host}.pem").write_bytes(certificate + key)
            ca.write(certificate)
    return folder / "ca.pem"


def _local_config(folder: Path, http: int, https: int, nodes: Sequence[tuple[int, int]]) -> str:
    changes = {
        r" *user haproxy\n *group haproxy\n": "",
        r"maxconn \d+": "maxconn 400",  # within any account's limit on open files
        r"/run/haproxy/admin.sock": "unix@admin.sock",
        r"/etc/haproxy/certs/": f"'{folder / 'certs'}'",
        r":::80 v4v6": f"fd@{http}",
        r":::443 v4v6": f"fd@{https}",
    }
    for number in (1, 2, 3):
        line = rf"(server node{number} 127.0.0.1):\d+ (id \d+) port \d+"
        ports = nodes[number - 1 : number]
        changes[line] = r"\1:{} \2 port {}".format(*ports[0]) if ports else ""
    text = SHIPPED.read_text()
    for pattern, replacement in changes.items():
        text, found = re.subn(pattern, replacement, text)
        if found != 1:
            raise RuntimeError(f"{SHIPPED} has {found} matches of {pattern!r}, not 1")
    return text
