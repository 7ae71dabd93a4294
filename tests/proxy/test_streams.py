"""WebSocket and event streams, with aiohttp at both ends."""

import asyncio

import aiohttp
import pytest
from aiohttp import web

from tests.admin.served import listening
from tests.support.clock import until
from tests.support.node import certificate_for, trusting
from tests.support.origin import content

UPGRADE = {"Connection": "keep-alive, Upgrade", "Upgrade": "websocket"}


@pytest.fixture
async def echoing():
    async def echo(request):
        socket = web.WebSocketResponse(protocols=["chat"], max_msg_size=0)
        await socket.prepare(request)
        async for message in socket:
            await socket.send_bytes(message.data)
        return socket

    app = web.Application()
    app.router.add_get("/chat", echo)
    async with listening(app) as url:
        yield str(url)


@pytest.fixture
async def connect():
    async with aiohttp.ClientSession(headers={"Host": "films.example"}) as session:

        def connect(node, scheme="http"):
            tls = (
                {"ssl": trusting(), "server_hostname": "films.example"} if scheme == "https" else {}
            )
            url = f"{scheme}://{node.addresses[scheme][0]}/chat"
            return session.ws_connect(url, protocols=["chat"], max_msg_size=0, **tls)

        yield connect


async def echoed(socket, message):
    await socket.send_bytes(message)
    return await socket.receive_bytes(timeout=20)


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_websocket_passes(start, echoing, connect, tmp_path, clock, scheme):
    tls = certificate_for(tmp_path, "films.example")
    node = await start(provider={"origin": echoing, "tls": tls, "force_ttl": "1h"})
    async with connect(node, scheme) as socket:
        assert (socket.protocol, await echoed(socket, b"hello")) == ("chat", b"hello")
        for _ in range(3):
            await clock.advance(100)  # past every deadline of a client's
        assert await echoed(socket, large := content(9_000_000)) == large
    assert socket.close_code == 1000
    await until(lambda: not node.node.status().connections)
    assert (node.totals().entries, node.totals().origin.errors) == (0, 0)


async def test_websockets_count_as_transfers(start, echoing, connect):
    node = await start(provider={"origin": echoing, "transfers": 2, "origin_connections": 1})
    async with connect(node), connect(node):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
            await connect(node)


async def test_a_quiet_websocket_has_a_deadline_of_its_own(start, echoing, connect):
    node = await start(provider={"origin": echoing, "stream_timeout": "50ms"})
    async with connect(node) as socket:
        assert (await socket.receive(timeout=20)).type is aiohttp.WSMsgType.CLOSED


async def test_a_websocket_drains(start, echoing, connect):
    node = await start(provider={"origin": echoing})
    async with connect(node) as socket:
        stopping = asyncio.create_task(node.stop())
        await until(lambda: node.node._admin.draining)
        assert await echoed(socket, b"still here") == b"still here"
    await asyncio.wait_for(stopping, 20)


@pytest.mark.http1("HTTP/2 has no upgrade")
async def test_an_upgrade_is_never_a_hit_and_a_refused_one_stays_http(node, origin):
    origin.always(b"page")
    await node.get()
    origin.always(b"no", {}, 403)
    client = await node.ask(headers=UPGRADE)
    assert (await client.response()).status == 403
    assert origin.requests[1].headers["upgrade"] == "websocket"
    assert (await client.ask().response()).outcome == "hit"


@pytest.mark.http1("HTTP/2 has no upgrade")
async def test_an_origin_may_switch_to_nothing_else(node, origin):
    origin.answer = lambda asked: asked.head({"Connection": "upgrade", "Upgrade": "h2c"}, 101)
    assert (await node.get(headers=UPGRADE)).status == 502


async def test_a_quiet_event_stream_outlasts_the_read_timeout(start, origin):
    node = await start(provider={"read_timeout": "0.3s"})
    stream = await node.ask("/events")
    (asked := await origin.next()).start_chunks({"Content-Type": "text/event-stream"})
    await stream.head()
    assert (await node.get("/silent")).status == 504
    asked.chunk(b"data: late\n\n")
    assert await stream.read(1) == b"data: late\n\n"
