"""Slices and byte ranges."""

import email
import random

import pytest

from tests.support.client import Cut
from tests.support.origin import FRESH, File, content

SLICE = 1024
SLICED = {"slots": 64, "slice_size": SLICE}
MOVIE = content(10 * SLICE + 300)
MIB = 2**20


@pytest.fixture
async def node(start):
    return await start(storage=SLICED)


def ranged(spec, **more):
    return {"Range": f"bytes={spec}", **more}


def parts_of(response):
    """Each range's first byte and content."""
    if "content-range" in response.headers:
        labelled = [(response.headers["content-range"], response.body)]
    else:
        head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
        parts = email.message_from_bytes(head + response.body).get_payload()
        labelled = [(part["Content-Range"], part.get_payload(decode=True)) for part in parts]
    return [(int(label.split()[1].partition("-")[0]), body) for label, body in labelled]


async def test_a_seek_into_a_cold_10_gb_file_fetches_only_what_it_needs(start, origin):
    node = await start()
    size = 10**10
    origin.answer = film = File(size=size, read=lambda first, end: bytes(end - first))
    for spec, first in (("0-99", 0), ("-100", size - 100), ("5000000000-5000000099", 5 * 10**9)):
        answer = await node.get(headers=ranged(spec))
        assert answer.headers["content-range"] == f"bytes {first}-{first + 99}/{size}"
        assert (answer.status, len(answer.body)) == (206, 100)
        await node.quiet()
        assert (await node.get(headers=ranged(spec))).outcome == "hit"
    assert film.sent <= 3 * MIB


async def test_a_small_range_does_not_wait_for_the_rest_of_its_slice(node, origin):
    client = await node.ask(headers=ranged("0-9"))
    asked = await origin.next()
    extent = {"Content-Range": f"bytes 0-{SLICE - 1}/9999", "Content-Length": SLICE}
    asked.head({**FRESH, "ETag": '"a"', **extent}, 206)
    asked.send(b"0123456789")
    assert (await client.response()).body == b"0123456789"


async def test_a_range_across_two_stored_slices(node, origin):
    origin.answer = File(MOVIE)
    await node.get(headers=ranged("0-1023"))
    await node.get(headers=ranged("1024-2047"))
    answer = await node.get(headers=ranged("1000-1099"))
    assert (answer.outcome, answer.body) == ("hit", MOVIE[1000:1100])
    assert answer.headers["content-range"] == f"bytes 1000-1099/{len(MOVIE)}"


async def test_only_the_missing_slices_are_fetched(node, origin):
    origin.answer = File(MOVIE)
    await node.get(headers=ranged("2048-4095"))
    whole = await node.get()
    assert (whole.status, whole.outcome, whole.body) == (200, "fwd=partial", MOVIE)
    later = [(asked.headers["range"], asked.headers["if-range"]) for asked in origin.requests[1:]]
    assert later == [("bytes=0-2047", '"v1"'), (f"bytes=4096-{len(MOVIE) - 1}", '"v1"')]
    assert (await node.get()).outcome == "hit"


async def test_a_plain_get_goes_upstream_as_one_and_is_cut_as_it_arrives(node, origin):
    origin.answer = File(MOVIE)
    await node.get()
    assert (await node.get(headers=ranged("-10"))).body == MOVIE[-10:]
    assert [asked.headers.get("range") for asked in origin.requests] == [None]


@pytest.mark.parametrize("obeys_if_range", [True, False])
async def test_slices_of_two_versions_are_never_joined(node, origin, obeys_if_range):
    origin.answer = File(MOVIE)
    await node.get(headers=ranged("0-1023"))
    newer = File(content(len(MOVIE), seed=2), etag='"v2"')

    def answer(asked):
        if not obeys_if_range:
            asked.headers.pop("if-range", None)
        newer(asked)

    origin.answer = answer
    client = await node.ask()
    broken = await client.head()
    with pytest.raises(Cut):
        await client.rest()
    assert MOVIE.startswith(broken.body)
    assert (await node.get()).body == newer.body


async def test_a_new_version_met_before_the_head_is_served_whole(node, origin):
    origin.answer = File(MOVIE)
    await node.get(headers=ranged("5000-5001"))
    origin.answer = newer = File(content(5000, seed=2), etag='"v2"')
    assert (await node.get()).body == newer.body


