"""Delivery under the operator's own host, and its advertisement."""

import pytest

from tests.support.node import certificate_for
from tests.support.origin import FRESH

EDGE = {"host": "edge.example", "sni": "edge.example"}


@pytest.fixture
async def node(start, tmp_path):
    films = {"tls": certificate_for(tmp_path, "films.example"), "set_cookie": "store"}
    return await start(
        providers={"films": films, "news": {"fallback": "https://cdn.news.example"}},
        redirection={"host": "edge.example", "tls": certificate_for(tmp_path, "edge.example")},
        control={"footprints": [{"type": "asn", "values": "AS64500"}]},
    )


async def test_it_shares_entries_with_direct_delivery(node, origin):
    origin.answer = lambda asked: asked.respond(asked.headers["host"] + asked.target)
    assert (await node.get("/oc/films.example/v/1?q", **EDGE)).body == b"films.example/v/1?q"
    assert (await node.get("/v/1?q", sni="films.example")).outcome == "hit"
    assert (await node.get("/oc/news.example/v/1?q", **EDGE)).body == b"news.example/v/1?q"


@pytest.mark.parametrize("lifetime", [FRESH, {"Cache-Control": "no-store"}])
async def test_providers_cannot_reach_each_other_through_the_browser(node, origin, lifetime):
    origin.always(headers={**lifetime, "Set-Cookie": "a=1", "Service-Worker-Allowed": "/"})
    for method in ("GET", "GET", "POST"):
        answer = await node.get("/oc/films.example/a", {"Cookie": "b=2"}, method=method, **EDGE)
        assert not {"set-cookie", "service-worker-allowed"} & set(answer.headers)
        assert answer.headers["content-security-policy"] == "sandbox"
    assert not any("cookie" in asked.headers for asked in origin.requests)


async def test_a_rooted_location_stays_under_the_provider(node, origin):
    origin.always(headers={"Location": "/moved"}, status=302)
    answer = await node.get("/oc/films.example/a", **EDGE)
    assert answer.headers["location"] == "/oc/films.example/moved"


@pytest.mark.parametrize(
    ("target", "ask", "status"),
    [
        ("/oc/unknown.example/a", EDGE, 404),
        ("/oc/edge.example/oc/films.example/a", EDGE, 404),
        ("/films.example/a", EDGE, 404),
        ("/oc/films.example/../news.example/a", EDGE, 400),
        ("/oc/news.example/a", {**EDGE, "sni": "films.example"}, 421),
        ("/a", {**EDGE, "host": "films.example"}, 421),
    ],
)
async def test_refusals(node, origin, target, ask, status):
    assert ((await node.get(target, **ask)).status, origin.requests) == (status, [])


async def test_the_fallback_takes_the_client_when_the_node_cannot_serve(node, origin):
    await origin.stop()
    answer = await node.get("/oc/news.example/v/1?q", **EDGE)
    assert (answer.status, answer.headers["location"]) == (302, "https://cdn.news.example/v/1?q")
    assert (await node.get("/oc/films.example/v/1", **EDGE)).status == 502


async def test_a_redirected_url_can_be_purged(node, origin):
    origin.always()
    await node.get("/oc/films.example/a", **EDGE)
    await node.trigger("purge", "https://edge.example/oc/films.example/a")
    assert node.totals().used_bytes == 0
    await node.get("/oc/films.example/a", **EDGE)
    await node.trigger("purge", patterns=["https://edge.example/oc/films.example/*"])
    assert (await node.get("/oc/films.example/a", **EDGE)).outcome != "hit"


async def test_the_advertisement_and_the_providers_own_totals(node, origin):
    answer = await node.api("/OC/FCI/advertisement")
    listed = answer.json()["capabilities"]
    values = {each["capability-type"]: each["capability-value"] for each in listed}
    assert answer.headers["content-type"] == "application/cdni"
    assert listed[0]["footprints"] == [{"footprint-type": "asn", "footprint-value": ["as64500"]}]
    assert values["FCI.DeliveryProtocol"] == {"delivery-protocols": ["http/1.1", "https/1.1"]}
    assert values["FCI.RedirectionMode"] == {"redirection-modes": ["DNS-I", "HTTP-I"]}
    assert values["FCI.CapacityLimits"]["limits"][0]["maximum-hard"] == 1024 * 2**20
    target = {"host": "edge.example", "scheme": "https", "path-prefix": "/oc/"}
    assert values["FCI.RedirectTarget"] == {
        "redirecting-hosts": ["films.example"],
        "http-target": {**target, "include-redirecting-host": True},
    }
    origin.always()
    await node.get(), await node.get(), await node.get(host="news.example")
    totals = (await node.api("/api/totals")).json()
    assert [totals[key] for key in ("name", "slots", "hits", "misses")] == ["films", 512, 1, 1]


async def advertised(node):
    listed = (await node.api("/OC/FCI/advertisement")).json()["capabilities"]
    return {each["capability-type"]: each for each in listed}


async def test_footprints_of_both_address_families_are_a_union(start):
    written = [("ipv4cidr", "192.0.2.0/24"), ("countrycode", "fr"), ("ipv6cidr", "2001:db8::/32")]
    footprints = [{"type": kind, "values": value} for kind, value in written]
    four, country, six = ({"footprint-type": k, "footprint-value": [v]} for k, v in written)
    told = await advertised(await start(control={"footprints": footprints}))
    union = {"footprint-type": "footprintunion", "footprint-value": [four, six]}
    assert told["FCI.DeliveryProtocol"]["footprints"] == [union, country]


async def test_a_node_behind_an_http_proxy_advertises_https(start):
    told = await advertised(await start(trusted_proxies="192.0.2.1"))
    assert "https/1.1" in told["FCI.DeliveryProtocol"]["capability-value"]["delivery-protocols"]


@pytest.mark.parametrize(
    ("films", "lend", "slots"), [({}, True, 100), ({}, False, 1), ({"max_slots": 40}, True, 40)]
)
async def test_the_hard_limit_is_what_a_provider_could_have(start, films, lend, slots):
    providers = {"films": films, "news": {"min_slots": 99}}
    told = await advertised(await start(providers=providers, storage={"slots": 100, "lend": lend}))
    [limit] = told["FCI.CapacityLimits"]["capability-value"]["limits"]
    assert limit["maximum-hard"] == slots * 2**20
