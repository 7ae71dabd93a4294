"""A provider's rules, each through a real node."""

import pytest

from tests.support.node import url
from tests.support.origin import FRESH, File, content

OLD = "Sun, 06 Nov 2022 08:49:37 GMT"
HOSTS = ["films.example", "mirror.example", "*.cdn.example"]


def echo(asked):
    asked.respond(asked.target)


async def lifetime_of(node, target="/a"):
    """Of the stored response, or None."""
    await node.get(target)
    status = (await node.get(target)).headers["cache-status"]
    return int(status.partition("ttl=")[2]) if "; hit" in status else None


@pytest.mark.parametrize(
    ("rules", "status", "headers", "lifetime"),
    [
        ({"default_ttl": "1h"}, 200, {}, 3600),
        ({"default_ttl": "1h"}, 404, {}, 2),
        ({"default_ttl": "1h"}, 405, {}, None),
        ({"default_ttl": "1h", "error_ttl": "5s"}, 410, {}, 5),
        ({"error_ttl": "5s"}, 404, FRESH, 60),
        ({"error_ttl": "5s"}, 200, {}, None),
        ({"force_ttl": "1d"}, 200, FRESH, 86_400),
        ({"force_ttl": "1d"}, 200, {"Cache-Control": "no-cache"}, 86_400),
        ({"force_ttl": "2s"}, 200, {"Age": 5000}, 2),
        ({"force_ttl": "1d"}, 404, FRESH, 60),
        ({"force_ttl": "1d"}, 302, {}, None),
        ({"force_ttl": "1d"}, 200, {"Cache-Control": "private"}, None),
        ({"force_ttl": "1d"}, 200, {"Cache-Control": "no-store"}, None),
        ({"force_ttl": "1d"}, 200, {"Set-Cookie": "id=1"}, None),
        ({"force_ttl": "1d"}, 200, {"Content-Type": "text/event-stream"}, None),
        ({"default_ttl": "1d"}, 200, {"Content-Type": "text/event-stream"}, None),
    ],
    ids=str,
)
async def test_lifetimes(start, origin, rules, status, headers, lifetime):
    origin.always(headers=headers, status=status)
    assert await lifetime_of(await start(provider=rules)) == lifetime


async def test_no_rule_shares_an_authorised_response(start, origin):
    node = await start(provider={"force_ttl": "1d"})
    origin.answer = lambda asked: asked.respond(asked.headers.get("authorization", "nobody"), {})
    await node.get(headers={"Authorization": "Bearer ann"})
    assert (await node.get()).body == b"nobody"


@pytest.mark.parametrize(
    ("target", "lifetime"),
    [
        ("/live/deep/a.m3u8?x=.ts", 1),
        ("/live/a.ts?x=.m3u8", 600),
        ("/live/a.m3%758", 1),
        ("/other/../live//a.ts", 600),
        ("/other.ts", 3600),
    ],
)
async def test_the_first_path_that_matches_overrides_the_provider(start, origin, target, lifetime):
    paths = [{"match": "*.m3u8", "force_ttl": "1s"}, {"match": "/live/*", "default_ttl": "10m"}]
    node = await start(provider={"default_ttl": "1h", "paths": paths, "vary": "Origin"})
    origin.always(headers={})
    assert await lifetime_of(node, target) == lifetime
    assert (await node.get(target)).headers["vary"] == "Origin"


@pytest.mark.parametrize(("later", "status"), [(600, 200), (700, 503)])
async def test_stale_if_error(start, origin, clock, later, status):
    node = await start(provider={"stale_if_error": "10m"})
    origin.always()
    await node.get()
    await clock.advance(later)
    origin.always(b"", {}, 503)
    assert (await node.get()).status == status
    await node.reload()
    assert (await node.get()).status == 503


async def test_an_unkeyed_parameter_reaches_the_origin_and_not_the_key(start, origin):
    node = await start(provider={"unkeyed_query": "token", "ignore_query": "utm_*"})
    origin.answer = echo
    assert (await node.get("/a?utm_x=1&token=ann&v=1")).body == b"/a?token=ann&v=1"
    assert (await node.get("/a?v=1&token=bob")).outcome == "hit"
    assert (await node.get("/a?v=2&token=bob")).body == b"/a?v=2&token=bob"


