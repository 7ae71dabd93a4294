"""Workers as real processes, which are signalled, stopped and killed."""

import asyncio
import os
import re
import signal
import stat
from pathlib import Path

import pytest

from opencache.errors import UserError
from opencache.lab.stage.processes import running_node
from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import url, write_settings
from tests.support.origin import FRESH, File, content
from tests.support.process import events, serving

FILM = content(3 * 2**20)
IMPATIENT = (
    "-c",
    "from opencache.ipc import channel; channel.PING_SECONDS = 0.2; channel.PATIENCE_AT_FIRST = 300"
    "\nfrom opencache.cli import main; main()",
)


async def workers_of(caller):
    return (await caller.admin()).json()["workers"]


async def one_client_each(caller):
    """By process id."""
    clients, before = {}, await workers_of(caller)
    while len(clients) < len(before):
        client = await caller.connect()
        await client.ask(method="OPTIONS", headers={"Max-Forwards": 0}).response()
        after = await workers_of(caller)
        for then, now in zip(before, after, strict=True):
            if now["connections"] > then["connections"]:
                clients.setdefault(now["pid"], client)
        before = after
    return clients


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


async def test_a_killed_worker_is_replaced_and_only_its_connections_are_lost(tmp_path, origin):
    limits = {"origin_connections": 2}
    async with serving(tmp_path, origin, workers=2, provider=limits) as (child, caller):
        (victim, leader), (_, follower) = (await one_client_each(caller)).items()
        leader.ask("/film")
        asked = await origin.next()
        asked.head(FRESH | {"ETag": '"v1"', "Content-Length": len(FILM)})
        asked.send(FILM[:1000])
        await leader.head()
        assert (await follower.ask("/film").head()).outcome.endswith("collapsed")
        await follower.read(1000)

        origin.answer = File(FILM)
        await caller.trigger("purge", patterns=[url("/banned")])
        os.kill(victim, signal.SIGKILL)
        assert (await follower.rest()).body == FILM
        with pytest.raises(Cut):
            await leader.rest()
        # Those that the kernel deals to the replacement wait for it.
        answers = await asyncio.gather(*(caller.get("/film") for _ in range(16)))
        assert {(each.outcome, each.body == FILM) for each in answers} == {("hit", True)}

        await until(lambda: "a worker has been replaced" in events(child))
        assert sorted(each["restarts"] for each in await workers_of(caller)) == [0, 1]
        metrics = (await caller.admin("/metrics")).body.decode()
        assert re.search(r'limit_used{limit="transfers",provider="films"} 0\.0', metrics)
    assert "fault" not in events(child)


async def test_a_stuck_worker_is_killed_before_a_purge_is_reported(tmp_path, origin):
    async with serving(tmp_path, origin, IMPATIENT, workers=2) as (child, caller):
        stuck = (await workers_of(caller))[0]["pid"]
        os.kill(stuck, signal.SIGSTOP)
        assert (await caller.trigger("purge", patterns=[url("/*")]))["status"] == "processed"
        await until(lambda: not is_running(stuck))
        await until(lambda: "a worker has been replaced" in events(child))
    assert any("it stopped answering" in line for line in child.output)


async def test_hits_need_no_supervisor_and_no_worker_outlives_it(tmp_path, origin):
    origin.always()
    async with serving(tmp_path, origin, workers=2, storage={"path": "store"}) as (child, caller):
        await until(lambda: "store indexed" in events(child))
        clients = await one_client_each(caller)
        await caller.get()
        child.process.send_signal(signal.SIGSTOP)
        assert [(await each.ask().response()).outcome for each in clients.values()] == ["hit"] * 2
        os.kill(min(clients), signal.SIGSTOP)
        child.process.kill()
        await until(lambda: not any(map(is_running, clients)))


async def test_a_signal_to_every_process_drains_them_all(tmp_path, origin):
    async with serving(tmp_path, origin, workers=2) as (child, caller):
        clients = await one_client_each(caller)
        for pid, client in clients.items():
            client.ask(f"/{pid}")
        waiting = [await origin.next() for _ in clients]
        for pid in (*clients, child.process.pid):
            os.kill(pid, signal.SIGTERM)
        await until(lambda: "draining" in events(child))
        for asked in waiting:
            asked.respond()
        assert [(await client.response()).body for client in clients.values()] == [b"hello"] * 2
        assert await child.process.wait() == 0
        assert not any(map(is_running, clients))
    assert events(child)[-3:] == ["ready", "draining", "stopped"]


async def test_the_processes_share_nothing_that_another_could_open(tmp_path, origin):
    origin.always()
    async with serving(tmp_path, origin, workers=2) as (child, caller):
        await caller.get()
        pids = [child.process.pid, *(each["pid"] for each in await workers_of(caller))]
        opened = [each for pid in pids for each in Path(f"/proc/{pid}/fd").iterdir()]
        files = {each: each.stat() for each in opened if each.is_file()}
        assert {each.readlink().name.partition("-")[0] for each in files} == {"memfd:opencache"}
        assert {stat.S_IMODE(status.st_mode) for status in files.values()} == {0o600}
        sockets = {str(each.stat().st_ino) for each in opened if each.is_socket()}
        listed = [line.split() for line in Path("/proc/net/unix").read_text().splitlines()]
        assert {len(row) for row in listed if row[6] in sockets} == {7}  # an eighth is a name

        taken = {"http": str(child.addresses["http"][0])}
        with pytest.raises(UserError, match="Address already in use"):
            async with running_node(write_settings(tmp_path, origin.url, workers=2, listen=taken)):
                pass