@pytest.mark.parametrize("warm", [False, True])
async def test_several_ranges(node, origin, warm):
    origin.answer = File(MOVIE)
    if warm:
        await node.get()
    answer = await node.get(headers=ranged("1-2,6-7,9000-9001,99999-"))
    assert answer.status == 206
    assert parts_of(answer) == [(1, MOVIE[1:3]), (6, MOVIE[6:8]), (9000, MOVIE[9000:9002])]


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("headers", "status", "body"),
    [
        (ranged("99999-"), 416, b""),
        (ranged(f"{len(MOVIE)}-"), 416, b""),
        (ranged("-0"), 416, b""),
        (ranged("99999-,0-1"), 206, MOVIE[:2]),
        (ranged("5-2"), 200, MOVIE),
        ({"Range": "pages=1-2"}, 200, MOVIE),
        (ranged("3000-3001", **{"If-Range": '"v1"'}), 206, MOVIE[3000:3002]),
        (ranged("3000-3001", **{"If-Range": '"v0"'}), 200, MOVIE),
        (ranged("3000-3001", **{"If-Range": 'W/"v1"'}), 200, MOVIE),
        (ranged("99999-", **{"If-Range": '"v0"'}), 200, MOVIE),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
async def test_awkward_ranges(node, origin, warm, headers, status, body):
    origin.answer = File(MOVIE)
    if warm:
        await node.get()
    answer = await node.get(headers=headers)
    assert (answer.status, answer.body) == (status, body)
    if status == 416:
        assert answer.headers["content-range"] == f"bytes */{len(MOVIE)}"


@pytest.mark.parametrize("etag", [None, '"v1"'])
async def test_an_origin_that_ignores_ranges_is_asked_once(node, origin, etag):
    origin.answer = File(MOVIE, ranges=False, etag=etag)
    for first in (9000, 10, 5000):
        answer = await node.get(headers=ranged(f"{first}-{first + 9}"))
        assert (answer.status, answer.body) == (206, MOVIE[first : first + 10])
        await node.quiet()
    assert len(origin.requests) == 1


@pytest.mark.parametrize("etag", [None, 'W/"weak"'])
async def test_parts_without_a_strong_validator_are_not_kept(node, origin, etag):
    origin.answer = File(MOVIE, etag=etag)
    assert (await node.get(headers=ranged("0-9"))).outcome.endswith("detail=no-validator")
    origin.answer = newer = File(content(len(MOVIE), seed=2), etag=etag)
    assert (await node.get()).body == newer.body


async def test_an_origin_that_sends_less_than_was_asked_for(node, origin):
    film = File(MOVIE)

    def at_most_300_bytes(asked):
        first = int(asked.headers["range"].removeprefix("bytes=").partition("-")[0])
        asked.headers["range"] = f"bytes={first}-{first + 299}"
        film(asked)

    origin.answer = at_most_300_bytes
    assert (await node.get(headers=ranged("100-2999"))).body == MOVIE[100:3000]
    assert (await node.get(headers=ranged("5000-5009"))).body == MOVIE[5000:5010]


async def test_an_origin_whose_parts_state_no_length(start, origin):
    node = await start(storage=SLICED | {"max_object": 2 * SLICE})
    film = File(MOVIE)

    def without_length(asked):
        respond = asked.respond

        def starred(body, headers, status):
            if status == 206:
                headers["Content-Range"] = headers["Content-Range"].partition("/")[0] + "/*"
            respond(body, headers, status)

        asked.respond = starred
        film(asked)

    origin.answer = without_length
    assert [(await node.get()).body for _ in range(2)] == [MOVIE, MOVIE]
    assert (await node.get("/cold", ranged("5-6"))).body == MOVIE[5:7]


@pytest.mark.parametrize("status", [302, 403, 429])
async def test_a_refusal_of_one_client_leaves_the_slices(node, origin, status):
    origin.answer = File(MOVIE)
    await node.get(headers=ranged("0-9"))
    origin.always(b"no", {}, status)
    assert (await node.get(headers=ranged("5000-5009"))).status == status
    assert (await node.get(headers=ranged("0-9"))).outcome == "hit"


async def test_ranges_that_cannot_be_kept_are_soon_relayed_as_they_are(node, origin):
    origin.answer = File(MOVIE, etag=None)
    for _ in range(2):
        assert (await node.get(headers=ranged("5-6"))).body == MOVIE[5:7]
    assert [asked.headers["range"] for asked in origin.requests] == ["bytes=0-1023", "bytes=5-6"]


async def test_a_far_range_does_not_wait_for_anothers_download(node, origin):
    downloader = await node.ask()
    (await origin.next()).head({**FRESH, "Content-Length": len(MOVIE)})
    await downloader.head()
    origin.answer = File(MOVIE, etag=None)
    assert (await node.get(headers=ranged("-10"))).body == MOVIE[-10:]


async def test_an_unsolicited_206_is_a_bad_gateway(node, origin):
    origin.always(b"01", {**FRESH, "Content-Range": "bytes 0-1/9"}, 206)
    assert (await node.get()).status == 502


@pytest.mark.parametrize("seed", range(12))
async def test_any_range_with_any_slices_held_gives_the_origins_bytes(start, origin, seed):
    chance = random.Random(seed)
    disk = {"path": "store", "memory": 4096} if seed % 3 == 0 else {}
    node = await start(storage=SLICED | disk)
    for number in range(12):
        size = chance.choice([1, SLICE, SLICE + 1, 4 * SLICE, chance.randrange(1, 9 * SLICE)])
        body = content(size, seed=number).replace(b"\r", b"r").replace(b"\n", b"n")
        etag = chance.choice(['"v"', '"v"', '"v"', None])
        origin.answer = File(body, etag=etag, ranges=chance.random() < 0.8)
        for start_of_slice in range(0, size, SLICE):
            if chance.random() < 0.5:
                await node.get(f"/{number}", ranged(f"{start_of_slice}-{start_of_slice}"))
        for _ in range(4):
            first, count = chance.randrange(size), chance.randrange(1, size + 9)
            spec, expected = chance.choice(
                [
                    (f"{first}-{first + count - 1}", (first, body[first : first + count])),
                    (f"{first}-", (first, body[first:])),
                    (f"-{count}", (max(0, size - count), body[-count:])),
                ]
            )
            assert parts_of(await node.get(f"/{number}", ranged(spec))) == [expected]
        assert (await node.get(f"/{number}")).body == body


async def test_an_open_range_is_fetched_in_runs_that_grow_with_what_was_read(start, origin):
    node = await start()
    origin.answer = File(film := content(40 * 2**20))
    await node.get(headers={"Range": "bytes=0-0"})
    assert (await node.get(headers={"Range": f"bytes={2**20}-"})).body == film[2**20 :]
    starts = [int(asked.headers["range"][6:].partition("-")[0]) for asked in origin.requests]
    assert [start // 2**20 for start in starts] == [0, 1, 5, 9, 13, 17, 21, 26, 33]
