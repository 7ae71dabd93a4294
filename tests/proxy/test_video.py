"""Video and downloads, as real origins and players do them."""

import email.utils

import pytest

from tests.support.client import Cut
from tests.support.clock import until
from tests.support.origin import FRESH, File, content

SLICE = 1024
SLICED = {"slice_size": SLICE}
FILM = content(10 * SLICE)
OLD = "Sun, 06 Nov 2022 08:49:37 GMT"
NEWER = "Mon, 07 Nov 2022 08:49:37 GMT"
LIVE = "9007199254740991"


@pytest.fixture
async def node(start):
    return await start(storage=SLICED)


def ranged(spec, **more):
    return {"Range": f"bytes={spec}"} | {name.replace("_", "-"): v for name, v in more.items()}


async def test_an_object_with_no_validator_whose_end_was_evicted_is_fetched_again(start, origin):
    node = await start(storage=SLICED | {"slots": 1, "max_object": "1MiB"})
    origin.answer = film = File(content(300 * SLICE), etag=None)
    await node.get()
    origin.always(bytes(900))
    number = 0
    while node.totals().evictions < 20:
        assert (await node.get(headers=ranged(f"0-{270 * SLICE}"))).outcome == "hit"
        for _ in range(20):
            await node.get(f"/other/{(number := number + 1)}")
    origin.answer = film
    assert (await node.get()).body == film.body


@pytest.mark.parametrize("lifetime", [FRESH, {}], ids=["stated", "guessed"])
async def test_a_206_need_not_repeat_last_modified_after_if_range(node, origin, lifetime):
    def answer(asked):
        is_conditional = asked.headers.pop("if-range", None) == OLD
        dated = {} if is_conditional else {"Last-Modified": OLD}
        File(FILM, etag=None, headers=lifetime | dated)(asked)

    origin.answer = answer
    await node.get(headers=ranged("0-9"))
    assert (await node.get()).body == FILM
    assert (await node.get()).outcome == "hit"


def azure(body, version):
    return File(body, etag=f"0x8D{version}", headers=FRESH | {"Last-Modified": OLD})


def tomcat(body, version):
    modified = OLD if version == 1 else NEWER
    return File(body, etag='W/"10240-1"', headers=FRESH | {"Last-Modified": modified})


@pytest.mark.parametrize("server", [azure, tomcat])
async def test_ranges_are_kept_under_an_imperfect_etag(node, origin, server):
    origin.answer = server(FILM, 1)
    for spec in ("0-9", "5000-5009"):
        await node.get(headers=ranged(spec))
        assert (await node.get(headers=ranged(spec))).outcome == "hit"
    assert (await node.get()).body == FILM
    assert origin.answer.sent == len(FILM)


@pytest.mark.parametrize("server", [azure, tomcat])
async def test_an_imperfect_etag_never_joins_two_versions(node, origin, server):
    origin.answer = server(FILM, 1)
    await node.get(headers=ranged("0-9"))
    origin.answer = server(newer := content(len(FILM), seed=1), 2)
    with pytest.raises(Cut):
        await node.get()
    assert (await node.get()).body == newer


@pytest.mark.parametrize("doubt", ["just changed", "compressed"])
async def test_a_date_beside_a_weak_etag_may_prove_nothing(node, origin, clock, doubt):
    recent = {"Last-Modified": email.utils.formatdate(clock.now - 5, usegmt=True)}
    encoded = {"Last-Modified": OLD, "Content-Encoding": "gzip"}
    fields = FRESH | (recent if doubt == "just changed" else encoded)
    origin.answer = File(FILM, etag='W/"a"', headers=fields)
    assert (await node.get(headers=ranged("0-9"))).outcome.endswith("detail=no-validator")


async def test_a_client_may_resume_by_an_unquoted_etag(node, origin):
    origin.answer = azure(FILM, 1)
    await node.get()
    assert (await node.get(headers=ranged("5-9", If_Range="0x8D1"))).body == FILM[5:10]


@pytest.mark.parametrize("condition", [{"If_Unmodified_Since": OLD}, {"If_Match": '"v0", "v1"'}])
async def test_ranges_under_a_precondition_that_holds_are_kept_and_are_hits(
    node, origin, condition
):
    origin.answer = File(FILM, headers=FRESH | {"Last-Modified": OLD})
    for first in (0, 5000):
        await node.get(headers=ranged(f"{first}-{first + 9}", **condition))
        hit = await node.get(headers=ranged(f"{first}-{first + 9}", **condition))
        assert (hit.outcome, hit.body) == ("hit", FILM[first : first + 10])


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("condition", [{"If_Unmodified_Since": OLD}, {"If_Match": '"v0"'}])
async def test_a_precondition_that_does_not_hold_is_the_origins_to_judge(
    node, origin, condition, warm
):
    film = File(FILM, headers=FRESH | {"Last-Modified": NEWER})

    def answer(asked):
        is_conditional = {"if-match", "if-unmodified-since"} & set(asked.headers)
        asked.respond(b"", {}, 412) if is_conditional else film(asked)

    origin.answer = answer
    if warm:
        await node.get()
    assert (await node.get(headers=ranged("0-9", **condition))).status == 412


