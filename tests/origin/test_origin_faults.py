"""Origins that are down, slow, broken or behind TLS."""

import socket
import ssl

import pytest

from opencache.origin import names, pool
from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import AUTHORITY
from tests.support.origin import ScriptedOrigin, content


async def test_an_unreachable_origin_gives_502(node, origin):
    await origin.stop()
    assert (await node.get()).status == 502
    assert (node.totals().misses, node.totals().origin.errors) == (1, 1)


async def test_a_silent_origin_gives_504(start):
    node = await start(provider={"read_timeout": "50ms"})
    assert (await node.get()).status == 504


async def test_an_origin_that_falls_silent_in_a_body_ends_in_an_abort(start, origin):
    node = await start(provider={"read_timeout": "0.5s"})
    origin.answer = lambda asked: (asked.start_chunks(), asked.chunk(b"some"))
    client = await node.ask()
    assert (await client.head()).status == 200
    with pytest.raises(Cut):
        await client.rest()


async def test_a_bad_chunk_size_ends_in_an_abort(node, origin):
    client = await node.ask()
    (asked := await origin.next()).start_chunks()
    await client.head()
    asked.send(b"not a size\r\n")
    with pytest.raises(Cut):
        await client.rest()


async def test_one_stalled_origin_starves_no_other(start, origin):
    healthy = await ScriptedOrigin().start()
    healthy.always(b"news")
    stalled = {"origin_connections": 2, "origin_queue": 2}
    node = await start(providers={"films": stalled, "news": {"origin": healthy.url}})
    for number in range(4):
        await node.ask(f"/{number}")
    await node.readers(4)
    assert (await node.get("/one-too-many")).status == 503
    assert (await node.get(host="news.example")).body == b"news"
    assert (len(origin.requests), node.totals().refusals, node.totals().misses) == (2, 1, 0)
    await healthy.stop()


@pytest.mark.parametrize(
    ("method", "body", "status", "attempts"),
    [("GET", None, 200, 2), ("POST", b"pay", 502, 1), ("PUT", b"data", 502, 1)],
)
async def test_keep_alive_race(node, origin, method, body, status, attempts):
    origin.always()
    await node.get("/warm")
    origin.answer = lambda asked: asked.close() if len(origin.requests) == 2 else asked.respond()
    assert (await node.get(method=method, body=body)).status == status
    assert len(origin.requests) - 1 == attempts


async def test_idle_connections_are_closed_by_us_first(start, origin, monkeypatch):
    monkeypatch.setattr(pool, "IDLE_SECONDS", 0.01)
    node = await start()
    origin.always()
    await node.get()
    await until(origin.requests[0].hung_up.is_set)
    assert (await node.get("/b")).status == 200


async def test_a_changed_address_is_picked_up(start, origin, clock, monkeypatch):
    moved = await ScriptedOrigin().start(host="127.0.0.2", port=origin.port)
    origin.always(b"old")
    moved.always(b"new")
    address, resolve = ["127.0.0.1"], socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: resolve(address[0], *a, **k))
    node = await start(provider={"origin": f"http://origin.test:{origin.port}"})
    assert (await node.get()).body == b"old"
    address[0] = "127.0.0.2"
    await origin.stop()
    await clock.advance(names.DNS_SECONDS)
    assert (await node.get("/b")).body == b"new"
    await moved.stop()


@pytest.mark.parametrize(
    "raw",
    [
        b"not HTTP\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\x01b\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: " + b"a" * 70_000 + b"\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n",
    ],
    ids=lambda raw: str(raw[:50]),
)
async def test_a_malformed_response_gives_502(node, origin, raw):
    origin.answer = lambda asked: asked.send(raw)
    assert (await node.get()).status == 502


async def test_interim_responses_and_long_fields_are_survived(node, origin):
    def answer(asked):
        asked.send(b"HTTP/1.1 103 Early Hints\r\nLink: </s.css>\r\n\r\n")
        asked.respond(b"page", {"X-Long": "a" * 20_000})

    origin.answer = answer
    page = await node.get()
    assert (page.body, len(page.headers["x-long"])) == (b"page", 20_000)


@pytest.mark.parametrize("length_stated", [True, False])
async def test_a_body_is_whole_when_the_origin_closes_during_back_pressure(
    node, origin, length_stated
):
    body = content(12_000_000)
    client = await node.ask()
    asked = await origin.next()
    asked.head({"Content-Length": len(body)} if length_stated else {})
    asked.send(body)
    asked.close()
    await client.head()
    assert (await client.rest()).body == body


@pytest.mark.parametrize(
    ("certified", "trusted", "status"),
    [("127.0.0.1", True, 200), ("127.0.0.1", False, 502), ("other.example", True, 502)],
)
async def test_https_origins_are_verified(start, tmp_path, certified, trusted, status):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    AUTHORITY.issue_cert(certified).configure_cert(context)
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    secure = await ScriptedOrigin().start(context)
    secure.always()
    node = await start(provider={"origin": secure.url, "origin_ca": "ca.pem" if trusted else None})
    assert (await node.get()).status == status
    await secure.stop()
