"""What is stored, for how long, and for whom."""

import gzip

import pytest

from opencache.rules.fields import format_date
from tests.support.origin import FRESH, File

STORED = "fwd=uri-miss; stored"


async def test_a_miss_and_then_a_hit(node, origin, clock):
    origin.always(b"hello")
    first = await node.get()
    await clock.advance(7)
    second = await node.get()
    assert (first.status, first.body, first.outcome) == (200, b"hello", STORED)
    assert (second.body, second.headers["age"]) == (b"hello", "7")
    assert second.headers["cache-status"] == "OpenCache; hit; ttl=53"
    totals = node.totals()
    assert (totals.hits, totals.misses, totals.hit_bytes, totals.miss_bytes) == (1, 1, 5, 5)


@pytest.mark.parametrize(
    ("asked", "answered", "status", "detail"),
    [
        ({}, {"Cache-Control": "no-store"}, 200, "no-store"),
        ({}, {"Cache-Control": "private, max-age=60"}, 200, "private"),
        ({}, {"Cache-Control": "max-age=60; private"}, 200, "private"),
        ({}, {**FRESH, "CDN-Cache-Control": "no-store"}, 200, "no-store"),
        ({}, {**FRESH, "Set-Cookie": "id=1"}, 200, "set-cookie"),
        ({}, {**FRESH, "Vary": "*"}, 200, "vary"),
        ({}, {**FRESH, "Vary": "X-Forwarded-For"}, 200, "vary"),
        ({}, {}, 200, "no-lifetime"),
        ({}, {}, 302, "status"),
        ({}, FRESH, 429, "status"),
        ({"Authorization": "Basic eA=="}, FRESH, 200, "authorization"),
        ({"Cache-Control": "no-store"}, FRESH, 200, "request"),
        ({"If-Match": '"x"'}, FRESH, 200, "request"),
    ],
)
async def test_cache_status_says_why_nothing_was_stored(
    node, origin, asked, answered, status, detail
):
    origin.always(b"secret", answered, status)
    assert (await node.get(headers=asked)).outcome.endswith(f"; detail={detail}")
    origin.always(b"other")
    assert (await node.get()).body == b"other"


@pytest.mark.parametrize("status", [200, 204, 301, 302, 404, 410, 500])
async def test_any_status_with_a_lifetime_is_reused(node, origin, status):
    origin.always(b"", {**FRESH, "Location": "http://elsewhere.invalid/"}, status)
    answers = [await node.get(), await node.get()]
    assert [(each.status, each.outcome) for each in answers] == [(status, STORED), (status, "hit")]


@pytest.mark.parametrize("order", [1, -1])
async def test_upstream_age_counts(node, origin, clock, order):
    origin.always(headers=[("Cache-Control", "max-age=60"), ("Age", "58")][::order])
    assert (await node.get()).headers["age"] == "58"
    await clock.advance(1)
    hit = await node.get()
    assert (hit.outcome, hit.headers["age"]) == ("hit", "59")
    await clock.advance(2)
    await node.get()
    assert len(origin.requests) == 2


@pytest.mark.parametrize(
    ("headers", "settings", "lifetime"),
    [
        ({"Cache-Control": "max-age=5, s-maxage=50"}, {}, 50),
        ({"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=30"}, {}, 30),
        ({"Cache-Control": "max-age=20", "CDN-Cache-Control": "max-age=oops"}, {}, 20),
        ({"Expires": format_date(1_800_000_040)}, {}, 40),
        ({"Last-Modified": format_date(1_800_000_000 - 1000)}, {}, 100),
        ({}, {"default_ttl": "2m"}, 120),
        ({"Cache-Control": "max-age=10"}, {"default_ttl": "2m"}, 10),
    ],
)
async def test_lifetimes(start, origin, clock, headers, settings, lifetime):
    node = await start(provider=settings)
    origin.always(headers=headers)
    await node.get()
    await clock.advance(lifetime - 1)
    assert (await node.get()).outcome == "hit"
    await clock.advance(1)
    assert (await node.get()).outcome.startswith("fwd=stale")


@pytest.mark.parametrize(
    ("directive", "waited", "is_hit"),
    [
        ("no-cache", 0, False),
        ("max-age=5", 10, False),
        ("max-age=15", 10, True),
        ("min-fresh=55", 10, False),
        ("max-stale=20", 70, True),
        ("max-stale=5", 70, False),
        ("no-store", 10, True),
        ("only-if-cached", 10, True),
    ],
)
async def test_request_directives(node, origin, clock, directive, waited, is_hit):
    origin.always()
    await node.get()
    await clock.advance(waited)
    assert ((await node.get(headers={"Cache-Control": directive})).outcome == "hit") is is_hit


async def test_only_if_cached_never_reaches_the_origin(node, origin):
    assert (await node.get(headers={"Cache-Control": "only-if-cached"})).status == 504
    assert (origin.requests, node.totals().misses, node.totals().hits) == ([], 0, 0)


async def test_an_authorized_request_gets_only_what_is_marked_public(node, origin):
    origin.answer = lambda asked: asked.respond(asked.headers.get("authorization", "anonymous"))
    await node.get()
    assert (await node.get(headers={"Authorization": "ann"})).body == b"ann"
    assert (await node.get()).body == b"anonymous"
    origin.always(headers={"Cache-Control": "public, max-age=60"})
    await node.get("/b", {"Authorization": "ann"})
    assert (await node.get("/b", {"Authorization": "bob"})).outcome == "hit"


