"""Origins that are down, slow, broken or behind TLS."""

import socket
import threading

import pytest

from opencache.origin import names, pool
from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import AUTHORITY, serving_as
from tests.support.origin import ScriptedOrigin, content


async def test_an_unreachable_origin_gives_502(node, origin):
    await origin.stop()
    assert (await node.get()).status == 502
    assert (node.totals().misses, node.totals().origin.errors) == (1, 1)


@pytest.mark.one_worker("each worker spares the log by itself")
async def test_a_failing_origin_is_logged_once_a_minute_with_its_cause(start, origin, clock, logs):
    plain_port = origin.url.replace("http", "https")
    node = await start(provider={"origin": plain_port})
    for seconds in (0, 30, 31):
        await clock.advance(seconds)
        assert (await node.get("/secret")).status == 502
    lines = [line for line in logs if line["event"] == "the origin failed"]
    assert [line["provider"] for line in lines] == ["films", "films"]
    assert "secret" not in str(lines) and lines[0]["cause"].startswith("the origin")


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
@pytest.mark.one_worker("each worker has its own pool")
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


async def test_silent_name_servers_delay_no_other_provider(start, origin, monkeypatch):
    resolve, asked, released = socket.getaddrinfo, [], threading.Event()

    def look_up(name, *arguments, **options):
        if name.startswith("silent"):
            asked.append(name)
            released.wait()
        return resolve("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    silent = [f"silent{number}" for number in range(40)]
    names = [*silent, "films"]
    origin.always()
    node = await start(
        providers={name: {"origin": f"http://{name}.test:{origin.port}"} for name in names}
    )
    try:
        for name in silent * 2:
            await node.ask(host=f"{name}.example")
        await node.readers(80)
        assert (await node.get()).status == 200
        await until(lambda: len(asked) == 40)
    finally:
        released.set()


async def test_an_https_origin_is_verified_by_its_name(start, tmp_path):
    secure = await ScriptedOrigin().start(serving_as("localhost"))
    secure.always()
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    node = await start(
        provider={"origin": f"https://localhost:{secure.port}", "origin_ca": "ca.pem"}
    )
    assert (await node.get()).status == 200
    await secure.stop()


@pytest.mark.parametrize(
    "raw",
    [
        b"not HTTP\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: a\x01b\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nX: " + b"a" * 70_000 + b"\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\n" + b"Cache-Control: %b\r\n" % (b"a," * 20_000) * 100 + b"\r\n",
        b"HTTP/1.1 103 Again\r\n\r\n" * 5000 + b"HTTP/1.1 204 At last\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n",
    ],
    ids=lambda raw: str(raw[:50]),
)
async def test_a_malformed_response_gives_502(node, origin, raw):
    origin.answer = lambda asked: asked.send(raw)
    assert (await node.get()).status == 502


async def test_a_long_field_is_passed_on(node, origin):
    origin.always(headers={"X-Long": "a" * 20_000})
    assert len((await node.get()).headers["x-long"]) == 20_000


async def test_space_before_a_colon_is_removed(node, origin):
    raw = b"HTTP/1.1 200 OK\r\nX-Name : a : b\r\nContent-Length\t: 2\r\n\r\nhi"
    origin.answer = lambda asked: asked.send(raw)
    page = await node.get()
    assert (page.status, page.body) == (200, b"hi") and (b"X-Name", b"a : b") in page.fields


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize(("setting", "seen"), [({}, []), ({"interim_responses": True}, [103])])
async def test_interim_responses_pass_if_wanted_and_are_not_stored(
    start, origin, method, setting, seen
):
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </s.css>\r\n\r\n"
    origin.answer = lambda asked: (asked.send(hints), asked.respond(b"page"))
    node = await start(provider=setting)
    client = await node.ask(method=method)
    assert ((await client.response()).body, client.interim) == (b"page", seen)
    await node.get()
    hit = await client.ask().response()
    assert (hit.outcome, client.interim, "link" in hit.headers) == ("hit", [], False)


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
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    secure = await ScriptedOrigin().start(serving_as(certified))
    secure.always()
    node = await start(provider={"origin": secure.url, "origin_ca": "ca.pem" if trusted else None})
    assert (await node.get()).status == status
    await secure.stop()
