"""Conditional requests in both directions, and serving stale."""

import pytest

from tests.support.origin import FRESH, File


async def test_a_304_renews_the_entry_but_not_how_its_body_is_labelled(node, origin, clock):
    origin.answer = File(b"plain", headers={**FRESH, "X-Note": "old"})
    await node.get()
    await clock.advance(61)
    lies = {"Content-Encoding": "gzip", "Content-Length": "99"}
    origin.answer = File(headers={**FRESH, "X-Note": "new", **lies})
    renewed, hit = await node.get(), await node.get()
    assert origin.requests[1].headers["if-none-match"] == '"v1"'
    assert (renewed.outcome, hit.outcome) == ("fwd=stale; fwd-status=304; stored", "hit")
    for answer in (renewed, hit):
        assert (answer.body, answer.headers["x-note"]) == (b"plain", "new")
        assert "content-encoding" not in answer.headers


async def test_a_changed_object_replaces_the_stale_one(node, origin, clock):
    origin.answer = File(b"one")
    await node.get()
    await clock.advance(61)
    origin.answer = File(b"two", etag='"v2"')
    assert [(await node.get()).body for _ in range(2)] == [b"two", b"two"]
    assert len(origin.requests) == 2


async def test_a_304_for_another_version_is_not_believed(node, origin, clock):
    origin.answer = File(b"one")
    await node.get()
    await clock.advance(61)
    origin.answer = None
    client = await node.ask()
    (await origin.next()).respond(headers={"ETag": '"v2"'}, status=304)
    (again := await origin.next()).respond(b"two")
    assert "if-none-match" not in again.headers
    assert (await client.response()).body == b"two"


@pytest.mark.parametrize("size", [10, 3_000_000])
async def test_a_conditional_request_on_a_cold_cache_leaves_an_entry(node, origin, size):
    origin.answer = File(b"x" * size)
    assert (await node.get(headers={"If-None-Match": 'W/"v1"'})).status == 304
    await node.quiet()
    hit = await node.get()
    assert (hit.outcome, len(hit.body), len(origin.requests)) == ("hit", size, 1)


async def test_a_conditional_request_for_what_is_private_goes_to_the_origin(node, origin):
    origin.answer = file = File(b"mine", headers={"Cache-Control": "private"})
    await node.get()
    assert (await node.get(headers={"If-None-Match": '"v1"'})).status == 304
    assert file.sent == 4


async def test_stale_is_served_while_one_fetch_revalidates(node, origin, clock):
    origin.always(b"old", {"Cache-Control": "max-age=10, stale-while-revalidate=30"})
    await node.get()
    await clock.advance(15)
    origin.answer = None
    stale = [await node.get() for _ in range(3)]
    assert {(each.body, each.headers["cache-status"]) for each in stale} == {
        (b"old", "OpenCache; hit; ttl=-5")
    }
    (await origin.next()).respond(b"new")
    await node.quiet()
    assert ((await node.get()).body, len(origin.requests)) == (b"new", 2)


@pytest.mark.parametrize(
    ("directives", "failure", "status"),
    [
        ("max-age=10", "down", 200),
        ("max-age=10", "500", 500),
        ("max-age=10, stale-if-error=30", "500", 200),
        ("max-age=10, stale-if-error=2", "500", 500),
        ("max-age=10, stale-if-error=2", "down", 502),
        ("max-age=10, must-revalidate", "down", 502),
        ("s-maxage=10", "down", 502),
        ("max-age=10, stale-while-revalidate=2", "500", 500),
    ],
)
@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_stale_on_error(node, origin, clock, directives, failure, status, method):
    origin.always(b"old", {"Cache-Control": directives})
    await node.get()
    await clock.advance(15)
    origin.always(b"sorry", FRESH, 500)
    if failure == "down":
        await origin.stop()
    assert [(await node.get(method=method)).status for _ in range(2)] == [status, status]


async def test_what_is_purged_during_a_failing_revalidation_is_not_served(node, origin, clock):
    origin.always(b"old", {"Cache-Control": "max-age=10, stale-if-error=99"})
    await node.get()
    await clock.advance(15)
    origin.answer = None
    client = await node.ask()
    asked = await origin.next()
    await node.trigger("purge", "http://films.example/a")
    asked.respond(b"sorry", {}, 503)
    assert (await client.response()).status == 503
