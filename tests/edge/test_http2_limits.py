"""What an HTTP/2 client may not do. Other clients never notice."""

from itertools import count

import pytest
from hyperframe.frame import (
    ContinuationFrame,
    DataFrame,
    HeadersFrame,
    PingFrame,
    PriorityFrame,
    RstStreamFrame,
    SettingsFrame,
    WindowUpdateFrame,
)

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.http2 import request_fields
from tests.support.origin import pairs
from tools.http2 import Ended

SMUGGLED = "\r\n\r\nGET /smuggled HTTP/1.1\r\nHost: films.example"


def changed(**changes):
    named = {f":{name}".encode(): value for name, value in changes.items()}
    fields = [(name, named.get(name, value)) for name, value in request_fields()]
    return pairs([field for field in fields if field[1] is not None])


def with_field(name, value):
    return [*request_fields(), *pairs([(name, value)])]


REFUSED = {
    "a break in a value": (with_field("x", "y" + SMUGGLED), None),
    "a break in a name": (with_field("x: y\r\nz", "y"), None),
    "a colon in a name": (with_field("x:y", "z"), None),
    "a zero in a value": (with_field("x", "y\0"), None),
    "a control in a value": (with_field("x", "y\x7fz"), None),
    "a capital in a name": (with_field("Range", "bytes=0-0"), None),
    "a break in the path": (changed(path="/a HTTP/1.1" + SMUGGLED), None),
    "a space in the path": (changed(path="/a b"), None),
    "a space in the method": (changed(method="GET /smuggled"), None),
    "a break in the authority": (changed(authority="films.example" + SMUGGLED), None),
    "a transfer coding": (with_field("transfer-encoding", "chunked"), None),
    "a connection field": (with_field("connection", "x"), None),
    "a length with no body": (with_field("content-length", "5"), None),
    "two paths": ([*request_fields(), (b":path", b"/b")], None),
    "no host": (changed(authority=None), None),
    "a URL as the path": (changed(path="https://news.example/a"), None),
    "a fragment": (changed(path="/a#b"), 400),
    "a high byte in the path": (changed(path=b"/\xff"), 400),
    "an asterisk": (changed(method="OPTIONS", path="*"), 400),
    "an unknown method": (changed(method="BREW"), 400),
    "another scheme": (changed(scheme="http"), 400),
    "a user in the authority": (changed(authority="user@films.example"), None),
    "two hosts": (with_field("host", "news.example"), 400),
    "a tunnel": (changed(method="CONNECT", scheme=None, path=None), 405),
    "a long target": (changed(path="/" + "a" * 16_384), 414),
    "an expectation": (with_field("expect", "miracles"), 417),
    "a large head": (with_field("x", "a" * 33_000) + pairs({"y": "a" * 33_000}), 431),
    "many fields": (request_fields() + pairs([(f"x-{n}", "y") for n in range(200)]), 431),
}


@pytest.mark.parametrize(("fields", "status"), REFUSED.values(), ids=REFUSED)
async def test_a_bad_request_ends_its_own_stream_and_reaches_no_origin(
    connected, origin, fields, status
):
    _, client = await connected()
    origin.always()
    stream = client.request(fields)
    if status:
        assert (await stream.head())[0] == (b":status", b"%d" % status)
    else:
        with pytest.raises(Ended, match="code 1"):
            await stream.head()
    assert (await client.ask("/good").response()).status == 200
    assert [asked.target for asked in origin.requests] == ["/good"]


async def test_requests_just_within_the_limits_are_served(connected, origin):
    _, client = await connected()
    origin.always()
    fields = [("X-Long", "a" * 40_000), *((f"X-{n}", "y") for n in range(198))]
    assert (await client.ask("/" + "a" * 16_383, fields).response()).status == 200
    with_host_alone = [*changed(authority=None), (b"host", b"films.example")]
    assert (await client.request(with_host_alone).head())[0] == (b":status", b"200")


@pytest.mark.parametrize("sent", [b"short", b"long" + SMUGGLED.encode()])
async def test_a_body_that_is_not_its_stated_length_never_arrives_whole(connected, origin, sent):
    _, client = await connected()
    stream = client.request(
        request_fields(headers={"content-length": 8}, method="PUT"), is_whole=False
    )
    await until(lambda: origin.requests)
    stream.send(sent)
    with pytest.raises(Ended):
        await stream.head()
    await origin.requests[0].hung_up.wait()
    assert [(asked.is_complete, len(asked.body) < 8) for asked in origin.requests] == [
        (False, True)
    ]