@pytest.mark.parametrize(("count", "status"), [(255, 206), (513, 200)])
async def test_many_ranges_are_served_and_too_many_get_the_whole(node, origin, count, status):
    origin.answer = File(FILM)
    answer = await node.get(headers=ranged(",".join(f"{n * 9}-{n * 9}" for n in range(count))))
    assert answer.status == status
    assert answer.body == FILM if status == 200 else answer.body.count(b"Content-Range") == count


async def test_a_range_of_a_growing_segment_is_sent_as_it_arrives(node, origin):
    client = await node.ask(headers=ranged("1000-1999"))
    (asked := await origin.next()).start_chunks()
    asked.chunk(FILM[:1500])
    head = await client.head()
    assert (head.status, head.headers["content-range"]) == (206, "bytes 1000-1999/*")
    assert await client.read(500) == FILM[1000:1500]
    asked.chunk(FILM[1500:2500])
    assert (await client.rest()).body == FILM[1000:2000]
    earlier = await node.get(headers=ranged("0-999"))
    assert (earlier.status, earlier.body) == (206, FILM[:1000])
    asked.chunk(b"")
    await node.quiet()
    assert ((await node.get()).body, len(origin.requests)) == (FILM[:2500], 1)


async def test_a_growing_segment_that_ends_within_a_range_ends_it_in_an_abort(node, origin):
    client = await node.ask(headers=ranged("0-1999"))
    (asked := await origin.next()).start_chunks()
    asked.chunk(FILM[:500])
    await client.head()
    asked.chunk(b"")
    with pytest.raises(Cut):
        await client.rest()


@pytest.mark.parametrize(
    ("spec", "status", "body"), [("5-99", 206, FILM[5:50]), ("60-99", 416, b"")]
)
async def test_a_range_past_the_end_of_a_chunked_body(node, origin, spec, status, body):
    origin.answer = lambda asked: (asked.start_chunks(), asked.chunk(FILM[:50]), asked.chunk(b""))
    answer = await node.get(headers=ranged(spec))
    assert (answer.status, answer.body) == (status, body)


@pytest.mark.parametrize("last", [LIVE, ""])
@pytest.mark.parametrize("first", [0, 100, 3000])
async def test_viewers_of_one_open_range_of_a_growing_segment_share_a_fetch(
    node, origin, first, last
):
    viewers = [await node.ask(headers=ranged(f"{first}-{last}")) for _ in range(10)]
    await node.readers(10)
    asked = await origin.next()
    start = int(asked.headers["range"][6:].partition("-")[0])
    extent = {"Content-Range": f"bytes {start}-{LIVE}/*", "Transfer-Encoding": "chunked"}
    asked.head(FRESH | extent, 206)
    asked.chunk(FILM[start:6000])
    for viewer in viewers:
        await viewer.head()
        await viewer.read(6000 - first)
    for _ in range(10):
        viewers.append(late := await node.ask(headers=ranged(f"{first}-{last}")))
        assert (await late.head()).headers["content-range"] == f"bytes {first}-{LIVE}/*"
    asked.chunk(FILM[6000:])
    asked.chunk(b"")
    assert {(await viewer.rest()).body for viewer in viewers} == {FILM[first:]}
    assert len(origin.requests) == 1


@pytest.mark.parametrize(("behind", "fetches"), [(4, 1), (10, 1), (11, 3)])
async def test_an_origins_clock_may_be_a_little_behind(node, origin, clock, behind, fetches):
    date = email.utils.formatdate(clock.now - behind, usegmt=True)
    origin.always(headers={"Cache-Control": "max-age=2", "Date": date})
    for _ in range(3):
        await node.get()
    assert len(origin.requests) == fetches


async def test_a_viewer_who_reads_only_what_is_stored_is_a_hit(start, origin):
    node = await start()
    origin.answer = File(content(40 * 2**20))
    await node.get(headers=ranged(f"0-{30 * 2**20}"))
    viewer = await node.ask(headers=ranged("0-"))
    await viewer.head()
    await viewer.read(2**20)
    viewer.close()
    await until(lambda: node.totals().hits)
    assert (node.totals().misses, len(origin.requests)) == (1, 1)


