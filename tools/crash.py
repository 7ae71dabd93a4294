"""Kills a node under load again and again, checking every byte: python -m tools.crash"""

import asyncio
import json
import os
import random
import signal
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import aiohttp
import click
import uvloop
from aiohttp import web

from opencache.lab.stage.bodies import Body
from opencache.lab.stage.processes import Child, running_node

CAPACITY = 8 * 2**20
OBJECTS = 200
CLIENTS = 8
REPLACEMENT_SECONDS = 60
SIZES = (100, 5000, 70_000, 300_000)


class Trial:
    """Objects change at the origin and are then purged, so an old version is a wrong one."""

    def __init__(self, folder: Path, seed: int, workers: int = 1) -> None:
        self.counts: Counter[str] = Counter()
        self.fullest = 0
        self._folder = folder
        self._workers = workers
        self._chance = random.Random(seed)
        self._versions = [0] * OBJECTS
        # Every version before these has been purged, and the node has said so.
        self._oldest_allowed = [0] * OBJECTS

    async def run(self, kills: int) -> None:
        origin = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=0.1)
        await origin.setup()
        try:
            await web.TCPSite(origin, "127.0.0.1", 0).start()
            config = self._write_settings(origin.addresses[0][1])
            for _ in range(kills):
                async with running_node(config) as node:
                    self.counts["leftovers"] += len(list(self._folder.glob("store/?/*.tmp")))
                    await self._load_and_kill(node)
                self.counts["faults"] += sum('"fault"' in line for line in node.output)
                held = (path.stat().st_blocks * 512 for path in self._folder.glob("store/?/*"))
                self.fullest = max(self.fullest, sum(held))
        finally:
            await origin.cleanup()

    @property
    def passed(self) -> bool:
        bad = sum(self.counts[kind] for kind in ("wrong", "failed", "faults", "leftovers"))
        return not bad and self.fullest <= CAPACITY and self.counts["hits"] > 0

    def _write_settings(self, origin_port: int) -> Path:
        (self._folder / "token").write_text("token")
        storage = {"slots": CAPACITY // 2**16, "slot_size": 2**16, "slice_size": 2**16}
        provider = {"name": "p", "hosts": "127.0.0.1", "origin": f"http://127.0.0.1:{origin_port}"}
        settings = {
            "listen": {"http": "127.0.0.1:0", "control": "127.0.0.1:0", "admin": "127.0.0.1:0"},
            "workers": self._workers,
            "storage": storage | {"path": "store", "memory": "256KiB", "eviction": "adaptive"},
            "providers": [provider | {"token_file": "token"}],
        }
        (config := self._folder / "node.yaml").write_text(json.dumps(settings))
        return config

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        number = int(request.path[1:])
        version, body = self._versions[number], _body(number, self._versions[number])
        headers = {"Cache-Control": "max-age=86400", "ETag": f'"{version}"'}
        if "Range" not in request.headers or request.headers.get("If-Range") not in (
            *(None, headers["ETag"]),
        ):
            return web.Response(body=body.read(0, body.size), headers=headers)
        first, end, _ = request.http_range.indices(body.size)
        headers["Content-Range"] = f"bytes {first}-{end - 1}/{body.size}"
        return web.Response(status=206, body=body.read(first, end - first), headers=headers)

    async def _load_and_kill(self, node: Child) -> None:
        answers_left, time_to_kill = self._chance.randrange(20, 600), asyncio.Event()

        async def browse(session: aiohttp.ClientSession) -> None:
            nonlocal answers_left
            while node.process.returncode is None:
                act = self._change if self._chance.random() < 0.05 else self._read
                with suppress(aiohttp.ClientError):
                    await act(session, node, self._chance.randrange(OBJECTS))
                if (answers_left := answers_left - 1) <= 0:
                    time_to_kill.set()

        async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as clients:
            for _ in range(CLIENTS):
                clients.create_task(browse(session))
            await time_to_kill.wait()
            if self._workers > 1:
                await self._kill_a_worker(session, node)
                answers_left = self._chance.randrange(20, 600)
                time_to_kill.clear()
                await time_to_kill.wait()
            node.process.kill()
            await node.process.wait()

    async def _kill_a_worker(self, session: aiohttp.ClientSession, node: Child) -> None:
        async with session.get(node.url("admin") + "/api/status") as response:
            workers = (await response.json())["workers"]
        os.kill(self._chance.choice(workers)["pid"], signal.SIGKILL)
        async with asyncio.timeout(REPLACEMENT_SECONDS):
            while not any("has been replaced" in line for line in node.output):
                await asyncio.sleep(0.05)
        self.counts["workers killed"] += 1

    async def _read(self, session: aiohttp.ClientSession, node: Child, number: int) -> None:
        oldest = self._oldest_allowed[number]
        first = self._chance.choice([0, self._chance.randrange(SIZES[number % len(SIZES)])])
        headers = {"Range": f"bytes={first}-"} if first else {}
        async with session.get(f"{node.url('http')}/{number}", headers=headers) as response:
            if response.status not in (200, 206):
                self.counts["failed"] += 1
                return
            version = int(response.headers["ETag"].strip('"'))
            body, position = _body(number, version), first
            self.counts["wrong"] += version < oldest
            async for piece in response.content.iter_any():
                self.counts["wrong"] += piece != body.read(position, len(piece))
                position += len(piece)
            self.counts["wrong"] += position != body.size
            self.counts["answers"] += 1
            self.counts["hits"] += "; hit" in response.headers["Cache-Status"]

    async def _change(self, session: aiohttp.ClientSession, node: Child, number: int) -> None:
        version = self._versions[number] = self._versions[number] + 1
        url = f"http://127.0.0.1/{number}"
        key, target = self._chance.choice([("urls", url), ("patterns", {"pattern": url})])
        trigger = {"type": self._chance.choice(["purge", "invalidate"]), f"content.{key}": [target]}
        headers = {
            "Authorization": "Bearer token",
            "Content-Type": "application/cdni; ptype=ci-trigger-command",
        }
        command = {"trigger": trigger, "cdn-path": ["AS0:crash"]}
        triggers = node.url("control") + "/OC/CMI/triggers"
        async with session.post(triggers, json=command, headers=headers) as created:
            if (await created.json(content_type=None))["status"] in ("complete", "processed"):
                self._oldest_allowed[number] = max(self._oldest_allowed[number], version)
                self.counts["purges"] += 1


def _body(number: int, version: int) -> Body:
    return Body(f"{number} {version}", SIZES[number % len(SIZES)])


@click.command(context_settings={"show_default": True})
@click.option("--kills", type=click.IntRange(1), default=100)
@click.option("--seed", type=int, default=1)
@click.option(
    "--workers", type=click.IntRange(1), default=1, help="With several, one is killed too."
)
def main(kills: int, seed: int, workers: int) -> None:
    """Exits 1 on a wrong byte, a purged version, a leftover file or a store over its budget."""
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), seed, workers)
        uvloop.run(trial.run(kills))
    counts = ", ".join(f"{count:,} {kind}" for kind, count in trial.counts.items())
    click.echo(f"{kills} kills: {counts}; at most {trial.fullest:,} of {CAPACITY:,} bytes on disk")
    sys.exit(not trial.passed)


if __name__ == "__main__":
    main()
