"""`eviction: adaptive` in a node: what it spares the disk, and what it keeps over a restart."""

import pytest

from opencache.fill.window import MAX_LAG
from tests.support.clock import until
from tests.support.node import url
from tests.support.origin import FRESH, File, content

KIB = 1024
SLICE = 16 * KIB
STORAGE = {
    "path": "store",
    "eviction": "adaptive",
    "slots": 64,
    "slot_size": 8 * KIB,
    "slice_size": SLICE,
    "max_object": "1GiB",
}
SMALL, FILM = content(6000), content(3 * SLICE + 9000)
SKIPPED, STORED = "fwd=uri-miss; detail=first-request", "fwd=uri-miss; stored"


async def scan(node, origin, count=70, prefix="once"):
    origin.answer = File(SMALL)
    outcomes = [(await node.get(f"/{prefix}{number}")).outcome for number in range(count)]
    await node.quiet()
    origin.answer = None
    origin.requests.clear()
    return outcomes


async def started(start, **storage):
    node = await start(storage=STORAGE | storage)
    await until(lambda: not node.store.loading)
    return node


@pytest.fixture
async def full(start, origin):
    node = await started(start)
    outcomes = await scan(node, origin)
    assert outcomes == [STORED] * 63 + [SKIPPED] * 7
    return node


@pytest.mark.parametrize("etag", ['"v1"', None])
@pytest.mark.parametrize("body", [SMALL, FILM], ids=len)
async def test_a_first_request_writes_nothing_and_a_second_does(full, origin, tmp_path, body, etag):
    origin.answer = File(body, etag=etag)
    before, files = full.totals(), set(tmp_path.glob("store/?/*"))
    first = await full.get()
    await full.quiet()
    assert (first.outcome, first.body) == (SKIPPED, body)
    assert set(tmp_path.glob("store/?/*")) == files
    assert full.totals().written_bytes == before.written_bytes == before.used_bytes
    assert full.totals().skipped_bytes - before.skipped_bytes >= len(body)

    later = [await full.get() for _ in range(2)]
    await full.quiet()
    assert [(each.outcome, each.body) for each in later] == [(STORED, body), ("hit", body)]
    written = full.totals().written_bytes
    assert written - before.written_bytes >= len(body)
    metrics = (await full.admin("/metrics")).body.decode()
    assert f'opencache_disk_written_bytes_total{{provider="films"}} {float(written)}' in metrics
    assert (await full.admin()).json()["providers"][0]["written_bytes"] == written


@pytest.mark.parametrize("storage", [{"path": None}, {"eviction": "lru"}, {"eviction": "slru"}])
async def test_other_stores_keep_every_first_request(start, origin, storage):
    assert set(await scan(await started(start, **storage), origin, 100)) == {STORED}


@pytest.mark.parametrize("etag", [{"ETag": '"v1"'}, {}])
@pytest.mark.parametrize("body", [SMALL, FILM], ids=len)
async def test_a_client_that_comes_during_a_skipped_fetch_shares_it(full, origin, body, etag):
    leader = await full.ask()
    asked = await origin.next()
    asked.head(FRESH | etag | {"Content-Length": len(body)})
    asked.send(body[:-100])
    assert (await leader.head()).outcome == SKIPPED
    await leader.read(len(body) - 100)
    if body is FILM:
        assert full.totals().limits["fill_memory"].used == len(body) - 100
    follower = await full.ask()
    assert (await follower.head()).outcome == "fwd=uri-miss; collapsed"
    asked.send(body[-100:])
    assert (await leader.rest()).body == (await follower.rest()).body == body
    assert len(origin.requests) == 1


async def test_a_client_too_late_to_share_has_the_object_stored(full, origin):
    body = content(2 * MAX_LAG)
    leader = await full.ask()
    asked = await origin.next()
    asked.head(FRESH | {"ETag": '"v1"', "Content-Length": len(body)})
    asked.send(body[:-100])
    await leader.head()
    await leader.read(len(body) - 100)
    origin.answer = File(body)
    late = await full.get()
    asked.send(body[-100:])
    assert (late.outcome, late.body, (await leader.rest()).body) == (STORED, body, body)
    assert (await full.get(headers={"Range": "bytes=0-99"})).outcome == "hit"


async def test_an_object_that_two_clients_wait_for_is_stored(full, origin):
    clients = [await full.ask() for _ in range(2)]
    await full.readers(2)
    (await origin.next()).respond(SMALL)
    assert [(await each.response()).body for each in clients] == [SMALL, SMALL]
    assert (await full.get()).outcome == "hit"


