"""Ways in which one client could get a fragment, an old version, or what is another's."""

import pytest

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
