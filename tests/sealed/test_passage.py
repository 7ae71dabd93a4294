"""How a sealed provider's clients reach its node, and what happens when they cannot."""

import asyncio
import socket

import pytest

from tests.support.clock import until
from tests.support.node import hello_for, trusting, url
from tests.support.origin import File, content
from tests.support.sealed import LASTING, OBJECT

FILMS = {"films": {}}


@pytest.fixture
async def both(site, transport):
    await site.start_operator(FILMS, transport=transport)
    await site.start_tenant()
    return site


async def greet(site):
    """A connection that has sent its hello."""
    return (await site.operator.connect("https")).send(hello_for("films.example"))


def stuck_at(door):
    """It listens, and never accepts."""
    if door.startswith("unix:"):
        return socket.create_server(door.removeprefix("unix:"), family=socket.AF_UNIX)
    return socket.create_server(("127.0.0.1", int(door.partition(":")[2])))


async def test_sealed_and_ordinary_providers_share_a_port(both):
    for name in ("films", "news"):
        first, second = await both.get(name=name), await both.get(name=name)
        assert (first.outcome, second.outcome) == ("fwd=uri-miss; stored", "hit")
        assert second.body == OBJECT
    assert both.operator.store.budget.used == both.tenants["films"].store.budget.used


async def test_the_tenant_sees_the_clients_address_and_believes_no_header(both, origin):
    client = await both.connect(source="127.0.0.9")
    await client.ask(headers={"X-Forwarded-For": "192.0.2.1"}).response()
    assert origin.requests[0].headers["x-forwarded-for"] == "127.0.0.9"


async def test_the_address_that_a_balancer_gave_is_passed_on(site, transport, origin):
    balanced = {"trusted_proxies": "127.0.0.1", "proxy_protocol": True}
    await site.start_operator(FILMS, transport=transport, **balanced)
    await site.start_tenant()
    client = await site.operator.connect("https")
    client.send(b"PROXY TCP6 2001:db8::7 ::1 1 443\r\n")
    await client.writer.start_tls(trusting(), server_hostname="films.example")
    await client.ask().response()
    assert origin.requests[0].headers["x-forwarded-for"] == "2001:db8::7"


async def test_a_tenant_has_workers_a_disk_http2_and_purges(site, transport, origin):
    large = {"slots": 100, "slot_size": "1MiB"}
    await site.start_operator(FILMS, transport=transport, storage=large, workers=2)
    tenant = await site.start_tenant(workers=2, storage=large | {"path": "store"})
    origin.answer = film = File(content(5_000_000), headers=LASTING)
    client = await site.connect(http2=True)
    assert (await client.ask().response()).body == film.body
    await tenant.quiet()
    assert (await site.get()).outcome == "hit"
    assert (await tenant.trigger("purge", url()))["status"] == "complete"
    again = await site.get()
    assert (again.outcome.partition(";")[0], again.body) == ("fwd=uri-miss", film.body)


async def test_an_upload_arrives_whole(both, origin):
    sent = content(3_000_000)
    assert (await both.get(method="PUT", body=sent)).status == 200
    assert origin.requests[0].body == sent


async def test_a_sealed_host_is_served_in_no_other_way(site, origin):
    await site.start_operator(FILMS, redirection={"host": "edge.example"})
    await site.start_tenant()
    operator = site.operator
    assert (await operator.get()).status == 421
    assert (await operator.get(sni="news.example")).status == 421
    assert (await operator.get("/oc/films.example/a", host="edge.example")).status == 404
    assert (await operator.get(sni="films.example", host="news.example")).status == 421
    assert origin.requests == []


async def test_clients_of_a_tenant_that_is_away_are_closed_at_once(both, logs):
    await both.tenants["films"].stop()
    assert await (await greet(both)).is_closed()
    assert (await both.get(name="news")).status == 200
    assert both.operator.totals().refusals == 1
    (warning,) = (line for line in logs if "did not take a client" in line["event"])
    assert (warning["provider"], warning["cause"]) == ("films", "Connection refused")
    await both.start_tenant()
    assert (await both.get()).status == 200


async def test_a_tenant_that_does_not_trust_its_operator_says_so(site, logs):
    await site.start_operator(FILMS, transport="tcp")
    await site.start_tenant(trusted_proxies="192.0.2.1")
    await (await greet(site)).reader.read(1)
    assert any("see trusted_proxies" in line["event"] for line in logs)


async def test_a_stuck_tenant_holds_few_clients_and_none_for_long(site, transport, clock):
    operator = await site.start_operator(FILMS, transport=transport, limits={"connections": 8})
    with stuck_at(site.doors["films"]):
        waiting = [await greet(site) for _ in range(6)]
        await until(lambda: operator.totals().limits["connections"].used == 6)
        assert await (await greet(site)).is_closed()
        assert (await site.get(name="news")).status == 200
        for seconds in (0.5, 2):
            await clock.advance(seconds)
        assert [await client.is_closed() for client in waiting] == [True] * 6
        assert operator.totals().refusals == 6


async def test_a_client_ends_even_if_its_descriptor_is_never_read(site, clock):
    await site.start_operator(FILMS)
    with stuck_at(site.doors["films"]) as listener:
        client = await greet(site)
        link, _ = await asyncio.to_thread(listener.accept)
        with link:
            link.send(b"\n")
            await asyncio.to_thread(link.recv, 1, socket.MSG_PEEK)
            for seconds in (0.5, 2):
                await clock.advance(seconds)
            assert await client.is_closed()


async def test_a_client_that_was_handed_over_outlasts_the_operator(site):
    operator = await site.start_operator(FILMS)
    await site.start_tenant()
    client = await site.connect()
    await until(lambda: not operator.connections())
    await operator.stop(hang_up=False)
    assert (await client.ask().response()).body == OBJECT


@pytest.mark.parametrize("ending", ["silence", "drain"])
async def test_a_quiet_relay_ends(site, clock, ending):
    quiet = {"stream_timeout": 5 if ending == "silence" else 900}
    operator = await site.start_operator({"films": quiet}, transport="tcp")
    await site.start_tenant()
    client = await site.connect()
    await client.ask().response()
    draining = [asyncio.create_task(operator.stop(hang_up=False))] if ending == "drain" else []
    await site.tick()
    assert (await client.ask().response()).outcome == "hit"
    for seconds in (1, 5):
        await site.tick(seconds)
    assert await client.is_closed()
    await asyncio.gather(*draining)


async def test_a_relay_ends_when_its_client_stops_reading(site, origin):
    operator = await site.start_operator(FILMS, transport="tcp", limits={"stall_timeout": 5})
    await site.start_tenant()
    origin.always(bytes(40_000_000))
    await (await site.connect()).ask().head()
    (passage,) = operator.connections()
    async with asyncio.timeout(20):
        while operator.connections():
            await until(lambda: passage._stalled or not operator.connections())
            await site.tick(3)
    assert site.clock.now - operator.node.status().started < 60