async def test_a_response_that_fetches_far_into_a_film_is_no_hit(node, origin):
    origin.answer = film = File(content(400 * SLICE))
    await node.get(headers=ranged(f"0-{300 * SLICE}"))
    answer = await node.get()
    assert (answer.outcome, answer.body) == ("fwd=partial", film.body)
    assert (node.totals().hits, node.totals().misses) == (0, 2)


@pytest.mark.parametrize(
    ("target", "credentials"),
    [
        ("/a", {"Authorization": "AWS4-HMAC-SHA256 SignedHeaders=host;range, Signature=1"}),
        ("/a", {"Authorization": "SharedKey account:1"}),
        ("/a?X-Amz-SignedHeaders=host%3Brange&X-Amz-Signature=1", {}),
    ],
)
@pytest.mark.parametrize("partly_stored", [False, True])
async def test_a_signed_range_passes_unchanged(node, origin, target, credentials, partly_stored):
    origin.answer = File(FILM, headers={"Cache-Control": "public, max-age=60"})
    if partly_stored and credentials:
        await node.get(target, ranged("0-9"))
    answer = await node.get(target, ranged("1000-1099") | credentials)
    assert (answer.body, origin.requests[-1].headers["range"]) == (
        FILM[1000:1100],
        "bytes=1000-1099",
    )


async def test_two_ranges_of_a_cold_film_and_the_first_client_leaves(node, origin):
    """The story that fill/__init__.py tells."""
    first = await node.ask(headers=ranged("0-2999"))
    opening = await origin.next()
    second = await node.ask(headers=ranged("8000-8999"))
    await node.readers(2)
    extent = {"Content-Range": f"bytes 0-3071/{len(FILM)}", "Content-Length": 3072}
    opening.head(FRESH | {"ETag": '"v1"'} | extent, 206)
    opening.send(FILM[:1500])
    later = await origin.next()
    assert (later.headers["range"], later.headers["if-range"]) == ("bytes=7168-9215", '"v1"')
    await first.head()
    await first.read(1500)
    first.close()
    await opening.hung_up.wait()
    File(FILM)(later)
    assert (await second.response()).body == FILM[8000:9000]
    assert (await node.get(headers=ranged("0-999"))).outcome == "hit"


async def test_a_broken_fetch_of_missing_slices_is_resumed_and_loses_none(node, origin):
    origin.answer = film = File(FILM)
    await node.get(headers=ranged("0-4999"))
    origin.answer = None
    client = await node.ask(headers=ranged("7168-"))
    extent = {"Content-Range": f"bytes 7168-10239/{len(FILM)}", "Content-Length": 3072}
    (asked := await origin.next()).head(FRESH | {"ETag": film.etag} | extent, 206)
    asked.send(FILM[7168:8500])
    origin.answer = film
    asked.close()
    assert (await client.response()).body == FILM[7168:]
    assert (await node.get(headers=ranged("0-4999"))).outcome == "hit"


async def test_a_paused_viewer_goes_on_after_the_origin_has_hung_up(start, origin):
    node = await start()
    origin.answer = film = File(content(40 * 2**20))
    viewer = await node.ask()
    await viewer.head()
    await until(lambda: node.fetches()[0].window.has_waited_for_readers)
    origin.requests[0].reset()
    assert (await viewer.rest()).body == film.body
    assert (await node.get(headers=ranged("0-99"))).outcome == "hit"


async def test_viewers_of_a_growing_segment_pass_over_a_fetch_that_began_further_in(node, origin):
    def answer(asked):
        start = int(asked.headers["range"][6:].partition("-")[0])
        extent = {"Content-Range": f"bytes {start}-{LIVE}/*", "Transfer-Encoding": "chunked"}
        asked.head(FRESH | extent, 206)
        asked.chunk(FILM[start:])

    origin.answer = answer
    for first in (8000, 0, 0, 0):
        await (viewer := await node.ask(headers=ranged(f"{first}-{LIVE}"))).head()
        assert await viewer.read(len(FILM) - first) == FILM[first:]
    assert len(origin.requests) == 2


@pytest.mark.parametrize(("signed", "sent"), [("host", "gzip"), ("accept-encoding", "gzip, zstd")])
async def test_only_a_signature_that_lists_it_keeps_an_encoding_as_written(
    node, origin, signed, sent
):
    origin.always()
    await node.get(
        headers={"Authorization": f"AWS4 SignedHeaders={signed}", "Accept-Encoding": "gzip, zstd"}
    )
    assert origin.requests[0].headers["accept-encoding"] == sent
