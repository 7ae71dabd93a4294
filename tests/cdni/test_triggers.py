"""Purge, invalidate and preposition, through the providers' API."""

import json

import pytest

from opencache.cache.bans import MAX_BANS
from opencache.cdni import triggers
from tests.support.clock import until
from tests.support.node import TRIGGERS, certificate_for, url
from tests.support.origin import FRESH, File, content

PATH = ["AS64496:1"]
PURGE = {"type": "purge", "content.urls": [url()]}


@pytest.fixture
async def node(start, tmp_path):
    films = {"tls": certificate_for(tmp_path, "films.example"), "ignore_query": "utm"}
    return await start(
        providers={"films": films, "news": {}},
        storage={"slice_size": 1024},
        control={"cdn_id": "AS64500:0"},
    )


async def test_a_purge_covers_every_variant_slice_and_scheme(node, origin):
    origin.answer = File(content(5000), headers={**FRESH, "Vary": "X-V"})
    asks = [{"headers": {"X-V": v}, "sni": sni} for v in "ab" for sni in (None, "films.example")]
    for ask in asks:
        await node.get(**ask)
    status = await node.trigger("purge", "HTTP://FILMS.example:80/a?utm=1")
    assert (status["status"], node.totals().used_bytes) == ("complete", 0)
    assert ["hit" in (await node.get(**ask)).outcome for ask in asks] == [False] * 4


@pytest.mark.parametrize("how", [{"patterns": [url("/*")]}, {}])
@pytest.mark.parametrize("head_first", [False, True])
async def test_a_purge_covers_a_fill_under_way(node, origin, how, head_first):
    client = await node.ask()
    asked = await origin.next()
    head = {**FRESH, "ETag": '"old"', "Content-Length": 3000}
    if head_first:
        asked.head(head)
        asked.send(b"o" * 2000)
        await client.head()
    await node.trigger("purge", *([] if how else [url()]), **how)
    origin.always(b"new")
    assert (await node.get()).body == b"new"
    if not head_first:
        asked.head(head)
        asked.send(b"o" * 2000)
        await client.head()
    asked.send(b"o" * 1000)
    assert (await client.rest()).body == b"o" * 3000
    assert (await node.get()).body == b"new"


@pytest.mark.parametrize("how", [{"patterns": [url("/?")]}, {}])
async def test_invalidate_revalidates_and_forbids_stale(node, origin, how):
    origin.answer = File(b"same")
    await node.get()
    for _ in range(2):
        status = await node.trigger("invalidate", *([] if how else [url()]), **how)
        assert status["status"] == "complete"
        outcomes = [(await node.get()).outcome for _ in range(2)]
        assert outcomes == ["fwd=stale; fwd-status=304; stored", "hit"]
    await node.trigger("invalidate", *([] if how else [url()]), **how)
    await origin.stop()
    assert (await node.get()).status == 502


@pytest.mark.parametrize(
    ("pattern", "target", "matches"),
    [
        ({"pattern": url("/v/*")}, "/v/a/b.ts?x=1", True),
        ({"pattern": url("/v/*")}, "/w/v/a", False),
        ({"pattern": url("/V/*")}, "/v/a", True),
        ({"pattern": url("/V/*"), "case-sensitive": True}, "/v/a", False),
        ({"pattern": url("/a?c")}, "/abc", True),
        ({"pattern": url("/a?c")}, "/a/c", False),
        ({"pattern": url("/a$*")}, "/ab", False),
        ({"pattern": url("/a$?x=1"), "match-query-string": True}, "/a?x=1", True),
        ({"pattern": url("/a$?x=1"), "match-query-string": True}, "/a?x=2", False),
        ({"pattern": url("/é *")}, "/%C3%A9%20x", True),
        ({"pattern": "*"}, "/anything", True),
        ({"pattern": "https://*.EXAMPLE:443/a#part", "case-sensitive": True}, "/a", True),
        ({"pattern": url("")}, "/", True),
        ({"pattern": url("/" + "*a" * 60 + "b")}, "/" + "a" * 9000, False),
    ],
    ids=lambda value: str(value)[:60],
)
async def test_patterns(node, origin, pattern, target, matches):
    origin.always()
    await node.get(target)
    assert (await node.trigger("purge", patterns=[pattern]))["status"] == "processed"
    assert (await node.get(target)).outcome == ("fwd=uri-miss; stored" if matches else "hit")
    assert (await node.get(target)).outcome == "hit"


@pytest.mark.parametrize(("kind", "conditional"), [("purge", False), ("invalidate", True)])
async def test_entries_older_than_a_dropped_ban_are_fetched_again(node, origin, kind, conditional):
    origin.answer = File(b"x")
    await node.get("/unchecked"), await node.get("/checked")
    await node.trigger(kind, patterns=[url("/none")])
    await node.get("/checked")
    await node.trigger(kind, patterns=[url(f"/none/{n}") for n in range(MAX_BANS)])
    assert (await node.get("/checked")).outcome == "hit"
    assert (await node.get("/unchecked")).outcome != "hit"
    assert ("if-none-match" in origin.requests[-1].headers) is conditional


