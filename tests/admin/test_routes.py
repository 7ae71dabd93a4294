import asyncio
import base64
import threading

import pytest

from opencache.admin import app, metrics
from opencache.origin.stats import OriginStats
from tests.admin.served import provider

GUARDED = ["/", "/dashboard/main.js", "/api/status", "/api/history", "/metrics", "/unknown"]


def basic(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


async def test_status_has_the_public_shape(served, client):
    figures = {
        "slots": 70,
        "used_bytes": 5,
        "hits": 4,
        "misses": 3,
        "hit_bytes": 2,
        "miss_bytes": 1,
    }
    served.change(providers=[provider("films", **figures)])
    status = await (await client.get("/api/status")).json()
    assert (status["slots"], status["slot_size"]) == (100, 1024)
    assert status["providers"][0].items() >= {"name": "films", **figures}.items()


async def test_recent_figures_forget_what_is_older(served, client):
    for second in range(1, 101):
        errors = OriginStats(errors=min(second, 30))
        served.change(providers=[provider("films", hits=2 * second, slots=second, origin=errors)])
        await served.clock.step(1)
    status = await (await client.get("/api/status")).json()
    recent = status["providers"][0]["recent"]
    assert status["recent_seconds"] == 15
    assert (recent["hits"], recent["slots_gained"], recent["origin_errors"]) == (30, 15, 0)


async def test_history_follows_the_allocation(served, client):
    served.change(
        providers=[provider("films", slots=80, hit_bytes=600), provider("news", slots=20)]
    )
    await served.clock.step(2)
    history = await (await client.get("/api/history")).json()
    assert history["providers"] == [
        {"name": "films", "slots": [50, 80]},
        {"name": "news", "slots": [50, 20]},
    ]
    assert history["hit_bytes_per_second"] == [None, 300]


async def test_health_fails_while_draining(served, client):
    assert (await client.get("/healthz")).status == 200
    served.admin.draining = True
    assert (await client.get("/healthz")).status == 503


async def test_a_token_guards_every_route_but_health(served, client):
    served.admin.token = "sesame"
    assert [(await client.get(path)).status for path in GUARDED] == [401] * len(GUARDED)
    assert (await client.get("/")).headers["WWW-Authenticate"].startswith("Basic")
    assert (await client.get("/healthz")).status == 200


@pytest.mark.parametrize(
    ("authorization", "status"),
    [
        ("Bearer sé:same", 200),
        ("bearer  sé:same", 200),
        (basic("anyone:sé:same"), 200),
        (basic(":sé:same"), 200),
        (basic("sé:same"), 401),
        ("Bearer sé:sam", 401),
        ("Bearer", 401),
        ("Basic not base64 é", 401),
        ("Digest sé:same", 401),
    ],
)
async def test_credentials(served, client, authorization, status):
    served.admin.token = "sé:same"
    headers = {"Authorization": authorization, "Host": "admin.example"}
    assert (await client.get("/api/status", headers=headers)).status == status


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9090", 200),
        ("[::1]:9090", 200),
        ("127.0.0.1", 200),
        ("rebound.example", 403),
        ("127.0.0.1.rebound.example:9090", 403),
        ("localhost.rebound.example", 403),
    ],
)
async def test_without_a_token_a_domain_name_is_refused(client, host, status):
    assert (await client.get("/api/status", headers={"Host": host})).status == status
    assert (await client.get("/healthz", headers={"Host": host})).status == 200


@pytest.mark.parametrize(
    ("method", "target", "headers", "status"),
    [
        ("GET", "/canary", {}, 404),
        ("GET", "/canary%0A", {"Expect": "canary"}, 404),
        ("GET", "/api/history?span=canary", {}, 400),
        ("POST", "/metrics?canary", {}, 405),
        ("GET", "/", {"Host": "canary.example"}, 403),
    ],
)
async def test_refusals_do_not_quote_the_request(client, method, target, headers, status):
    response = await client.request(method, target, headers=headers)
    assert response.status == status
    assert "canary" not in f"{await response.text()} {response.headers}"


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (b"GET /canary x HTTP/1.1", b"400"),
        (b"GET / HTTP/1.1\r\nbad canary: 1", b"400"),
        (b"OPTIONS * HTTP/1.1\r\nExpect: canary", b"417"),
    ],
)
async def test_nor_do_refusals_of_what_no_route_sees(served, head, status):
    reader, writer = await asyncio.open_connection("127.0.0.1", served.url.rpartition(":")[2])
    writer.write(head + b"\r\nHost: localhost\r\nConnection: close\r\n\r\n")
    reply = await reader.read()
    writer.close()
    assert reply.split()[1] == status
    assert b"canary" not in reply


async def test_a_fault_is_a_500_and_sampling_goes_on(served, client):
    working, served.status = served.status, None
    await served.clock.step(1)
    assert (await client.get("/api/status")).status == 500
    served.status = working
    await served.clock.step(1)
    assert len((await (await client.get("/api/history")).json())["times"]) == 2


async def test_a_slow_reply_blocks_nothing_and_its_queue_is_bounded(client, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(metrics.Scrape, "render", lambda _: b"%d" % release.wait(30))
    scrapes = [asyncio.ensure_future(client.get("/metrics")) for _ in range(app.MAX_WAITING + 1)]
    try:
        assert (await next(asyncio.as_completed(scrapes))).status == 503
        assert (await client.get("/healthz")).status == 200
    finally:
        release.set()
    statuses = [response.status for response in await asyncio.gather(*scrapes)]
    assert statuses.count(200) == app.MAX_WAITING
