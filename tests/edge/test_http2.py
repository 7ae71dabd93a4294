"""HTTP/2 to clients: streams, flow control and draining. `--http2` runs the proxy's tests on it."""

import asyncio

import pytest

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.http2 import request_fields
from tests.support.node import certificate_for, trusting
from tests.support.origin import FRESH, File, content
from tools.http2 import Ended

MIB = 2**20
NO_ERROR, INTERNAL_ERROR, CANCEL = 0, 2, 8


async def protocol_of(node, kind="https"):
    client = await node.connect(kind, sni="films.example", tls=trusting("h2", "http/1.1"))
    return client.writer.get_extra_info("ssl_object").selected_alpn_protocol()


async def test_it_is_offered_to_clients_unless_it_is_turned_off(start, tmp_path):
    tls = certificate_for(tmp_path, "films.example")
    settings = {"provider": {"tls": tls}, "control": {"tls": tls}}
    node = await start(**settings)
    assert (await protocol_of(node), await protocol_of(node, "control")) == ("h2", "http/1.1")
    await node.reload(**settings, http2=False)
    assert await protocol_of(node) == "http/1.1"


async def test_a_hit_is_answered_with_no_task(connected, origin, monkeypatch):
    node, client = await connected()
    origin.always()
    await client.ask().response()
    monkeypatch.setattr("opencache.proxy.handler.Exchange", None)
    monkeypatch.setattr("opencache.proxy.handler.Proxy._serve_in_turn", None)
    for worker in node.workers:
        worker.providers[0].turns.length = 10
    answers = [await client.ask().response() for _ in range(3)]
    assert [(each.outcome, each.body) for each in answers] == [("hit", b"hello")] * 3
    assert origin.requests[0].headers["via"] == "2 opencache"


async def test_a_response_does_not_wait_for_an_earlier_one(connected, origin):
    _, client = await connected()
    slow = client.request(request_fields("/slow"))
    asked = await origin.next()
    origin.always(b"quick")
    assert (await client.ask("/quick").response()).body == b"quick"
    asked.respond(b"slow")
    await slow.head()
    assert await slow.piece() == b"slow"


@pytest.mark.parametrize("is_stored", [False, True])
async def test_a_stalled_stream_holds_up_no_other_and_pins_little(connected, origin, is_stored):
    node, client = await connected(window=1000)
    origin.answer = File(film := content(16 * MIB), headers=FRESH if is_stored else {})
    if is_stored:
        await node.get("/film", sni="films.example")
    stalled = client.request(request_fields("/film"))
    await stalled.head()
    origin.always(b"small")
    assert (await client.ask("/small").response()).body == b"small"
    (connection,) = [each for each in node.connections() if hasattr(each, "session")]
    assert 0 < connection.session.queued(stalled.number) <= MIB
    assert node.totals().limits["unsent"].used <= MIB
    client.engine.increment_flow_control_window(len(film), stalled.number)
    client.flush()
    assert await whole_body_of(stalled) == film


async def whole_body_of(stream):
    pieces = []
    while piece := await stream.piece():
        pieces.append(piece)
    return b"".join(pieces)


async def test_a_reset_stops_the_fetch_and_nothing_else(connected, origin):
    _, client = await connected()
    left = client.request(request_fields("/left"))
    asked = await origin.next()
    left.reset()
    await asked.hung_up.wait()
    origin.always()
    assert (await client.ask().response()).status == 200


async def test_a_request_that_comes_with_its_reset_costs_the_origin_nothing(connected, origin):
    _, client = await connected()
    origin.always()
    client.engine.send_headers(1, request_fields("/reset"), end_stream=True)
    client.engine.reset_stream(1)
    await client.ask("/kept").response()
    assert [asked.target for asked in origin.requests] == ["/kept"]


async def test_a_body_that_breaks_resets_its_own_stream(connected, origin):
    _, client = await connected()
    broken = client.request(request_fields("/broken"))
    (asked := await origin.next()).start_chunks()
    asked.chunk(b"part")
    await broken.head()
    assert await broken.piece() == b"part"
    asked.reset()
    with pytest.raises(Ended) as ended:
        await broken.piece()
    origin.always()
    assert (ended.value.code, (await client.ask().response()).status) == (INTERNAL_ERROR, 200)


async def test_interim_responses_always_pass(connected, origin):
    _, client = await connected()
    client.ask(method="PUT", headers={"Expect": "100-continue"}, body=b"x")
    (asked := await origin.next()).head({"Link": "</style.css>; rel=preload"}, 103)
    asked.respond()
    assert ((await client.response()).status, client.interim) == (200, [100, 103])


async def test_an_upload_of_unstated_length_reaches_the_origin_without_trailers(connected, origin):
    _, client = await connected()
    origin.answer = lambda asked: asked.respond(asked.body)
    stream = client.request(request_fields(method="POST"), is_whole=False)
    stream.send(b"GET /smuggled HTTP/1.1\r\n\r\n", is_last=False)
    client.engine.send_headers(stream.number, [("x-trailer", "1")], end_stream=True)
    client.flush()
    await stream.head()
    assert await whole_body_of(stream) == b"GET /smuggled HTTP/1.1\r\n\r\n"
    assert [asked.headers["transfer-encoding"] for asked in origin.requests] == ["chunked"]