async def test_preposition_fills_the_cache_and_names_what_failed(node, origin):
    film = File(content(5000))
    origin.answer = lambda asked: {
        "/gone": lambda: asked.respond(status=404),
        "/mine": lambda: asked.respond(headers={"Cache-Control": "private"}),
    }.get(asked.target, lambda: film(asked))()
    status = await node.trigger("preposition", url(), url("/gone"), url("/mine"))
    assert status["status"] == "failed"
    assert sorted((e["error"], *e["content.urls"], e["description"]) for e in status["errors"]) == [
        ("econtent", url("/gone"), "the origin answered 404"),
        ("econtent", url("/mine"), "the response was not stored: private"),
    ]
    assert (await node.trigger("preposition", url()))["status"] == "complete"
    hit = await node.get(sni="films.example")
    assert (hit.outcome, hit.body, len(origin.requests)) == ("hit", film.body, 3)


async def test_preposition_stores_under_a_scheme_that_is_served(start, origin):
    node = await start()
    origin.always()
    assert (await node.trigger("preposition", "https://films.example/a"))["status"] == "complete"
    assert (await node.get()).outcome == "hit"


@pytest.mark.parametrize(
    ("domain", "is_ours"),
    [("films.example", True), ("eu.v.films.example", True), ("flims.example", False)],
)
async def test_a_wildcard_host_must_cover_one_of_the_providers(start, domain, is_ours):
    node = await start(provider={"hosts": "*.v.films.example"})
    status = await node.trigger("purge", patterns=[f"https://*.{domain}/*"])
    assert status["status"] == ("processed" if is_ours else "failed")


async def test_preposition_is_bounded_and_can_be_cancelled(node, origin):
    path = await node.submit("preposition", *(url(f"/{n}") for n in range(50)))
    under_way = [await origin.next() for _ in range(4)]
    waiting = await node.submit("preposition", url("/later"))
    views = {name: (await node.api(f"{TRIGGERS}/{name}")).json() for name in ("active", "pending")}
    assert [each.endswith(path) for each in views["active"]["triggers"]] == [True]
    assert [each.endswith(waiting) for each in views["pending"]["triggers"]] == [True]
    assert (await node.api(waiting, method="DELETE")).status == 200
    assert (await node.api(body={"cancel": [path], "cdn-path": PATH})).status == 200
    assert (await node.api(path)).json()["status"] == "cancelled"
    await until(lambda: all(asked.hung_up.is_set() for asked in under_way))
    assert len(origin.requests) == 4


async def test_too_many_open_triggers_but_room_for_a_purge(node):
    command = {"trigger": {"type": "preposition", "content.urls": [url()]}, "cdn-path": PATH}
    assert [(await node.api(body=command)).status for _ in range(17)] == [201] * 16 + [429]
    assert (await node.trigger("purge", url()))["status"] == "complete"


async def test_a_status_resource_from_creation_to_expiry(node, clock):
    trigger = {**PURGE, "x-note": ["kept"]}
    created = await node.api(body={"trigger": trigger, "cdn-path": PATH, "other": 1})
    assert created.headers["content-type"] == "application/cdni; ptype=ci-trigger-status"
    location = created.headers["location"]
    path = TRIGGERS + location.partition(TRIGGERS)[2]
    now = int(clock.time())
    expected = {"trigger": trigger, "ctime": now, "mtime": now, "status": "complete"}
    assert await node.outcome_of(path) == expected
    tag = (await node.api(path)).headers["etag"]
    assert (await node.api(path, headers={"If-None-Match": tag})).status == 304
    assert (await node.api(path, method="PUT", body=b"{}")).status == 405
    await node.api(body={"cancel": [location], "cdn-path": PATH})
    assert (await node.api(path)).json() == expected
    collection = (await node.api()).json()
    assert (collection["triggers"], collection["cdn-id"]) == ([location], "AS64500:0")
    assert (await node.api(f"{TRIGGERS}/failed")).json()["triggers"] == []
    await clock.advance(collection["staleresourcetime"] + 1)
    assert ((await node.api(path)).status, (await node.api()).json()["triggers"]) == (404, [])


@pytest.mark.parametrize(
    ("trigger", "error"),
    [
        ({"type": "melt", "content.urls": [url()]}, "eunsupported"),
        ({"type": "purge", "content.ccid": ["set"]}, "ereject"),
        ({"type": "preposition", "metadata.urls": [url()]}, "ereject"),
    ],
)
async def test_what_is_not_supported_fails_visibly(node, trigger, error):
    created = await node.api(body={"trigger": trigger, "cdn-path": PATH})
    status = await node.outcome_of(TRIGGERS + created.headers["location"].partition(TRIGGERS)[2])
    assert (status["status"], status["errors"][0]["error"]) == ("failed", error)


def command(**trigger):
    return {"trigger": {"type": "purge"} | trigger, "cdn-path": PATH}