async def test_missing_slices_are_fetched_with_the_present_clients_token(start, origin):
    node = await start(provider={"unkeyed_query": "token"}, storage={"slice_size": 1024})
    origin.answer = film = File(content(5000))
    await node.get("/a?token=ann", {"Range": "bytes=0-9"})
    assert (await node.get("/a?token=bob")).body == film.body
    assert [asked.target for asked in origin.requests] == ["/a?token=ann", "/a?token=bob"]


@pytest.mark.parametrize("status", [301, 403, 404])
async def test_only_a_success_is_shared_between_tokens(start, origin, status):
    node = await start(provider={"unkeyed_query": "token"})
    origin.answer = lambda asked: asked.respond(asked.target, FRESH, status)
    await node.get("/a?token=ann")
    assert (await node.get("/a?token=bob")).body == b"/a?token=bob"


@pytest.mark.parametrize("own", [{}, {"Vary": "Accept"}])
async def test_vary_adds_to_the_origins_and_survives_a_304(start, origin, clock, own):
    def answer(asked):
        File(asked.headers.get("origin", "none").encode(), headers=FRESH | own)(asked)

    node = await start(provider={"vary": ["Origin"]})
    origin.answer = answer
    for _ in range(2):
        assert (await node.get()).body == b"none"
        assert (await node.get(headers={"Origin": "a"})).body == b"a"
        await clock.advance(61)
    assert [asked.headers.get("if-none-match") for asked in origin.requests[2:]] == ['"v1"'] * 2
    assert (await node.get()).outcome == "fwd=stale; fwd-status=304; stored"


@pytest.mark.parametrize(
    "asked", [{"Cache-Control": "no-cache"}, {"Cache-Control": "max-age=0"}, {"Pragma": "no-cache"}]
)
async def test_ignore_client_directives(start, origin, asked):
    node = await start(provider={"ignore_client_directives": True})
    origin.always()
    await node.get()
    assert (await node.get(headers=asked)).outcome == "hit"
    assert (await node.get("/b", {"Cache-Control": "no-cache, only-if-cached"})).status == 504


async def test_response_headers_are_set_on_every_kind_of_answer_and_never_stored(start, origin):
    rule = {"Access-Control-Allow-Origin": "*", "Server": ""}
    node = await start(provider={"response_headers": rule})
    origin.answer = File(
        b"film", headers=FRESH | {"access-control-allow-origin": "a", "Server": "b"}
    )
    answers = [await node.get(), await node.get(), await node.get(headers={"Range": "bytes=0-1"})]
    answers.append(await node.get("/b", method="POST"))
    origin.answer = lambda asked: asked.close()
    answers.append(await node.get("/c"))
    seen = {
        (each.headers["access-control-allow-origin"], "server" in each.headers) for each in answers
    }
    assert seen == {("*", False)}
    await node.reload()
    assert (await node.get()).headers["access-control-allow-origin"] == "a"


@pytest.mark.parametrize(
    ("headers", "status", "told"),
    [
        (FRESH, 200, "public, max-age=9"),
        ({"Cache-Control": "private"}, 200, "private"),
        (FRESH | {"Set-Cookie": "a=1"}, 200, "max-age=60"),
        (FRESH, 404, "max-age=60"),
    ],
)
async def test_response_headers_make_nothing_personal_public(start, origin, headers, status, told):
    node = await start(provider={"response_headers": {"Cache-Control": "public, max-age=9"}})
    origin.always(headers=headers, status=status)
    assert (await node.get()).headers["cache-control"] == told


