"""What a node's process holds, during and after what clients and origins do to it."""

import asyncio
import gc
import socket
from contextlib import asynccontextmanager

from tests.support.node import certificate_for, hello_for
from tests.support.origin import FRESH, File, content
from tests.support.process import serving
from tools.modelcheck import probe

MIB = 2**20
WITH_A_NEW_CYCLE = f"""
import runpy
from opencache.edge.http1.responder import Http1Responder as Responder

def with_a_cycle(self, *arguments, begin=Responder.__init__):
    begin(self, *arguments)
    self.cycle = [[self] for _ in range(5000)]

Responder.__init__ = with_a_cycle
runpy.run_path({probe.__file__!r}, run_name="__main__")
"""


@asynccontextmanager
async def measured(folder, origin, launcher=(probe.__file__,), **settings):
    """A caller, and a barrier on the node's growth since its first request."""
    tls = certificate_for(folder, "films.example")
    async with serving(folder, origin, launcher, provider={"tls": tls}, **settings) as running:
        child, caller = running
        await caller.get("/first", sni="films.example")
        before = await probe.memory_of(child)

        async def growth_falls_below(limit):
            async with asyncio.timeout(10):
                while await probe.memory_of(child) - before >= limit:
                    await asyncio.sleep(0.05)
            return True

        yield caller, growth_falls_below


async def outlive_a_collection():
    """The collector's timer is in another process, and tells nobody."""
    await asyncio.sleep(1.1)


async def test_abandoned_handshakes_keep_no_memory(tmp_path, origin):
    origin.always()
    async with measured(tmp_path, origin) as (caller, growth_falls_below):
        for _ in range(500):
            await (await caller.connect("https")).send(hello_for("films.example")).reader.read(1)
        await outlive_a_collection()
        caller.hang_up()
        assert await growth_falls_below(MIB)


async def test_tls_clients_that_never_say_goodbye_keep_no_memory(tmp_path, origin):
    origin.always()
    async with measured(tmp_path, origin) as (caller, growth_falls_below):
        for _ in range(50):
            client = await caller.connect("https", sni="films.example")
            client.writer.transport.pause_reading()
            client.ask("/first", {"Connection": "close"})
        assert await growth_falls_below(MIB)


async def test_a_cycle_that_somebody_adds_is_collected(tmp_path, origin):
    origin.always()
    async with measured(tmp_path, origin, ["-c", WITH_A_NEW_CYCLE]) as (caller, growth_falls_below):
        for _ in range(50):
            await (await caller.ask()).response()
        await outlive_a_collection()
        caller.hang_up()
        assert await growth_falls_below(MIB)


async def test_long_fields_stay_in_no_table_of_parsed_values(tmp_path, origin):
    def answer(asked):
        directives = ",".join(f"{asked.target[1:]}-{number}" for number in range(5000))
        asked.respond(b"", {"Cache-Control": f"no-store,{directives}"})

    origin.answer = answer
    async with measured(tmp_path, origin) as (caller, growth_falls_below):
        for number in range(30):
            assert (await caller.get(f"/{number}")).status == 200
        assert await growth_falls_below(MIB)


async def test_stalled_readers_of_disk_hits_hold_no_more_than_the_limit(tmp_path, origin):
    origin.answer = File(content(4 * MIB))
    storage = {"path": "store", "memory": "1MiB"}
    async with measured(tmp_path, origin, storage=storage) as (caller, growth_falls_below):
        await caller.get()
        for _ in range(200):
            client = await caller.connect()
            narrow = client.writer.get_extra_info("socket")
            narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            assert (await client.ask().head()).outcome == "hit"
        assert await growth_falls_below(64 * MIB + 200 * MIB // 4)


async def test_the_collector_visits_nothing_for_a_stored_entry(node, origin):
    async def tracked_after(numbers):
        for number in numbers:
            await client.ask(f"/{number}").response()
        origin.requests.clear()
        gc.collect()
        return len(gc.get_objects())

    origin.always(headers=FRESH | {"Vary": "X-User"})
    client = await node.connect()
    before = await tracked_after(range(50))
    assert await tracked_after(range(50, 550)) - before < 250
    assert node.totals().entries == 550
