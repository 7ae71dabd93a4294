"""Ways in which one client could get a fragment, an old version, or what is another's."""

from contextlib import suppress

import pytest

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.origin import FRESH, File, content

FILM = content(10_000)
SLICED = {"slice_size": 4096}


class Gateway(File):
    """It answers a range with a 200, and states the range."""

    def __call__(self, asked):
        respond = asked.respond
        asked.respond = lambda body, headers, status: respond(body, headers, 200)
        super().__call__(asked)


@pytest.mark.parametrize("etag", ['"v1"', None])
async def test_a_200_with_a_content_range_is_the_part_that_it_says(start, origin, etag):
    origin.answer = Gateway(FILM, etag=etag)
    node = await start(storage=SLICED)
    part = await node.get(headers={"Range": "bytes=0-9"})
    assert (part.status, part.body) == (206, FILM[:10])
    assert part.headers["content-range"] == "bytes 0-9/10000"
    assert (await node.get()).body == FILM


async def test_a_part_that_nobody_asked_for_is_not_taken_for_the_whole(node, origin):
    origin.always(FILM[:10], FRESH | {"Content-Range": "bytes 0-9/10000"})
    assert (await node.get()).status == 502


@pytest.mark.parametrize("spelling", ["X_User", "x.user"])
async def test_another_spelling_of_a_varied_field_is_another_variant(node, origin, spelling):
    def answer(asked):
        asked.respond(asked.headers.get(spelling.lower(), "anonymous"), FRESH | {"Vary": "X-User"})

    origin.answer = answer
    assert (await node.get(headers={spelling: "ann"})).body == b"ann"
    assert (await node.get()).body == b"anonymous"


async def test_a_fetch_keeps_the_settings_that_its_key_was_made_under(start, origin):
    node = await start(provider={"set_cookie": "bypass"})
    first = await node.ask()
    asked = await origin.next()
    await node.reload(provider={"set_cookie": "store"})
    asked.respond(b"page", FRESH | {"Set-Cookie": "user=ann"})
    await first.response()
    await node.reload(provider={"set_cookie": "bypass"})
    origin.always()
    assert "set-cookie" not in (await node.get()).headers


@pytest.mark.parametrize("step", [-60, 60])
async def test_a_step_of_the_calendar_changes_no_age(node, origin, clock, step):
    origin.always(headers={"Cache-Control": "max-age=2"})
    await node.get()
    clock.stepped = step
    await clock.advance(1)
    hit = await node.get()
    assert (hit.outcome, hit.headers.get("age")) == ("hit", "1")
    await clock.advance(1)
    assert (await node.get()).outcome.startswith("fwd=stale")


@pytest.mark.parametrize("method", ["PUT", "POST", "DELETE"])
async def test_a_change_counts_though_its_client_has_left(node, origin, method):
    origin.always(b"old")
    await node.get()
    origin.answer = None
    client = await node.ask(method=method, body=b"new")
    asked = await origin.next()
    client.close()
    await until(lambda: not node.node.status().connections)
    asked.respond(status=204)
    await until(lambda: not node.totals().entries, seconds=5)
    origin.always(b"new")
    assert (await node.get()).body == b"new"


async def test_a_change_that_got_no_answer_may_have_happened(node, origin):
    origin.always(b"old")
    await node.get()
    origin.answer = lambda asked: asked.reset()
    assert (await node.get(method="PUT", body=b"new")).status == 502
    origin.always(b"new")
    assert (await node.get()).body == b"new"


@pytest.mark.parametrize(
    "fields",
    [
        {"Content-Range": "bytes 0-99/100"},
        {"Content-Range": "bytes 0-99/100", "Content-Length": 10},
        {"Content-Range": "bytes=0-9/100", "Content-Length": 10},
    ],
)
async def test_a_body_shorter_than_its_content_range_is_not_stored(node, origin, fields):
    origin.answer = lambda asked: (asked.head(FRESH | fields), asked.send(FILM[:10]), asked.close())
    with suppress(Cut):
        assert (await node.get()).status == 502
    origin.always(FILM)
    assert (await node.get()).body == FILM


@pytest.mark.parametrize("guard", [("Cache-Control", "private"), ("Vary", "X-User")])
async def test_connection_cannot_remove_what_keeps_a_response_personal(start, origin, guard):
    node = await start(provider={"default_ttl": "1h"})
    fields = [guard, ("Connection", guard[0])]
    origin.answer = lambda asked: asked.respond(asked.headers["x-user"], fields)
    assert [(await node.get(headers={"X-User": user})).body for user in "ab"] == [b"a", b"b"]


async def test_requests_of_one_variant_give_the_origin_one_language(node, origin):
    varied = FRESH | {"Vary": "Accept-Language"}
    origin.answer = lambda asked: asked.respond(asked.headers["accept-language"], varied)
    await node.get(headers={"Accept-Language": "ZH-hANT-tw, D E;Q=0.5"})
    hit = await node.get(headers={"Accept-Language": "zh-Hant-TW,de;q=0.5"})
    assert (hit.outcome, hit.body) == ("hit", b"zh-Hant-TW,de;q=0.5")


async def test_revalidations_cannot_grow_a_head_without_limit(node, origin):
    def answer(asked):
        fields = {
            "Cache-Control": "no-cache",
            "ETag": '"a"',
            f"X-{len(origin.requests)}": "a" * 30_000,
        }
        asked.respond(b"page", fields, 304 if "if-none-match" in asked.headers else 200)

    origin.answer = answer
    answers = [await node.get() for _ in range(10)]
    assert {answer.body for answer in answers} == {b"page"}
    assert max(len(str(answer.fields)) for answer in answers) < 128 * 1024
