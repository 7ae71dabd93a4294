"""The node freezes long-lived objects, so a reference cycle among them would never be freed."""

import gc
from contextlib import suppress

import pytest
from aiohttp.client_proto import ResponseHandler

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import certificate_for
from tests.support.origin import File, content

FILM = File(content(5000))
ANSWERS = {
    "small": lambda asked: asked.respond(),
    "sliced": FILM,
    "private": lambda asked: asked.respond(headers={}),
    "closed": lambda asked: asked.close(),
    "silent": lambda asked: None,
    "malformed": lambda asked: asked.send(b"nonsense\r\n\r\n"),
    "cut short": lambda asked: (asked.start_chunks(), asked.chunk(bytes(3000)), asked.close()),
    "stalled": lambda asked: (asked.start_chunks(), asked.chunk(bytes(3000))),
}


def left_for_the_collector():
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    kinds = {type(each) for each in gc.garbage}
    gc.garbage.clear()
    return {kind.__name__ for kind in kinds if kind.__module__.startswith("opencache")}


@pytest.mark.parametrize("answer", ANSWERS)
async def test_requests_leave_no_cycles(start, origin, tmp_path, answer):
    films = {"tls": certificate_for(tmp_path, "films.example"), "read_timeout": "0.1s"}
    node = await start(provider=films, storage={"slice_size": 1024})
    origin.answer = ANSWERS[answer]
    gc.collect()
    gc.disable()
    try:
        for ask in ({}, {"sni": "films.example"}, {"method": "POST", "body": b"x"}, {"host": "/"}):
            with suppress(Cut):
                await node.get(**ask)
        for raw in (b"nonsense\r\n\r\n", b"GET / HTTP/1.1\r\n\r\n"):
            (await node.connect()).send(raw)
        origin.answer = None
        for method in ("GET", "POST"):
            await node.ask("/abandoned", method=method)
            await origin.next()
        node.hang_up()
        await until(lambda: not node.node.status().connections)
        await node.quiet()
        assert left_for_the_collector() == set()
    finally:
        gc.enable()


async def test_a_fetch_cancelled_as_its_head_arrives_leaves_no_body_behind(
    node, origin, monkeypatch
):
    protocols, feed = [], ResponseHandler.data_received

    def cancel_on_arrival(protocol, data):
        node.fetches()[0]._task.cancel()
        feed(protocol, data)
        protocols.append(protocol)

    monkeypatch.setattr(ResponseHandler, "data_received", cancel_on_arrival)
    origin.answer = lambda asked: asked.head({"Content-Length": 9})
    assert (await node.get()).status == 502
    assert len(protocols[0]._buffer) == 0