@pytest.mark.parametrize(
    ("policy", "second_cookie"), [("bypass", "id=2"), ("strip", None), ("store", "id=1")]
)
async def test_cookie_policies(start, origin, policy, second_cookie):
    node = await start(provider={"set_cookie": policy})
    origin.answer = lambda asked: asked.respond(
        headers={"Cache-Control": "public, max-age=60", "Set-Cookie": f"id={len(origin.requests)}"}
    )
    assert (await node.get()).headers["set-cookie"] == "id=1"
    assert (await node.get()).headers.get("set-cookie") == second_cookie


@pytest.mark.parametrize("policy", ["bypass", "strip"])
async def test_a_cookie_on_a_304_reaches_only_its_own_client(start, origin, clock, policy):
    node = await start(provider={"set_cookie": policy})
    origin.answer = File(b"page")
    await node.get()
    await clock.advance(61)
    origin.answer = File(b"page", headers={**FRESH, "Set-Cookie": "id=ann"})
    assert (await node.get()).headers["set-cookie"] == "id=ann"
    origin.answer = File(b"page")
    assert "set-cookie" not in (await node.get()).headers


async def test_browsers_share_an_encoding_and_others_never_get_it(node, origin):
    packed = gzip.compress(b"text")

    def negotiate(asked):
        zipped = "gzip" in asked.headers.get("accept-encoding", "")
        encoding = {"Content-Encoding": "gzip"} if zipped else {}
        asked.respond(packed if zipped else b"text", FRESH | {"Vary": "Accept-Encoding"} | encoding)

    origin.answer = negotiate
    offers = ["gzip, br", "gzip, br, zstd", "identity"]
    answers = [await node.get(headers={"Accept-Encoding": offer}) for offer in offers]
    assert [answer.body for answer in answers] == [packed, packed, b"text"]
    assert [answer.outcome for answer in answers[1:3]] == ["hit", "fwd=vary-miss; stored"]
    assert answers[0].headers["content-length"] == str(len(packed))


async def test_the_oldest_variant_makes_way(start, origin):
    node = await start(limits={"variants": 2})
    origin.answer = lambda asked: asked.respond(asked.headers["x-v"], FRESH | {"Vary": "X-V"})
    answers = [await node.get(headers={"X-V": value}) for value in "abcbca"]
    assert b"".join(answer.body for answer in answers) == b"abcbca"
    assert [answer.outcome == "hit" for answer in answers[3:]] == [True, True, False]


async def test_providers_hosts_and_queries_are_kept_apart(start, origin):
    node = await start(providers={"films": {"hosts": ["*.films.example"]}, "news": {}})
    origin.answer = lambda asked: asked.respond(asked.headers["host"] + asked.target)
    for _ in range(2):
        for host in ("a.films.example", "b.films.example", "news.example"):
            for target in ("/x", "/x?", "/x?1", "/X", "/%78"):
                assert (await node.get(target, host=host)).body.decode() == host + target
    assert len(origin.requests) == 15


async def test_ignored_parameters_reach_neither_key_nor_origin(start, origin):
    node = await start(provider={"ignore_query": ["session", "utm_*"]})
    origin.always()
    await node.get("/a?utm_source=x&id=1&session=7")
    assert (await node.get("/a?id=1&session=8")).outcome == "hit"
    assert [asked.target for asked in origin.requests] == ["/a?id=1"]


async def test_head_is_relayed_cold_and_answered_warm(node, origin):
    origin.always(b"12345")
    cold = await node.get(method="HEAD")
    assert (await node.get()).body == b"12345"
    warm = await node.get(method="HEAD")
    assert [asked.method for asked in origin.requests] == ["HEAD", "GET"]
    assert cold.headers["content-length"] == warm.headers["content-length"] == "5"
    assert warm.outcome == "hit"


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
@pytest.mark.parametrize(("status", "survives"), [(200, False), (500, True)])
async def test_a_successful_unsafe_method_invalidates(node, origin, method, status, survives):
    origin.always()
    for target in ("/a", "/b"):
        await node.get(target)
    origin.always(headers={"Location": "b"}, status=status)
    await node.get(method=method, body=b"change")
    assert origin.requests[-1].body == b"change"
    origin.always()
    assert [(await node.get(each)).outcome == "hit" for each in ("/a", "/b")] == [survives] * 2


async def test_one_provider_cannot_invalidate_another(start, origin):
    node = await start(providers={"films": {}, "news": {}})
    origin.always(headers={**FRESH, "Location": "http://news.example/a"})
    await node.get(host="news.example")
    await node.get(method="POST", body=b"x")
    assert (await node.get(host="news.example")).outcome == "hit"


@pytest.mark.parametrize("head_first", [False, True])
async def test_invalidation_stops_a_fill_from_storing_the_old_version(node, origin, head_first):
    reader = await node.ask()
    old = await origin.next()
    if head_first:
        old.start_chunks()
        await reader.head()
    origin.always(b"new")
    await node.get(method="PUT", body=b"new")
    if not head_first:
        old.start_chunks()
        await reader.head()
    old.chunk(b"old")
    old.chunk(b"")
    assert (await reader.rest()).body == b"old"
    assert (await node.get()).body == b"new"
