"""Three workers, which from outside are one cache. Connections go to them in turn."""

import asyncio
import random
import ssl

import pytest

from opencache.node.member import Member
from opencache.node.worker import Identity
from opencache.store.shared import remote
from tests.support.clock import until
from tests.support.node import certificate_for, trusting, url
from tests.support.origin import FRESH, File, content

MIB = 2**20
FILM = content(10_000)
EVERY = range(3)


@pytest.fixture(params=[{}, {"path": "store"}], ids=["memory", "disk"])
def storage(request):
    return {"slice_size": 1024, **request.param}


@pytest.fixture
async def node(start, storage):
    node = await start(workers=3, storage=storage)
    await until(lambda: not node.store.loading)
    return node


async def from_each(node, *arguments, **options):
    return [await node.get(*arguments, worker=worker, **options) for worker in EVERY]


@pytest.mark.parametrize("body", [b"small", FILM], ids=len)
async def test_what_one_worker_stores_is_a_hit_in_all(node, origin, body):
    origin.answer = File(body)
    await node.get(worker=0)
    assert [(each.outcome, each.body) for each in await from_each(node)] == [("hit", body)] * 3
    totals = node.totals()
    assert (totals.hits, totals.misses, totals.hit_bytes) == (3, 1, 3 * len(body))
    assert (await node.api("/api/totals")).json()["hit_bytes"] == totals.hit_bytes


@pytest.mark.parametrize("validator", [{}, {"ETag": '"a"'}])
async def test_concurrent_misses_make_one_origin_request(start, origin, validator):
    node, body = await start(workers=3), content(3 * MIB)
    clients = [await node.ask() for _ in range(6)]
    await node.readers(6)
    (await origin.next()).respond(body, FRESH | validator)
    answers = await asyncio.gather(*(client.response() for client in clients))
    assert {answer.body == body for answer in answers} == {True}
    assert [answer.outcome.endswith("collapsed") for answer in answers].count(True) == 5
    assert len(origin.requests) == 1


async def test_a_worker_that_is_slow_to_run_keeps_its_place_in_a_fetch(start, origin, monkeypatch):
    monkeypatch.setattr("opencache.fill.window.GRACE_SECONDS", 20)
    monkeypatch.setattr("opencache.fill.mirror.CHUNK", 16 * 1024)
    node, body = await start(workers=3, storage={"max_object": "1MiB"}), content(16 * MIB)
    clients = [await node.ask() for _ in EVERY]
    await node.readers(3)
    (asked := await origin.next()).start_chunks()
    asked.chunk(body)
    asked.chunk(b"")
    answers = await asyncio.gather(*(client.response() for client in clients))
    assert [answer.body == body for answer in answers] == [True] * 3


async def test_a_stalled_client_of_another_worker_holds_nobody_up(start, origin):
    node, body = await start(workers=3, storage={"max_object": "1MiB"}), content(32 * MIB)
    leader = await node.ask(worker=0)
    asked = await origin.next()
    await node.ask(worker=1)
    await node.readers(2)
    File(body)(asked)
    assert (await leader.response()).body == body


async def test_a_missing_slice_is_fetched_once(node, origin):
    origin.answer = file = File(FILM)
    await node.get(headers={"Range": "bytes=0-9"})
    origin.answer = None
    clients = [await node.ask(headers={"Range": "bytes=5000-5009"}) for _ in EVERY]
    await node.readers(3)
    file(await origin.next())
    assert [(await client.response()).body for client in clients] == [FILM[5000:5010]] * 3
    assert len(origin.requests) == 2


async def test_a_private_answer_reaches_no_other_worker(node, origin):
    clients = [await node.ask(headers={"X-User": str(worker)}) for worker in EVERY]
    await node.readers(3)
    for _ in EVERY:
        asked = await origin.next()
        asked.respond(asked.headers["x-user"], {"Cache-Control": "private"})
    assert [(await client.response()).body for client in clients] == [b"0", b"1", b"2"]


async def test_a_follower_gets_no_cookie_of_the_leaders(start, origin):
    node = await start(workers=3, provider={"set_cookie": "strip"})
    leader = await node.ask(worker=0)
    asked = await origin.next()
    follower = await node.ask(worker=1)
    await node.readers(2)
    asked.respond(headers=FRESH | {"Set-Cookie": "id=1"})
    assert "set-cookie" in (await leader.response()).headers
    assert "set-cookie" not in (await follower.response()).headers


async def test_a_fetch_lasts_while_any_worker_has_a_client_for_it(node, origin):
    leader = await node.ask(worker=0)
    asked = await origin.next()
    follower = await node.ask(worker=1)
    await node.readers(2)
    leader.close()
    await node.readers(1)
    assert not asked.hung_up.is_set()
    follower.close()
    await asked.hung_up.wait()