async def test_bypass_serves_and_stores_nothing(node, origin):
    origin.always()
    await node.get("/api/stored")
    await node.reload(provider={"paths": [{"match": "/api/*", "bypass": True}]})
    for target in ("/api/stored", "/api/new"):
        assert (await node.get(target)).outcome == "fwd=bypass; detail=rule"
    assert (await node.trigger("preposition", url("/api/new")))["status"] == "failed"
    assert node.totals().entries == 1


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"unkeyed_query": "token"}, {}),
        ({}, {"vary": "Origin"}),
        ({"force_ttl": "1d"}, {}),
        ({"force_ttl": "1d"}, {"force_ttl": "1m"}),
        ({"follow_redirects": "storage.example"}, {}),
        ({"share_hosts": True}, {}),
    ],
    ids=str,
)
async def test_an_entry_answers_only_under_the_rules_that_stored_it(start, origin, before, after):
    node = await start(provider=before)
    origin.always(b"old")
    await node.get()
    await node.reload(provider=after)
    origin.always(b"new")
    assert (await node.get()).body == b"new"
    await node.trigger("purge", url())
    await node.reload(provider=before)
    assert (await node.get()).body == b"new"


@pytest.mark.parametrize(
    "named",
    [
        {"urls": [url("/v/a?token=eve", "other.cdn.example")]},
        {"urls": [url("/v/a", "mirror.example")]},
        *[
            {"patterns": [pattern]}
            for pattern in (
                "https://mirror.example/v/*",
                "https://x*.cdn.example/v/a",
                "*mirror.example/v/*",
            )
        ],
    ],
    ids=str,
)
async def test_a_shared_catalogue_is_one_under_all_its_hosts(start, origin, named):
    node = await start(provider={"hosts": HOSTS, "share_hosts": True, "unkeyed_query": "token"})
    origin.always()
    for target in ("/v/a?token=ann", "/kept"):
        await node.get(target)
    assert (await node.get("/v/a?token=bob", host="a.cdn.example")).outcome == "hit"
    await node.trigger("purge", *named.get("urls", ()), patterns=named.get("patterns", ()))
    assert (await node.get("/v/a")).outcome.startswith("fwd=")
    assert (await node.get("/kept")).outcome == "hit"


@pytest.mark.http1("it needs plain HTTP")
async def test_a_preposition_follows_the_rules(start, origin):
    node = await start(provider={"unkeyed_query": "token", "force_ttl": "1h"})
    origin.always(headers={})
    done = await node.trigger("preposition", "http://films.example/a?token=own")
    assert (done["status"], origin.requests[0].target) == ("complete", "/a?token=own")
    assert (await node.get("/a?token=ann")).outcome == "hit"


async def test_version_by_date_sees_through_each_servers_own_etag(start, origin, clock):
    film, modified = [content(5000)], [OLD]

    def any_server(asked):
        fields = FRESH | {"Last-Modified": modified[0]}
        etag = f'"server-{len(origin.requests)}"'
        if asked.headers.get("if-modified-since") == modified[0]:
            return asked.respond(headers=fields | {"ETag": etag}, status=304)
        if asked.headers.get("if-range") == modified[0]:
            del asked.headers["if-range"]
        return File(film[0], etag=etag, headers=fields)(asked)

    node = await start(provider={"version_by": "date"}, storage={"slice_size": 1024})
    origin.answer = any_server
    await node.get(headers={"Range": "bytes=0-9"})
    assert (await node.get()).body == film[0]
    await clock.advance(61)
    assert (await node.get()).outcome == "fwd=stale; fwd-status=304; stored"
    film[0], modified[0] = content(5000, seed=1), OLD.replace("2022", "2023")
    await clock.advance(61)
    assert (await node.get()).body == film[0]


async def test_a_pattern_that_names_an_unkeyed_parameter_is_refused(start):
    node = await start(provider={"unkeyed_query": "token"})
    patterns = [
        {"pattern": url(f"/a$?{name}=*"), "match-query-string": True} for name in ("token", "v")
    ]
    [error] = (await node.trigger("purge", patterns=patterns))["errors"]
    assert (error["error"], error["content.patterns"]) == ("ereject", patterns[:1])


async def test_a_glob_may_be_written_with_escapes(start, origin):
    origin.always()
    node = await start(provider={"paths": [{"match": "/my%20files/*", "bypass": True}]})
    assert (await node.get("/my%20files/a")).outcome == "fwd=bypass; detail=rule"
