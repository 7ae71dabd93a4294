"""Concurrent misses, and bodies that do not arrive whole."""

import asyncio

import pytest

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.node import url
from tests.support.origin import FRESH, File, content

MIB = 2**20


async def test_many_misses_make_one_origin_request(node, origin):
    clients = [await node.ask() for _ in range(200)]
    await node.readers(200)
    (await origin.next()).respond(b"shared")
    answers = [await client.response() for client in clients]
    assert {answer.body for answer in answers} == {b"shared"}
    assert [answer.outcome for answer in answers].count("fwd=uri-miss; collapsed") == 199
    assert (len(origin.requests), node.totals().misses, node.totals().hits) == (1, 1, 199)


@pytest.mark.parametrize("framing", ["chunked", "length", "length and validator"])
@pytest.mark.parametrize("size", [5, 5000])
async def test_followers_read_a_fill_in_progress(start, origin, framing, size):
    node = await start(storage={"slice_size": 1024})
    first, second = content(size), content(size, seed=1)
    leader = await node.ask()
    asked = await origin.next()
    if framing == "chunked":
        asked.start_chunks()
    else:
        validator = {"ETag": '"a"'} if "validator" in framing else {}
        asked.head({**FRESH, "Content-Length": 2 * size, **validator})
    send = asked.chunk if framing == "chunked" else asked.send
    send(first)
    await leader.head()
    await leader.read(size)
    follower = await node.ask()
    assert (await follower.head()).outcome.endswith("collapsed")
    assert await follower.read(size) == first
    send(second)
    send(b"")
    assert (await leader.rest()).body == (await follower.rest()).body == first + second
    assert ((await node.get()).outcome, len(origin.requests)) == ("hit", 1)


@pytest.mark.parametrize(
    "personal",
    [
        {"Cache-Control": "private"},
        {"Cache-Control": "public, max-age=60", "Set-Cookie": "id=1"},
        {"Cache-Control": "no-cache", "ETag": '"a"'},
        {},
    ],
)
async def test_those_who_cannot_share_go_to_the_origin_in_parallel(node, origin, personal):
    clients = [await node.ask(headers={"X-User": name}) for name in "abcd"]
    await node.readers(4)
    leading = await origin.next()
    leading.respond(leading.headers["x-user"], personal)
    for asked in [await origin.next() for _ in range(3)]:
        asked.respond(asked.headers["x-user"], personal)
    assert [(await client.response()).body for client in clients] == [b"a", b"b", b"c", b"d"]


async def test_a_follower_never_gets_the_leaders_stripped_cookie(start, origin):
    node = await start(provider={"set_cookie": "strip"})
    leader = await node.ask()
    asked = await origin.next()
    follower = await node.ask()
    await node.readers(2)
    asked.respond(headers={**FRESH, "Set-Cookie": "id=ann"})
    assert (await leader.response()).headers["set-cookie"] == "id=ann"
    assert "set-cookie" not in (await follower.response()).headers


async def test_followers_of_another_variant_share_among_themselves(node, origin):
    clients = [await node.ask(headers={"X-V": value}) for value in "aabbcc"]
    await node.readers(6)
    first = await origin.next()
    origin.answer = lambda asked: asked.respond(asked.headers["x-v"], FRESH | {"Vary": "X-V"})
    origin.answer(first)
    assert b"".join([(await client.response()).body for client in clients]) == b"aabbcc"
    assert len(origin.requests) == 3


async def test_nobody_waits_for_a_url_that_was_just_uncacheable(node, origin):
    origin.always(headers={"Cache-Control": "no-store"})
    await node.get()
    origin.answer = None
    await node.ask(), await node.ask()
    assert await origin.next() is not await origin.next()


async def test_concurrent_seeks_share_one_range_fetch(start, origin):
    node = await start(storage={"slice_size": 1024})
    origin.answer = film = File(content(9000))
    await node.get(headers={"Range": "bytes=0-0"})
    origin.answer = None
    clients = [await node.ask(headers={"Range": f"bytes={n}-{n}"}) for n in (4100, 4200, 4300)]
    await node.readers(3)
    film(await origin.next())
    assert b"".join([(await each.response()).body for each in clients]) == film.body[4100:4301:100]
    assert len(origin.requests) == 2


async def test_a_waiter_that_leaves_is_freed_at_once(node, origin):
    leader = await node.ask()
    asked = await origin.next()
    waiter = await node.ask()
    await node.readers(2)
    waiter.writer.close()
    await node.readers(1)
    asked.respond(b"still here")
    assert (await leader.response()).body == b"still here"


async def test_a_fetch_outlives_its_leader_but_not_its_last_reader(node, origin):
    leader = await node.ask()
    asked = await origin.next()
    follower = await node.ask()
    await node.readers(2)
    leader.close()
    await node.readers(1)
    asked.start_chunks()
    asked.chunk(b"half")
    await follower.head()
    assert await follower.read(4) == b"half"
    follower.close()
    await asked.hung_up.wait()
    origin.always(b"every byte")
    assert (await node.get()).body == b"every byte"