async def test_a_get_that_ends_with_an_empty_frame_is_cached(connected, origin):
    _, client = await connected()
    origin.always()
    (stream := client.request(request_fields(), is_whole=False)).send(b"")
    await stream.head()
    assert (await client.ask().response()).outcome == "hit"


async def test_an_upload_that_nobody_reads_holds_up_no_other(connected, origin):
    node, client = await connected(provider={"origin_connections": 1})
    client.request(request_fields("/first"))
    first = await origin.next()
    stuck = client.request(request_fields(method="POST"), is_whole=False)
    stuck.send(bytes(2 * MIB))
    await until(lambda: node.totals().limits["origin_queue"].used)
    await client.ask(method="OPTIONS", headers={"Max-Forwards": 0}).response()
    assert len(stuck.unsent) == 2 * MIB - 256 * 1024
    assert client.engine.outbound_flow_control_window > MIB
    origin.answer = lambda asked: asked.respond(str(len(asked.body)))
    first.respond()
    await stuck.head()
    assert await stuck.piece() == b"%d" % (2 * MIB)


async def test_refused_uploads_are_stopped_and_give_their_room_back(connected, origin):
    _, client = await connected(limits={"streams": 1})
    for _ in range(8):
        refused = client.request(request_fields(method="PUT", host="x.test"), is_whole=False)
        refused.send(bytes(MIB))
        assert (await refused.head())[0] == (b":status", b"421")
        await whole_body_of(refused)
        assert (await refused.events.get()).code == NO_ERROR
    origin.answer = lambda asked: asked.respond(asked.body)
    assert (await client.ask(method="PUT", body=bytes(MIB)).response()).body == bytes(MIB)


async def test_split_cookies_reach_the_origin_as_one_field(connected, origin):
    _, client = await connected()
    origin.always()
    await client.ask(headers=[("cookie", "a=1"), ("x", "y"), ("cookie", "b=2")]).response()
    assert origin.requests[0].headers["cookie"] == "a=1; b=2"


async def test_another_providers_host_on_a_reused_connection_is_misdirected(connected, origin):
    _, client = await connected("news")
    origin.always()
    hosts = ["films.example", "news.example", "films.example"]
    assert [(await client.ask(host=host).response()).status for host in hosts] == [200, 421, 200]


async def test_a_websocket_is_left_to_http_1(connected):
    _, client = await connected()
    await client.ask(method="OPTIONS", headers={"Max-Forwards": 0}).response()
    assert not client.engine.remote_settings.enable_connect_protocol


async def test_draining_finishes_what_is_open_and_says_what_was_not_taken(connected, origin):
    node, client = await connected()
    client.ask()
    asked = await origin.next()
    stopping = asyncio.create_task(node.node.stop())
    await until(lambda: len(client.goaways) == 2)
    assert client.goaways == [(NO_ERROR, 2**31 - 1), (NO_ERROR, 1)]
    client.ask("/late")
    asked.respond()
    assert (await client.response()).body == b"hello"
    with pytest.raises(Cut):
        await client.response()
    await stopping
    node.is_running = False
    assert len(origin.requests) == 1


async def advance_until(clock, condition, step):
    """Gives the time that it took."""
    began = clock.now
    while not condition():
        await clock.advance(step)
        await asyncio.sleep(0.002)
    return clock.now - began


@pytest.mark.parametrize(("requests", "patience"), [(0, 10), (1, 60)])
async def test_an_idle_connection_is_closed_however_it_pings(
    connected, origin, clock, requests, patience
):
    _, client = await connected()
    origin.always()
    for _ in range(requests):
        await client.ask().response()

    def is_told_to_go():
        client.engine.ping(bytes(8))
        client.flush()
        return client.goaways

    assert await advance_until(clock, is_told_to_go, 2) >= patience
    assert (client.goaways, await client.is_closed()) == ([(NO_ERROR, requests)], True)


@pytest.mark.parametrize("stalls_in", ["download", "upload"])
async def test_a_stream_that_waits_for_its_client_is_reset(connected, origin, clock, stalls_in):
    _, client = await connected(window=100)
    waits_for_the_origin = client.request(request_fields("/slow"))
    slow = await origin.next()
    origin.always(bytes(1000))
    if stalls_in == "upload":
        stream = client.request(request_fields(method="PUT"), is_whole=False)
    else:
        await (stream := client.request(request_fields())).head()
        await stream.events.get()
    assert await advance_until(clock, stream.events.qsize, 5) >= 60
    assert (await stream.events.get()).code == CANCEL
    slow.respond()
    assert (await waits_for_the_origin.head())[0] == (b":status", b"200")


async def test_a_client_that_reads_nothing_is_aborted(connected, origin, clock):
    node, client = await connected(window=2**30)
    origin.answer = File(bytes(32 * MIB))
    await client.ask().head()
    client.writer.transport.pause_reading()
    assert await advance_until(clock, lambda: not node.connections(), 5) >= 60