def patterns(*listed):
    return command(**{"content.patterns": listed})


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"{", 400, "not JSON"),
        (b"\xff\xfe\xfd", 400, "not JSON"),
        (b"[" * 100_000, 400, "not JSON"),
        (b"[]", 400, "either trigger or cancel"),
        ({"trigger": PURGE, "cancel": ["x"], "cdn-path": PATH}, 400, "either trigger or cancel"),
        ({"trigger": PURGE}, 400, "cdn-path"),
        ({"trigger": PURGE, "cdn-path": ["AS1:1", "AS64500:0"]}, 400, "looped"),
        ({"cancel": ["/nowhere"], "cdn-path": PATH}, 404, "no such trigger"),
        (command(), 400, "at least one"),
        (command(**{"content.urls": url()}), 400, "array"),
        (command(**{"content.urls": [url(), "/a"]}), 400, "content.urls[1]"),
        (command(**{"content.urls": [url("/\ud800")]}), 400, "Unicode"),
        (command(**{"content.urls": [url()] * 10_001}), 413, "10,000 URLs"),
        (command(**{"content.urls": [url("/" + "a" * 2**20)]}), 413, "1 MiB"),
        (patterns("bare"), 400, "object with a pattern"),
        (patterns({"pattern": "/v/*"}), 400, "whole URL"),
        (patterns({"pattern": url("/$x")}), 400, "escape"),
        (patterns({"pattern": url("/a.bin?v=*")}), 400, "write $? to begin a query"),
        (patterns({"pattern": url("/a$?b")}), 400, "match-query-string"),
        (patterns({"pattern": "*", "case-sensitive": "yes"}), 400, "true or false"),
        (command(type="preposition", **{"content.patterns": [{"pattern": "*"}]}), 400, "no patt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_bad_commands_get_a_clear_4xx(node, body, status, cause):
    answer = await node.api(body=body)
    assert (answer.status, cause in answer.json()["error"]) == (status, True)
    assert (await node.api()).json()["triggers"] == []


@pytest.mark.parametrize(
    ("before", "between"), [({"set_cookie": "store"}, {}), ({}, {"ignore_query": "x"})]
)
async def test_a_purge_holds_when_a_setting_is_changed_back(start, origin, before, between):
    node = await start(provider=before)
    origin.always()
    await node.get("/a?x=1")
    await node.reload(provider=between)
    await node.trigger("purge", url("/a?x=1"))
    await node.reload(provider=before)
    assert (await node.get("/a?x=1")).outcome == "fwd=uri-miss; stored"


async def test_a_wrong_media_type(node):
    answer = await node.api(body=command(), headers={"Content-Type": "application/json"})
    assert answer.status == 415


@pytest.mark.parametrize("authorization", ["", "Bearer", "Bearer films-toke", "Basic films-token"])
@pytest.mark.parametrize("path", [TRIGGERS, "/OC/FCI/advertisement", "/api/totals", "/other"])
async def test_every_route_needs_a_token(node, authorization, path):
    assert (await node.api(path, headers={"Authorization": authorization})).status == 401


async def test_one_provider_tries_every_route_against_another(node, origin):
    origin.always()
    await node.get()
    origin.answer = None
    theirs = await node.submit("preposition", url("/secret"))
    await origin.next()
    news = {"token": "news-token"}
    for kind in ("purge", "invalidate", "preposition"):
        status = await node.trigger(kind, url(), url(host="nobody.example"), **news)
        assert [(e["error"], len(e["content.urls"])) for e in status["errors"]] == [("eperm", 2)]
    assert (await node.trigger("purge", patterns=[url("/*")], **news))["status"] == "failed"
    await node.trigger("purge", patterns=["*", "https://*.example/*"], **news)
    attempts = [
        await node.api(theirs, **news),
        await node.api(theirs, method="DELETE", **news),
        await node.api(body={"cancel": [theirs], "cdn-path": PATH}, **news),
    ]
    assert [attempt.status for attempt in attempts] == [404] * 3
    paths = (TRIGGERS, f"{TRIGGERS}/active", "/OC/FCI/advertisement", "/api/totals")
    seen = json.dumps([(await node.api(path, **news)).json() for path in paths])
    assert not any(word in seen for word in (theirs, "films", "secret"))
    assert ((await node.get()).outcome, len(origin.requests)) == ("hit", 2)
    assert (await node.api(theirs)).json()["status"] == "active"


async def test_a_status_outlasts_a_thousand_later_triggers(node, origin):
    path = await node.submit("preposition", url())
    asked = await origin.next()
    for number in range(1001):
        await node.submit("purge", url(f"/{number}"))
    asked.respond()
    assert (await node.outcome_of(path))["status"] == "complete"
    assert len((await node.api()).json()["triggers"]) == 1002


async def test_when_statuses_crowd_each_other_out_a_shorter_time_is_advertised(
    node, clock, monkeypatch
):
    monkeypatch.setattr(triggers, "MAX_KEPT_BYTES", 3 * triggers.STATUS_OVERHEAD)
    for _ in range(3):
        await clock.advance(10)
        await node.trigger("purge", url())
    collection = (await node.api()).json()
    assert (len(collection["triggers"]), collection["staleresourcetime"]) == (2, 20)