async def test_a_viewer_who_reads_in_small_ranges_costs_the_origin_each_byte_once(full, origin):
    origin.answer = file = File(FILM)
    for first in range(0, len(FILM), 5000):
        part = await full.get(headers={"Range": f"bytes={first}-{first + 3999}"})
        assert part.body == FILM[first : first + 4000]
        await full.quiet()
    assert file.sent == len(FILM)


async def test_of_a_film_only_the_slices_that_were_watched_twice_are_written(full, origin):
    origin.answer = File(FILM)
    before = full.totals().written_bytes
    opening = {"Range": f"bytes=0-{SLICE - 1}"}
    assert (await full.get(headers=opening)).outcome == SKIPPED
    await scan(full, origin, 100, "more")
    origin.answer = File(FILM)
    assert (await full.get()).body == FILM
    await full.quiet()
    assert full.totals().written_bytes < before + 2 * SLICE
    assert (await full.get(headers=opening)).outcome == "hit"
    rest = [await full.get(headers={"Range": f"bytes={SLICE}-"}) for _ in range(2)]
    assert [each.outcome for each in rest] == ["fwd=partial", "hit"]
    assert rest[0].body == rest[1].body == FILM[SLICE:]


async def test_a_second_viewer_who_starts_earlier_has_the_common_slices_written(full, origin):
    origin.answer = File(FILM)
    ending = {"Range": f"bytes={3 * SLICE}-"}
    outcomes = [(await full.get(headers=each)).outcome for each in (ending, {}, ending)]
    assert outcomes == [SKIPPED, SKIPPED, "hit"]


@pytest.mark.parametrize("body", [SMALL, FILM], ids=len)
@pytest.mark.parametrize("earlier_requests", [0, 2])
async def test_a_preposition_is_stored_and_outlasts_newcomers(full, origin, body, earlier_requests):
    origin.answer = File(body)
    for _ in range(earlier_requests):
        await full.get()
    assert (await full.trigger("preposition", url().replace("https", "http")))[
        "status"
    ] == "complete"
    origin.answer = File(SMALL)
    for number in range(70):
        await full.get(f"/twice{number // 2}")
    hit = await full.get()
    assert (hit.outcome, hit.body) == ("hit", body)


@pytest.mark.parametrize("kind", ["urls", "patterns"])
@pytest.mark.parametrize("body", [SMALL, FILM], ids=len)
async def test_a_purged_object_is_gone_and_its_next_version_is_no_newcomer(
    full, origin, body, kind
):
    origin.answer = File(body)
    await full.get()
    await scan(full, origin, 100, "more")
    origin.answer = File(body)
    assert [(await full.get(each)).outcome for each in ("/a", "/b")] == [STORED, SKIPPED]
    await full.trigger("purge", *[url()] * (kind == "urls"), patterns=[url()] * (kind != "urls"))
    origin.answer = File(body[::-1], etag='"v2"')
    after = [await full.get() for _ in range(2)]
    assert [(each.outcome, each.body) for each in after] == [
        (STORED, body[::-1]),
        ("hit", body[::-1]),
    ]


async def test_a_restart_keeps_the_counts_and_the_history(start, full, origin):
    origin.answer = File(SMALL)
    for _ in range(8):
        for number in range(10):
            await full.get(f"/once{number}")
    assert (await scan(full, origin, 200, "newer"))[-2:] == [SKIPPED] * 2
    await full.stop()
    node = await started(start)
    origin.answer = File(SMALL)
    assert [(await node.get(each)).outcome for each in ("/a", "/newer199")] == [SKIPPED, STORED]
    for number in range(160):
        await node.get(f"/twice{number // 2}")
    assert {(await node.get(f"/once{number}")).outcome for number in range(10)} == {"hit"}


@pytest.mark.parametrize("eviction", ["adaptive", "lru"])
async def test_a_store_opens_with_a_damaged_note_and_under_another_order(
    start, full, tmp_path, eviction
):
    await full.stop()
    if eviction == "adaptive":
        (tmp_path / "store/eviction").write_bytes(b"torn")
    node = await started(start, eviction=eviction)
    assert ((await node.get("/once0")).outcome, node.totals().entries) == ("hit", 63)
    await node.stop()
    assert (tmp_path / "store/eviction").exists() == (eviction == "adaptive")


async def test_a_record_that_comes_after_its_slices_stands_as_high_as_they_do(start, origin):
    node = await start(storage={"eviction": "adaptive", "slice_size": 1024})
    origin.always(bytes(3000))
    await node.get()
    (partition,) = node.store.budget.partitions
    order = partition.order

    def held():
        return [key for entries in order._lists for key in entries.table]

    *slices, _ = held()
    await node.trigger("purge", url())
    for key in slices:
        order.vouch_for(key, 7)
    await node.get()
    await node.quiet()
    assert [order.standing_of(key) for key in held()] == [8] * 4