async def test_more_streams_than_the_limit_end_the_connection(connected, origin):
    node, client = await connected(limits={"streams": 2})
    await client.ask(method="OPTIONS", headers={"Max-Forwards": 0}).response()
    assert client.engine.remote_settings.max_concurrent_streams == 2
    client.ask("/1").ask("/2")
    await node.readers(2)
    client.writer.write(headers_frame(client, 7))
    assert await client.is_closed()
    await node.readers(0)


async def test_streams_count_as_a_providers_connections(connected, origin):
    node, client = await connected("news", limits={"connections": 4})
    waiting = [client.request(request_fields(f"/{number}")) for number in range(3)]
    await node.readers(3)
    refused = await client.ask("/3").response()
    assert (refused.status, b"limit of connections" in refused.body) == (503, True)
    origin.always()
    assert (await node.get(host="news.example")).status == 200
    for stream in waiting:
        stream.reset()
    assert (await client.ask().response()).status == 200
    await until(lambda: node.totals().limits["connections"].used == 1)


async def test_a_connection_past_the_limit_is_told_to_go(connected, origin):
    node, client = await connected(limits={"connections": 1})
    origin.always()
    await (await node.ask()).response()
    assert (await client.ask().response()).status == 503
    assert await client.is_closed()


def headers_frame(client, stream, fields=None, flags=("END_HEADERS", "END_STREAM")):
    block = client.engine.encoder.encode(fields or request_fields(f"/{stream}"))
    return HeadersFrame(stream, block, flags=flags).serialize()


FLOODS = {
    "pings": lambda *_: PingFrame(0, bytes(8)).serialize(),
    "settings": lambda *_: SettingsFrame(0).serialize(),
    "priorities": lambda *_: PriorityFrame(1, depends_on=0).serialize() * 30,
    "window updates": lambda *_: WindowUpdateFrame(0, 1).serialize() * 30,
    "unknown frames": lambda *_: b"\0\0\0\xee\0\0\0\0\0" * 30,
    "empty data": lambda *_: DataFrame(1).serialize() * 30,
    "resets": lambda client, n: headers_frame(client, n) + RstStreamFrame(n).serialize(),
    "resets of ours": lambda client, n: headers_frame(client, n, with_field("connection", "x")),
    "provoked resets": lambda client, n: (
        headers_frame(client, n, with_field("content-length", "1"), ["END_HEADERS"])
        + DataFrame(n, b"too long").serialize()
    ),
    "bad requests": lambda client, n: headers_frame(client, n, changed(path="/#")),
}


@pytest.mark.parametrize("flood", FLOODS.values(), ids=FLOODS)
async def test_a_flood_ends_its_connection_though_the_replies_are_read(connected, origin, flood):
    node, client = await connected()
    origin.always()
    client.request(request_fields(method="PUT"), is_whole=False)
    client.engine.receive_data = lambda frame: ()  # it knows nothing of these frames
    streams, other = count(3, 2), await node.connect()
    for _ in range(60):
        if client.reading.done():
            break
        client.writer.write(b"".join(flood(client, next(streams)) for _ in range(25)))
        assert (await other.ask().response()).status == 200
    assert await client.is_closed()
    assert next(streams) > 500


async def test_a_client_that_cancels_much_of_what_it_asks_for_is_served(connected, origin, clock):
    _, client = await connected()
    origin.always()
    for _ in range(30):
        for _ in range(40):
            client.request(request_fields()).reset()
        assert (await client.ask().response()).status == 200
        await clock.advance(1)


ENDLESS_HEADS = {
    "continuations": lambda client: (
        headers_frame(client, 1, flags=()) + ContinuationFrame(1).serialize() * 20
    ),
    "a bomb of indexed fields": lambda client: headers_frame(
        client, 1, request_fields() + [(b"x", b"a" * 3000)] * 100
    ),
    "a crowd of fields": lambda client: headers_frame(
        client, 1, request_fields() + [(b"x", b"")] * 1000
    ),
}


@pytest.mark.parametrize("head", ENDLESS_HEADS.values(), ids=ENDLESS_HEADS)
async def test_a_head_far_past_the_limits_ends_the_connection(connected, origin, head):
    _, client = await connected()
    client.writer.write(head(client))
    assert (await client.is_closed(), origin.requests) == (True, [])


async def test_what_is_not_http_2_ends_the_connection(connected):
    _, client = await connected()
    client.writer.write(b"GET /a HTTP/1.1\r\nHost: films.example\r\n\r\n")
    with pytest.raises(Cut):
        await client.ask().response()