async def test_one_worker_refreshes_what_is_stale_for_all(node, origin, clock):
    origin.always(b"old", {"Cache-Control": "max-age=1, stale-while-revalidate=60"})
    await node.get()
    origin.answer = None
    await clock.advance(2)
    assert [each.body for each in await from_each(node)] == [b"old"] * 3
    assert len(node.fetches()) == 1
    (await origin.next()).respond(b"new")
    await node.quiet()
    assert [each.body for each in await from_each(node)] == [b"new"] * 3


async def test_variants_that_are_stored_at_once_are_all_kept(node, origin):
    languages = ["de", "en", "fr"]
    fields = [{"Accept-Language": each, "Cache-Control": "no-cache"} for each in languages]
    clients = [await node.ask(headers=each) for each in fields]
    for asked in [await origin.next() for _ in EVERY]:
        asked.respond(asked.headers["accept-language"], FRESH | {"Vary": "Accept-Language"})
    for client in clients:
        await client.response()
    again = [await node.get(headers={"Accept-Language": each}) for each in languages]
    assert [(each.outcome, each.body.decode()) for each in again] == [
        ("hit", language) for language in languages
    ]


ERASERS = {
    "purge": lambda node: node.trigger("purge", url()),
    "invalidate": lambda node: node.trigger("invalidate", url()),
    "pattern": lambda node: node.trigger("purge", patterns=[url("/*")]),
    "put": lambda node: node.get(method="PUT", body=b"new"),
}


@pytest.mark.parametrize("erase", ERASERS.values(), ids=ERASERS)
async def test_no_worker_serves_its_copy_after_a_purge(node, origin, erase):
    origin.always(b"old")
    await node.get()
    await from_each(node)
    assert all(worker.store.hot.size for worker in node.workers)
    origin.always(b"new")
    await erase(node)
    assert [each.body for each in await from_each(node)] == [b"new"] * 3


@pytest.mark.parametrize("erase", ERASERS.values(), ids=ERASERS)
async def test_a_fetch_from_before_a_purge_is_neither_joined_nor_stored(node, origin, erase):
    early = [await node.ask(worker=worker) for worker in (0, 1)]
    await node.readers(2)
    asked = await origin.next()
    origin.always(b"new", {"Cache-Control": "max-age=0"})
    await erase(node)
    assert [each.body for each in await from_each(node)] == [b"new"] * 3
    asked.respond(b"old")
    assert [(await client.response()).body for client in early] == [b"old"] * 2
    assert (await node.get()).body == b"new"


async def test_a_worker_that_has_not_heard_of_a_purge_stores_nothing(node, origin):
    client = await node.ask(worker=0)
    asked = await origin.next()
    await node.trigger("purge", url())
    assert not node.fetches()[0]._keeper.is_void
    asked.respond(b"old")
    assert (await client.response()).outcome == "fwd=uri-miss; detail=purged"
    assert node.totals().entries == 0


async def test_copies_of_what_is_gone_leave_memory(node, origin, clock):
    origin.answer = File(FILM)
    await node.get()
    await from_each(node)
    await node.trigger("purge", url())
    for _ in range(40):
        await clock.advance(0.1)
    assert [worker.store.hot.size for worker in node.workers] == [0] * 3


async def test_a_replaced_version_stays_for_a_reader_in_another_worker(start, origin):
    node, old = await start(workers=3), content(24 * MIB)
    origin.answer = File(old)
    await node.get(worker=0)
    slow = await node.ask(worker=1)
    await slow.head()
    origin.always(b"new")
    await node.get(headers={"Cache-Control": "no-cache"}, worker=2)
    await node.quiet()
    assert (await slow.rest()).body == old
    await until(lambda: node.totals().entries == 1)


async def test_the_limit_on_connections_is_the_nodes(start, origin):
    origin.always()
    node = await start(workers=3, limits={"connections": 4})
    statuses = [(await (await node.ask()).response()).status for _ in range(6)]
    assert statuses == [200] * 4 + [503] * 2
    assert node.totals().limits["connections"].used == 4


async def test_the_limits_on_the_origin_are_the_nodes(start, origin):
    node = await start(workers=3, provider={"origin_connections": 1, "origin_queue": 1})
    first = await node.ask("/0", worker=0)
    asked = await origin.next()
    queued = await node.ask("/1", worker=1)
    await until(lambda: node.totals().limits["origin_queue"].used == 1)
    assert (await node.get("/2", worker=2)).status == 503
    assert len(origin.requests) == 1
    asked.respond()
    (await origin.next()).respond()
    assert [(await client.response()).status for client in (first, queued)] == [200, 200]