@pytest.mark.parametrize("framing", ["chunked", "length", "sliced", "reset"])
async def test_a_truncated_body_is_neither_finished_nor_stored(start, origin, framing):
    node = await start(storage={"slice_size": 1024})
    client = await node.ask()
    asked = await origin.next()
    asked.head(
        FRESH
        | {
            "chunked": {"Transfer-Encoding": "chunked"},
            "length": {"Content-Length": 9999},
            "sliced": {"Content-Length": 9999, "ETag": '"a"'},
            "reset": {},
        }[framing]
    )
    (asked.chunk if framing == "chunked" else asked.send)(bytes(3000))
    await client.head()
    await client.read(3000)
    asked.reset() if framing == "reset" else asked.close()
    with pytest.raises(Cut):
        await client.rest()
    await until(lambda: node.totals().used_bytes == 0)
    origin.always(b"whole")
    assert (await node.get()).body == b"whole"


@pytest.mark.parametrize("length_stated", [True, False])
async def test_one_slow_client_holds_up_no_other(start, origin, length_stated):
    node = await start(storage={"slots": 8})
    origin.answer, film = None, File(content(40 * MIB))
    slow = await node.ask()
    asked = await origin.next()
    fast = await node.ask()
    await node.readers(2)
    origin.answer = film
    if length_stated:
        film(asked)
    else:
        asked.start_chunks({**FRESH, "ETag": film.etag})
        asked.chunk(film.body)
        asked.chunk(b"")
    assert (await fast.response()).body == film.body
    assert (await slow.response()).body == film.body
    assert origin.requests[1].headers["if-range"] == film.etag


@pytest.mark.parametrize("headers", [{"Cache-Control": "no-store"}, FRESH])
async def test_origin_reads_follow_the_clients_pace(start, origin, headers):
    node = await start(storage={"slots": 8})
    client = await node.ask()
    asked = await origin.next()
    asked.respond(bytes(96 * MIB), headers)
    await client.head()
    await until(lambda: not asked.writer.transport.get_write_buffer_size() or _is_stalled(node))
    assert node.totals().origin.body_bytes < 32 * MIB
    assert len((await client.rest()).body) == 96 * MIB


def _is_stalled(node):
    (fetch,) = node.fetches()
    return fetch.window.arrived - max(fetch.window.readers.values()) >= MIB and all(
        each.waiting if hasattr(each, "waiting") else each._responder.paused
        for each in node.connections()
    )


@pytest.mark.parametrize("framing", ["length", "length and validator", "chunked"])
async def test_an_object_larger_than_the_cache_is_delivered_and_flushes_nothing(
    start, origin, framing
):
    node = await start(storage={"slots": 4, "slice_size": "64KiB"})
    origin.always(bytes(10_000))
    for number in range(200):
        await node.get(f"/small/{number}")
    huge = content(8 * MIB)

    def chunked(asked):
        asked.start_chunks()
        asked.chunk(huge)
        asked.chunk(b"")

    etag = '"a"' if "validator" in framing else None
    origin.answer = chunked if framing == "chunked" else File(huge, etag=etag)
    for _ in range(6):
        assert (await node.get("/huge")).body == huge
    answers = await asyncio.gather(*(node.get(f"/small/{number}") for number in range(200)))
    assert {answer.outcome for answer in answers} == {"hit"}


async def test_no_slice_is_kept_once_its_record_has_been_evicted(start, origin):
    node = await start(storage={"slots": 16, "slot_size": 4096, "slice_size": 1024})
    stalled = await node.ask("/film")
    (asked := await origin.next()).head(FRESH | {"ETag": '"a"', "Content-Length": 4096})
    await stalled.head()
    origin.always(bytes(1000))
    others = [f"/{number}" for number in range(40)]
    for target in others:
        await node.get(target)
    asked.send(content(4096))
    assert (await stalled.rest()).body == content(4096)
    await node.trigger("purge", *map(url, ["/film", *others]))
    await until(lambda: not node.totals().entries)


async def test_stalled_fills_evict_nothing_for_bytes_that_never_come(start, origin):
    node = await start(storage={"slots": 4})
    origin.always(bytes(100_000))
    for number in range(30):
        await node.get(f"/small/{number}")
    origin.answer = lambda asked: asked.head({**FRESH, "ETag": '"a"', "Content-Length": 2 * MIB})
    for number in range(10):
        await (await node.ask(f"/stalled/{number}")).head()
    assert node.totals().evictions == 0


async def test_an_unsafe_method_lets_hits_under_way_finish(start, origin):
    node = await start()
    origin.answer = film = File(content(30 * MIB), etag=None)
    await node.get()
    reader = await node.ask()
    await reader.head()
    origin.always(status=204)
    await node.get(method="POST")
    assert (await reader.rest()).body == film.body
    await until(lambda: node.totals().used_bytes == 0)


async def test_a_partition_with_no_room_relays(start, origin):
    node = await start(provider={"max_slots": 0})
    origin.always(b"passing through")
    answer = await node.get()
    assert (answer.body, answer.outcome) == (b"passing through", "fwd=uri-miss; detail=no-room")
