"""An origin connection is used again only if it is clean, and is cut when nobody wants more."""

import asyncio
import os
import socket

import pytest

from opencache.origin import connection
from tests.support.client import Cut
from tests.support.clock import until
from tests.support.origin import FRESH

PRIVATE = {"Cache-Control": "private"}
FORGED = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged"
UNASKED = {
    "408": b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n",
    "200": FORGED,
    "part of a body": FORGED[:-3],
    "part of a head": b"HTTP/1.1 200 OK\r\nX-Swallows: ",
    "a byte": b"\0",
}
WHOLE = {
    "length": b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\npage",
    "chunks": b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npage\r\n0\r\n\r\n",
}
MIB = 2**20


async def each_gets_their_own(node, origin):
    origin.answer = lambda asked: asked.respond(asked.headers["x-user"], PRIVATE)
    for user in ("ann", "bob", "eve"):
        assert (await node.get("/me", {"X-User": user})).body == user.encode()


@pytest.mark.one_worker("each worker has its own pool")
async def test_a_clean_connection_is_used_again(node, origin, either_scheme):
    await each_gets_their_own(node, origin)
    assert len({asked.writer for asked in origin.requests}) == 1


@pytest.mark.parametrize("stray", UNASKED.values(), ids=UNASKED)
async def test_any_byte_on_an_idle_connection_ends_it(node, origin, either_scheme, stray):
    origin.always()
    await node.get()
    origin.requests[0].send(stray)
    await until(origin.requests[0].hung_up.is_set, seconds=2)  # sooner than for being idle
    await each_gets_their_own(node, origin)


@pytest.mark.one_worker("each worker has its own pool")
async def test_a_408_that_crosses_a_request_answers_nobody(node, origin):
    origin.always()
    await node.get()
    origin.answer = None
    client = await node.ask("/me")
    (crossed := await origin.next()).send(UNASKED["408"])
    crossed.respond(b"late", PRIVATE)
    origin.always(b"anew", PRIVATE)
    assert (await client.response()).body == b"anew"
    await each_gets_their_own(node, origin)


@pytest.mark.parametrize("surplus", UNASKED.values(), ids=UNASKED)
@pytest.mark.parametrize("whole", WHOLE.values(), ids=WHOLE)
async def test_surplus_ends_the_connection_and_spares_the_response(
    node, origin, either_scheme, whole, surplus
):
    origin.answer = lambda asked: asked.send(whole + surplus)
    assert (await node.get()).body == b"page"
    await each_gets_their_own(node, origin)
    assert origin.requests[1].writer is not origin.requests[0].writer


async def test_a_request_with_a_body_shares_no_connection(node, origin):
    origin.always()
    await node.get("/before")
    await node.get(method="POST", body=b"GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n")
    await node.get("/after")
    before, posted, after = (asked.writer for asked in origin.requests)
    assert posted not in (before, after)


async def test_a_retry_is_on_a_new_connection(node, origin, either_scheme):
    clients = [await node.ask(f"/{number}") for number in range(3)]
    forgotten = [await origin.next() for _ in clients]
    for asked in forgotten:
        asked.respond()
    await asyncio.gather(*(client.response() for client in clients))
    old = {asked.writer for asked in forgotten}
    origin.answer = lambda asked: asked.reset() if asked.writer in old else asked.respond()
    assert (await node.get()).status == 200
    assert len(origin.requests) == 5


@pytest.mark.https_origin
async def test_without_close_notify_a_body_of_no_stated_length_is_not_whole(node, origin):
    client = await node.ask()
    (asked := await origin.next()).head(FRESH)
    asked.send(b"half")
    await client.head()
    await client.read(4)
    asked.writer.transport.abort()
    with pytest.raises(Cut):
        await client.rest()
    origin.answer = lambda asked: (asked.head(FRESH), asked.send(b"whole"), asked.close())
    assert (await node.get()).body == b"whole"
    hit = await node.get()
    assert (hit.outcome, hit.body) == ("hit", b"whole")


async def next_deaf(origin):
    """As nginx does, it heeds no close_notify while it sends."""
    asked = await origin.next()
    asked.writer.transport.pause_reading()
    return asked


async def send_a_film(asked, headers):
    """How much the node let it send."""
    asked.head(headers | {"Content-Length": 300 * MIB})
    sent = 0
    while sent < 300 * MIB and not (asked.hung_up.is_set() or asked.writer.is_closing()):
        asked.send(bytes(MIB // 4))
        sent += MIB // 4
        await asyncio.sleep(0)
        await asyncio.gather(asked.writer.drain(), return_exceptions=True)
    return sent


@pytest.mark.parametrize("headers", [FRESH, PRIVATE], ids=["public", "private"])
@pytest.mark.parametrize("method", ["GET", "OPTIONS"], ids=["filled", "relayed"])
async def test_leaving_stops_the_download(node, origin, either_scheme, method, headers):
    client = await node.ask(method=method)
    sending = asyncio.create_task(send_a_film(await next_deaf(origin), headers))
    await client.head()
    await client.read(MIB)
    client.close()
    sent = await sending
    assert MIB <= node.totals().origin.body_bytes <= sent < 32 * MIB


async def test_leaving_before_the_head_stops_the_download(node, origin, either_scheme):
    client = await node.ask()
    asked = await next_deaf(origin)
    client.close()
    await node.quiet()
    assert await send_a_film(asked, FRESH) < 32 * MIB


async def test_a_reset_right_behind_bytes_is_noticed(start):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        node = await start(provider={"origin": f"http://127.0.0.1:{listener.getsockname()[1]}"})
        client, loop = await node.ask(), asyncio.get_running_loop()
        accepted, _ = await loop.sock_accept(listener)
    await loop.sock_recv(accepted, 1)
    # With no turn of the loop between them, the node finds the bytes and the reset at once.
    accepted.send(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart")
    os.close(accepted.detach())  # the request is unread, so this is a reset
    with pytest.raises(Cut):
        await asyncio.wait_for(client.response(), 5)


@pytest.mark.https_origin
async def test_the_end_of_a_tls_body_is_not_lost_when_it_fills_the_buffer(
    start, origin, monkeypatch
):
    monkeypatch.setattr(connection, "READ_BUFFER", 1000)
    node = await start(provider={"read_timeout": "5s"})
    origin.answer = lambda asked: (asked.head(FRESH), asked.send(bytes(2000)), asked.close())
    assert (await node.get()).body == bytes(2000)
