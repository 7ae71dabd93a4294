"""Framing, limits and deadlines on client connections."""

import asyncio
import random
import socket
from contextlib import suppress
from unittest import mock

import pytest

from tests.support.client import Cut, request_bytes
from tests.support.clock import until
from tests.support.node import certificate_for, hello_for
from tests.support.origin import content

GET = b"GET /a HTTP/1.1\r\nHost: films.example\r\n"
POST = b"POST /a HTTP/1.1\r\nHost: films.example\r\n"
STREAM = b"".join(
    [
        request_bytes("/one"),
        request_bytes("/two", method="POST", body=b"GET /smuggled HTTP/1.1\r\n\r\n"),
        POST + b"Transfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n0\r\nTrailer: 1\r\n\r\n",
        POST + b"Connection: Upgrade\r\nUpgrade: h2c\r\nContent-Length: 4\r\n\r\nbody",
        request_bytes("/one", {"Range": "bytes=1-2"}),
        GET + b"Bad Name: x\r\n\r\n",
    ]
)


def echo(asked):
    asked.respond(asked.target.encode() + asked.body)


@pytest.mark.parametrize(
    ("raw", "status"),
    [
        (b"GET /a HTTP/1.1\r\n\r\n", 400),
        (GET + b"Host: films.example\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 400),
        (POST + b"Content-Length: +1\r\n\r\na", 400),
        (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", 400),
        (POST.replace(b"1.1", b"1.0") + b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (GET + b"X: folded\r\n line\r\n\r\n", 400),
        (GET + b"X : y\r\n\r\n", 400),
        (b"GET /a HTTP/1.1\nHost: films.example\n\n", 400),
        (b"\x16\x03\x01\x02\x00\x01", 400),
        (GET.replace(b"1.1", b"2.0") + b"\r\n", 505),
        (GET + b"Expect: miracles\r\n\r\n", 417),
        (GET.replace(b"/a", b"/" + b"a" * 16_384) + b"\r\n", 414),
        (GET + b"X: " + b"a" * 66_000 + b"\r\n\r\n", 431),
        (GET + b"X: " + b"a" * 600_000, 431),
        (GET + b"X: y\r\n" * 200 + b"\r\n", 431),
    ],
    ids=lambda value: str(value)[-40:],
)
async def test_bad_requests_get_a_status_and_then_a_close(node, origin, raw, status):
    client = (await node.connect()).send(raw)
    assert (await client.response()).status == status
    assert await client.is_closed()
    assert not any(asked.is_complete for asked in origin.requests)


async def test_requests_just_within_the_limits_are_served(node, origin):
    origin.always()
    fields = [("X-Long", "a" * 40_000), *((f"X-{n}", "y") for n in range(198))]
    assert (await node.get("/" + "a" * 16_383, fields)).status == 200


@pytest.mark.parametrize("seed", range(15))
async def test_any_split_into_packets_gives_the_same_answers(node, origin, seed):
    origin.answer = echo
    cuts = random.Random(seed).sample(range(1, len(STREAM)), [0, 3, 40, len(STREAM) - 1][seed % 4])
    client = await node.connect()
    for first, end in zip([0, *sorted(cuts)], [*sorted(cuts), len(STREAM)], strict=True):
        client.send(STREAM[first:end])
        for _ in range(3):
            await asyncio.sleep(0)
    answers = [await client.response() for _ in range(6)]
    assert [answer.status for answer in answers] == [200, 200, 200, 200, 206, 400]
    assert [answer.body for answer in answers[:5]] == [
        *(b"/one", b"/twoGET /smuggled HTTP/1.1\r\n\r\n", b"/aabc", b"/abody", b"on")
    ]


async def test_a_pipelined_hit_waits_for_the_miss_before_it(node, origin):
    origin.answer = echo
    await node.get("/warm")
    client = (await node.connect()).send(request_bytes("/cold") + request_bytes("/warm"))
    assert [(await client.response()).body for _ in range(2)] == [b"/cold", b"/warm"]


async def test_too_many_pipelined_requests(start, origin):
    node = await start(limits={"pipelined": 2})
    origin.always()
    client = (await node.connect()).send(request_bytes() * 9)
    assert [(await client.response()).status for _ in range(4)] == [200, 200, 200, 429]


async def test_http_1_0_with_and_without_keep_alive(node, origin):
    origin.answer = lambda asked: (asked.start_chunks(), asked.chunk(b"old"), asked.chunk(b""))
    old = GET.replace(b"1.1", b"1.0")
    client = (await node.connect()).send(old + b"\r\n")
    answer = await client.response()
    assert (answer.body, "transfer-encoding" in answer.headers) == (b"old", False)
    client = await node.connect()
    for _ in range(2):
        answer = await client.send(old + b"Connection: keep-alive\r\n\r\n").response()
        assert (answer.body, answer.headers["connection"]) == (b"old", "keep-alive")


async def test_expect_100_continue_is_answered_here(node, origin):
    origin.answer = echo
    client = (await node.connect()).send(
        POST + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    )
    assert await client.reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    assert (await client.send(b"hi").response()).body == b"/ahi"
    assert "expect" not in origin.requests[0].headers


async def test_a_client_that_half_closes_gets_its_answer(node, origin):
    origin.always()
    client = await node.ask()
    client.writer.write_eof()
    assert (await client.response()).body == b"hello"


async def test_past_the_connection_limit_comes_503(start, origin):
    node = await start(limits={"connections": 2})
    origin.always()
    held = [await node.ask(), await node.ask()]
    assert [(await client.response()).status for client in held] == [200, 200]
    assert (await node.get()).status == 503
    held[0].close()
    await until(lambda: node.node.status().connections == 1)
    assert (await node.get()).status == 200


async def pass_time(clock, seconds):
    await clock.advance(0.5)
    await clock.advance(seconds)


async def test_a_head_that_drips_gets_408(node, clock):
    client = (await node.connect()).send(GET)
    await until(lambda: any(each._parser.in_head for each in node.connections()))
    for _ in range(3):
        await pass_time(clock, 4)
        client.send(b"X: y\r\n")
    assert (await client.response()).status == 408


async def test_an_idle_connection_is_closed_only_at_its_deadline(node, origin, clock):
    origin.always()
    client = await node.ask()
    await client.response()
    await pass_time(clock, 59)
    assert (await client.ask().response()).status == 200
    await pass_time(clock, 60)
    assert await client.is_closed()


async def test_a_client_that_stops_reading_is_dropped(node, origin, clock):
    origin.always(bytes(64 * 2**20), {})
    client = await node.ask()
    await client.head()
    while node.node.status().connections:
        await pass_time(clock, 60)
    with pytest.raises(Cut):
        await client.rest()


async def test_a_client_that_stops_sending_its_body_is_dropped(node, origin, clock):
    client = (await node.connect()).send(POST + b"Content-Length: 9\r\n\r\nhalf")
    await until(lambda: origin.requests)
    await pass_time(clock, 60)
    assert await client.is_closed()
    await until(origin.requests[0].hung_up.is_set)


@pytest.mark.parametrize("hello", [b"", b"\x16\x03\x01\x02\x00\x01"])
async def test_a_handshake_that_stalls_is_dropped(start, tmp_path, hello):
    tls = certificate_for(tmp_path, "films.example")
    node = await start(provider={"tls": tls}, limits={"handshake_timeout": "50ms"})
    assert await (await node.connect("https")).send(hello).is_closed()


async def test_a_client_hello_in_pieces_finds_its_certificate(start, origin, tmp_path):
    names = ("news", "films")
    node = await start(
        providers={name: {"tls": certificate_for(tmp_path, f"{name}.example")} for name in names}
    )
    origin.always(body := content(3_000_000))

    async def pipe(reader, writer, piece):
        with suppress(ConnectionError):
            while data := await reader.read(piece):
                writer.write(data)
                await asyncio.sleep(0)
        writer.close()

    async def drip(reader, writer):
        upstream = await asyncio.open_connection(*address)
        await asyncio.gather(pipe(reader, upstream[1], 7), pipe(upstream[0], writer, 1 << 16))

    address = node.addresses["https"][0].host, node.addresses["https"][0].port
    async with await asyncio.start_server(drip, "127.0.0.1", family=socket.AF_INET) as relay:
        node.addresses["https"] = [type(node.addresses["http"][0])(*relay.sockets[0].getsockname())]
        assert (await node.get(sni="films.example")).body == body


async def test_a_hello_survives_a_kernel_that_wakes_its_reader_early(start, tmp_path):
    node = await start(provider={"tls": certificate_for(tmp_path, "films.example")})
    client, hello = await node.connect("https"), hello_for("films.example")
    # With the mark ignored, the reader is woken for bytes that it has seen.
    set_option, marks = socket.socket.setsockopt, []

    def ignore_marks(opened, level, option, value):
        if option == socket.SO_RCVLOWAT:
            return marks.append(value)
        return set_option(opened, level, option, value)

    with mock.patch.object(socket.socket, "setsockopt", ignore_marks):
        for end in range(50, len(hello), 200):
            client.send(hello[max(0, end - 200) : end])
            await until(lambda end=end: end + 1 in marks, seconds=5)
        assert await client.send(hello[end:]).reader.read(1) == b"\x16"


async def test_a_slow_and_steady_reader_is_not_dropped(node, origin, clock):
    origin.always(body := content(30_000_000))
    address, loop = node.addresses["http"][0], asyncio.get_running_loop()
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32_768)
        client.setblocking(False)
        await loop.sock_connect(client, (address.host, address.port))
        await loop.sock_sendall(client, request_bytes(headers={"Connection": "close"}))
        received = bytearray()
        for taken in range(1, 9):
            while len(received) < taken * 100_000:
                received += await loop.sock_recv(client, 16_384)
            await pass_time(clock, 25)
        while piece := await loop.sock_recv(client, 2**20):
            received += piece
    assert received.endswith(body)


async def test_pipelined_requests_with_many_fields_count_as_several(start, origin):
    node = await start(limits={"pipelined": 8})
    heavy = request_bytes(headers={f"X-{number}": "1" for number in range(150)})
    origin.always()
    client = (await node.connect()).send(heavy * 4)
    assert [(await client.response()).status for _ in range(4)] == [200, 200, 200, 429]
