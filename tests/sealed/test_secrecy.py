"""What the operator's process can read, with each node in a process of its own."""

import os
import re
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.clock import until
from tests.support.node import hello_for
from tests.support.process import events, serving
from tests.support.sealed import LASTING, free_address, sealed_at, tenant_settings

MARKER = "wJ8marker3Qz"
NOBODY = 65534
# The program may lie where that user cannot read, so the change waits until all of it is loaded.
AS_NOBODY = f"""
import os, sys
from opencache.cli import main
from opencache.node.crew import Crew

async def start_as_nobody(crew, start=Crew.start):
    import concurrent.futures.thread
    os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
    assert not os.access(os.path.dirname(sys.argv[-1]) + "/films", os.X_OK)
    await start(crew)

Crew.start = start_as_nobody
main()
"""


def holds_marker(pid):
    with Path(f"/proc/{pid}/mem").open("rb", buffering=0) as memory:
        maps = Path(f"/proc/{pid}/maps").read_text()
        for start, end in re.findall(r"^(\w+)-(\w+) rw", maps, re.MULTILINE):
            with suppress(OSError):
                size = int(end, 16) - int(start, 16)
                if MARKER.encode() in os.pread(memory.fileno(), size, int(start, 16)):
                    return True
    return False


async def hit_counted_by(operator):
    while not (await operator.admin()).json()["providers"][0]["hits"]:
        pass


async def test_nothing_of_a_tenants_content_reaches_the_operator(folder, origin, transport):
    door = f"unix:{folder}/films.sock" if transport == "unix" else free_address()
    origin.always(MARKER * 1000, LASTING | {"X-Note": MARKER})
    settings = {"providers": {"films": sealed_at(door)}, "allocator": {"period": 0.2}}
    async with serving(folder, origin, **settings) as (child, operator):
        own = tenant_settings(folder / "films", "films", door, operator.addresses["control"][0])
        async with serving(folder / "films", origin, **own) as (tenant, _):
            client = await operator.connect("https", sni="films.example")
            for method, body in [("POST", MARKER.encode()), ("GET", None), ("GET", None)]:
                client.ask(f"/{MARKER}", {"X-Note": MARKER}, method=method, body=body)
                assert MARKER.encode() in (await client.response()).body
            await hit_counted_by(operator)
            replies = [await operator.admin(path) for path in ("/api/status", "/metrics")]
            replies += [await operator.admin("/api/history"), await operator.api("/api/totals")]
            assert not any(MARKER.encode() in reply.body for reply in replies)
            assert MARKER not in "".join(child.output)
            assert holds_marker(tenant.process.pid)
            assert not holds_marker(child.process.pid)


async def test_the_operator_needs_no_right_to_the_tenants_files(folder, origin):
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("only root can change its user")
    folder.chmod(0o755)
    (folder / "films").mkdir(0o700)
    origin.always(headers=LASTING)
    door = f"unix:{folder}/films.sock"
    settings = {"providers": {"films": sealed_at(door)}, "allocator": {"period": 0.2}, "workers": 1}
    async with serving(folder, origin, ["-c", AS_NOBODY], **settings) as (child, operator):
        assert f"Uid:\t{NOBODY}" in Path(f"/proc/{child.process.pid}/status").read_text()
        own = tenant_settings(folder / "films", "films", door, operator.addresses["control"][0])
        own |= {"storage": own["storage"] | {"path": "store"}, "workers": 2}
        async with serving(folder / "films", origin, **own):
            outcomes = [(await operator.get(sni="films.example")).outcome for _ in range(2)]
            assert outcomes == ["fwd=uri-miss; stored", "hit"]
            await hit_counted_by(operator)
            child.process.send_signal(signal.SIGHUP)
            await until(lambda: "reloaded" in events(child))


async def test_a_tenant_that_was_stopped_or_killed_comes_back(folder, origin):
    door = f"unix:{folder}/films.sock"
    origin.always()
    async with serving(folder, origin, providers={"films": sealed_at(door)}) as (child, operator):
        own = tenant_settings(folder / "films", "films", door, operator.addresses["control"][0])
        async with serving(folder / "films", origin, **own | {"workers": 1}) as (tenant, _):
            tenant.process.send_signal(signal.SIGSTOP)
            client = (await operator.connect("https")).send(hello_for("films.example"))
            assert await client.is_closed()
            await until(lambda: "no answer after 2 s" in "".join(child.output))
            tenant.process.send_signal(signal.SIGCONT)
            assert (await operator.get(sni="films.example")).status == 200
            tenant.process.kill()
        async with serving(folder / "films", origin, **own):
            assert (await operator.get(sni="films.example")).status == 200