async def test_a_busy_worker_does_not_keep_the_origin_to_itself(start, origin, monkeypatch):
    monkeypatch.setattr("opencache.origin.tickets.MAX_HEAD_START_NS", 0)
    node = await start(workers=3, provider={"origin_connections": 1})
    await node.ask("/0", worker=0)
    asked = await origin.next()
    for queued, worker in enumerate((1, 0, 0), start=1):
        await node.ask(f"/{queued}", worker=worker)
        await until(lambda n=queued: node.totals().limits["origin_queue"].used == n)
    asked.respond()
    assert (await origin.next()).target == "/1"


async def test_an_origin_that_failed_one_worker_is_passed_over_by_all(start, origin):
    origin.always()
    node = await start(workers=3, provider={"origin": ["http://127.0.0.1:1", origin.url]})
    assert [(await node.get(f"/{number}")).status for number in EVERY] == [200] * 3
    assert [(each.up, each.failures) for each in node.totals().origins] == [(False, 1), (True, 0)]


async def test_a_loop_through_another_worker_is_seen(node, origin):
    origin.always()
    await node.get(worker=0)
    looped = {"CDN-Loop": origin.requests[0].headers["cdn-loop"]}
    assert (await node.get("/b", looped, worker=1)).status == 508


async def test_a_tls_session_resumes_on_another_worker(start, origin, tmp_path):
    origin.always()
    node = await start(workers=3, provider={"tls": certificate_for(tmp_path, "films.example")})
    context, session, resumed = trusting(), None, []

    def ask(address):
        with context.wrap_socket(
            ssl.socket(), server_hostname="films.example", session=session
        ) as connection:
            connection.connect((address.host, address.port))
            connection.sendall(b"GET /a HTTP/1.1\r\nHost: films.example\r\n\r\n")
            connection.recv(1000)
            resumed.append(connection.session_reused)
            return connection.session

    for address in node.doors["https"]:
        session = await asyncio.to_thread(ask, address)
    assert resumed == [False, True, True]


async def test_a_reload_reaches_every_worker_or_none(start, origin, monkeypatch):
    origin.always()
    node, prepare = await start(workers=3), Member.prepare
    both = {"films": {}, "news": {}}

    async def refuse_in_the_last(member, snapshot):
        return "no room" if member.board.column == 3 else await prepare(member, snapshot)

    with monkeypatch.context() as patch:
        refuse_in_the_last.__name__ = "prepare"
        patch.setattr(Member, "prepare", refuse_in_the_last)
        await node.reload(workers=3, providers=both)
    assert node.node.status().reload.error == "no room"
    assert [each.status for each in await from_each(node, host="news.example")] == [421] * 3
    await node.reload(workers=2, providers=both)
    assert [each.status for each in await from_each(node, host="news.example")] == [200] * 3
    assert node.node.status().reload.needs_restart == ("workers",)


@pytest.mark.parametrize("counts", [(1, 3), (3, 1), (3, 2)])
async def test_a_store_opens_whole_under_any_number_of_workers(start, origin, counts):
    origin.answer, storage = File(FILM), {"path": "store", "slice_size": 4096}
    outcomes = []
    for workers in counts:
        node = await start(workers=workers, storage=storage)
        await until(lambda node=node: not node.store.loading)
        answers = [await node.get(f"/{number}") for number in range(6)]
        outcomes.append({(each.outcome, each.body) for each in answers})
        await node.stop()
    assert outcomes == [{("fwd=uri-miss; stored", FILM)}, {("hit", FILM)}]


@pytest.mark.parametrize("eviction", ["lru", "adaptive"])
async def test_four_workers_get_the_hits_of_one(start, origin, monkeypatch, storage, eviction):
    # The same keys in both nodes, and uses that are reported only with a miss: no luck or timing.
    monkeypatch.setattr(
        "opencache.node.node.Identity", lambda _, loop_id: Identity(bytes(32), loop_id)
    )
    monkeypatch.setattr(remote, "NOTE_SECONDS", 3600)
    origin.always(bytes(900))
    chance, ratios = random.Random(1), []
    asked = chance.choices(range(2000), [rank**-0.8 for rank in range(1, 2001)], k=3000)
    for workers in (1, 4):
        own = {"slots": 200, "slot_size": 4224, "eviction": eviction}
        own |= {"path": f"store{workers}"} if "path" in storage else {}
        node = await start(workers=workers, storage=own)
        await until(lambda node=node: not node.store.loading)
        clients = [await node.connect() for _ in range(4)]
        for number in asked:
            await chance.choice(clients).ask(f"/{number}").response()
        ratios.append(node.totals().hits / len(asked))
        await node.stop()
    assert 0.2 < ratios[0] < 0.8
    assert ratios[1] == pytest.approx(ratios[0], abs=0.005)
