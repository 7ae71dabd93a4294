"""Films misbehaves, and news must not notice. docs/isolation.md lists the limits."""

import asyncio
import base64
import json
import os
import threading
from contextlib import contextmanager

import pytest
from joserfc import jwk, jwt

from opencache import turns
from opencache.cache import keys
from opencache.edge import server
from opencache.rules.patterns import Expression
from opencache.store import disk, files, reading
from opencache.store.pagecache import PageCache
from tests.support.client import Cut, request_bytes
from tests.support.clock import until
from tests.support.node import url
from tests.support.origin import FRESH, File, ScriptedOrigin

MIB = 2**20
NEWS = "news.example"
COSTLY = "*a" + "?" * 20
LONG_TARGET = "/" + "ab" * 8000


@pytest.fixture
async def both(start):
    """Starts a node for films, on `origin`, and for news, on a healthy one."""
    healthy = await ScriptedOrigin().start()
    healthy.always(bytes(100_000))

    async def both(films=None, news=None, **settings):
        providers = {"films": films or {}, "news": {"origin": healthy.url, **(news or {})}}
        return await start(providers=providers, **settings)

    yield both
    await healthy.stop()


def endless(asked):
    """More than any buffer takes, with no memory spent here."""

    async def send():
        asked.head(FRESH | {"ETag": '"a"', "Content-Length": 2**30})
        while not asked.writer.is_closing():
            asked.send(bytes(MIB // 4))
            await asyncio.sleep(0)
            await asyncio.gather(asked.writer.drain(), return_exceptions=True)

    asked.sending = asyncio.create_task(send())


async def is_refused_for(node, limit, status=503):
    answer = await node.get("/refused")
    is_counted = node.totals().limits[limit].refusals == 1
    return answer.status == status and limit.encode() in answer.body and is_counted


@pytest.mark.parametrize("headers", [{}, {"Cache-Control": "no-store"}], ids=["filled", "relayed"])
async def test_slow_viewers_hold_no_origin_connection(start, origin, headers):
    node = await start(provider={"origin_connections": 4, "read_timeout": "5s"})
    origin.answer = endless
    for number in range(6):
        assert (await (await node.ask(f"/film/{number}", headers)).head()).status == 200
    origin.always()
    assert (await node.get()).status == 200
    limits = node.totals().limits
    assert (limits["transfers"].used, limits["origin_connections"].used) == (6, 0)


@pytest.mark.http1("it writes part of a request")
async def test_slow_uploads_hold_no_origin_connection(start, origin):
    node = await start(provider={"origin_connections": 1})
    origin.always()
    for _ in range(3):
        (await node.connect()).send(request_bytes(method="PUT", body=bytes(100))[:-50])
    await until(lambda: len(origin.requests) == 3)
    assert (await node.get()).status == 200


async def test_past_the_limit_of_transfers_only_large_responses_are_refused(start, origin):
    node = await start(provider={"transfers": 1})
    origin.answer = endless
    await (viewer := await node.ask("/film")).head()
    assert await is_refused_for(node, "transfers")
    origin.always()
    assert (await node.get("/small")).status == 200
    viewer.close()
    await until(lambda: not node.totals().limits["transfers"].used)


async def test_a_full_origin_queue_is_named(start, origin):
    node = await start(provider={"origin_connections": 1, "origin_queue": 0})
    await node.ask()
    await origin.next()
    assert await is_refused_for(node, "origin_queue")


async def test_a_wait_for_an_origin_connection_that_times_out_is_named(start, origin):
    node = await start(provider={"origin_connections": 1})
    await node.ask()
    await origin.next()
    await node.reload(provider={"origin_connections": 1, "read_timeout": "50ms"})
    assert await is_refused_for(node, "origin_connections", 504)


async def stall_fills(node, origin, count):
    def stall(asked):
        asked.head(FRESH | {"ETag": '"a"', "Content-Length": 50 * MIB})
        asked.send(bytes(1_000_000))

    origin.answer = stall
    for number in range(count):
        await (viewer := await node.ask(f"/stalled/{number}")).head()
        await viewer.read(1_000_000)


async def test_stalled_fills_take_nobodys_space(both, origin):
    node = await both(news={"min_slots": 32}, storage={"slots": 64})
    await stall_fills(node, origin, 80)
    for _ in range(2):
        outcomes = {(await node.get(f"/{number}", host=NEWS)).outcome for number in range(300)}
    assert outcomes == {"hit"}


async def test_past_fill_memory_a_response_is_relayed(start, origin):
    node = await start(provider={"fill_memory": "2MB"})
    await stall_fills(node, origin, 2)
    assert node.totals().limits["fill_memory"].used == 2_000_000
    origin.answer = film = File(bytes(3 * MIB))
    answer = await node.get()
    assert (answer.body, answer.outcome) == (film.body, "fwd=uri-miss; detail=fill-memory")


async def test_clients_of_a_silent_origin_leave_others_their_connections(both):
    node = await both(limits={"connections": 40})
    for _ in range(30):
        await node.ask()
    await node.readers(30)
    assert await is_refused_for(node, "connections")
    readers = [await node.ask(host=NEWS) for _ in range(10)]
    assert {(await reader.response()).status for reader in readers} == {200}


async def test_connections_that_ask_for_nothing_make_way(both, monkeypatch):
    monkeypatch.setattr(server, "MARGIN", 2)
    node = await both(limits={"connections": 4})
    oldest, *_ = [await node.connect() for _ in range(6)]
    await until(lambda: len(node.connections()) == 6)
    assert (await node.get(host=NEWS)).status == 200
    assert await oldest.is_closed()


async def test_a_connection_counts_for_the_provider_of_its_latest_request(both, origin):
    node = await both()
    origin.always()
    client = await node.ask()
    await client.response()
    await client.ask(host=NEWS).response()
    assert [node.totals(name).limits["connections"].used for name in ("films", "news")] == [0, 1]


@contextmanager
def held_up(monkeypatch, owner, name, applies):
    """Calls of this function wait while the block runs. It gives their threads."""
    original, released, threads = getattr(owner, name), threading.Event(), []

    def waiting(*arguments):
        if applies(*arguments):
            threads.append(threading.current_thread())
            assert threading.current_thread() is not threading.main_thread()
            released.wait(20)
        return original(*arguments)

    monkeypatch.setattr(owner, name, waiting)
    try:
        yield threads
    finally:
        released.set()


def long_matches_held_up(monkeypatch):
    return held_up(monkeypatch, Expression, "matches", lambda _, text: len(text) > 10_000)


@pytest.mark.parametrize(("ending", "outcome"), [("c", "hit"), ("", "fwd=uri-miss; stored")])
async def test_a_costly_pattern_is_matched_off_the_loop(both, origin, monkeypatch, ending, outcome):
    node = await both()
    origin.always()
    await node.get(LONG_TARGET + "b")
    await node.trigger("purge", patterns=[url("/" + COSTLY * 90 + "*" + ending)])
    with long_matches_held_up(monkeypatch) as matching:
        client = await node.ask(LONG_TARGET + "b")
        await until(lambda: matching)
        assert (await node.get(host=NEWS)).status == 200
    assert (await client.response()).outcome == outcome


async def test_a_costly_signed_expression_is_matched_off_the_loop(
    both, origin, monkeypatch, tmp_path
):
    key = {"kty": "oct", "k": base64.urlsafe_b64encode(os.urandom(33)).decode()}
    (tmp_path / "key.jwk").write_text(json.dumps(key))
    monkeypatch.setattr(turns, "MAX_SLOW_MATCHES", 2)
    node = await both({"signing": {"issuers": {"films": "key.jwk"}}})
    origin.always()
    claims = {"cdniuc": "regex:" + ".*a.{20}" * 9 + ".*b"}
    token = jwt.encode({"alg": "HS256"}, claims, jwk.import_key(key))
    good, bad = (f"{LONG_TARGET}{last}?URISigningPackage={token}" for last in "bc")
    with long_matches_held_up(monkeypatch):
        clients = [await node.ask(good), await node.ask(bad)]
        await until(lambda: node.totals().limits["slow_matches"].used == 2)
        refused = await node.get(good)
        assert refused.status == 503 and b"slow_matches" in refused.body
        assert (await node.get(host=NEWS)).status == 200
    assert [(await client.response()).status for client in clients] == [200, 403]


async def test_a_flood_of_hits_waits_for_its_turns(both, origin, monkeypatch):
    node = await both()
    origin.always()
    flood, reader = [await node.connect() for _ in range(5)], await node.connect()
    await node.get()
    await reader.ask(host=NEWS).response()
    for worker in node.workers:
        worker.providers[0].turns.length = 1e-4
    for client in flood:
        for _ in range(100):
            client.ask()
    assert (await reader.ask(host=NEWS).response()).outcome == "hit"
    assert node.totals().hits < 500
    for client in flood:
        assert {(await client.response()).outcome for _ in range(100)} == {"hit"}
    assert node.totals().loop_waits and node.totals().loop_seconds


@pytest.mark.parametrize("stored", [1, 3 * MIB])
async def test_erasing_follows_what_was_stored_and_not_what_was_declared(
    node, origin, monkeypatch, stored
):
    made, make = [], keys._slice_keys
    monkeypatch.setattr(keys, "_slice_keys", lambda *each: made.append(1) or make(*each))
    client = await node.ask()
    (asked := await origin.next()).head(FRESH | {"ETag": '"a"', "Content-Length": 2**40})
    asked.send(bytes(stored))
    await client.head()
    await client.read(stored)
    origin.always(status=404)  # a fetch that was kept waiting is tried again
    asked.close()
    with pytest.raises(Cut):
        await client.rest()
    await until(lambda: len(node.workers[0].tasks._running) <= 2 and not node.totals().used_bytes)
    # Erasing a block makes 256, and a retry makes as many to find which slices are missing.
    assert len(made) < 600


async def test_a_purge_waits_for_nobody_elses_writes(both, origin, monkeypatch):
    node = await both(storage={"path": "store"})
    await node.get(host=NEWS)
    await node.quiet()
    origin.always()
    turnstile, write = threading.Semaphore(0), files.Files.write
    monkeypatch.setattr(
        files.Files, "write", lambda *each: turnstile.acquire(timeout=20) and write(*each)
    )
    for number in range(200):
        await node.get(f"/{number}")
    purging = asyncio.create_task(node.trigger("purge", url(host=NEWS), token="news-token"))
    while not (await asyncio.wait([purging], timeout=0.01))[0]:
        turnstile.release()
    assert purging.result()["status"] == "complete"
    assert node.store.backlog > 100
    turnstile.release(200)
    await node.quiet()


async def test_a_full_write_queue_stops_only_its_own_providers_storing(both, origin, monkeypatch):
    monkeypatch.setattr(reading, "MAX_QUEUED_BYTES", 8 * disk.LEAST_WRITE)
    node = await both(storage={"path": "store"})
    origin.always()
    with held_up(monkeypatch, files.Files, "write", lambda *_: True):
        outcomes = [(await node.get(f"/{number}")).outcome for number in range(7)]
        assert [outcome.endswith("stored") for outcome in outcomes] == [True] * 6 + [False]
        assert node.totals().limits["disk_writes"].refusals == 1
        assert (await node.get(host=NEWS)).outcome.endswith("stored")


async def test_a_full_read_queue_stops_only_its_own_providers_hits(both, origin, monkeypatch):
    monkeypatch.setattr(reading, "MAX_QUEUED_READS", 4)
    monkeypatch.setattr(PageCache, "read", lambda *_: None)
    node = await both(storage={"path": "store", "memory": 0})
    origin.always()
    for target, host in [*((f"/{number}", "films.example") for number in range(4)), ("/a", NEWS)]:
        await node.get(target, host=host)
    await node.quiet()
    tag = files.tag_of("films")
    with held_up(
        monkeypatch, files.Files, "read", lambda _, path, *__: path.endswith(tag)
    ) as reads:
        waiting = [await node.ask(f"/{number}") for number in range(3)]
        await until(lambda: len(reads) == 3)
        assert (await node.get("/3")).outcome.startswith("fwd=uri-miss")
        assert (await node.get(host=NEWS)).outcome == "hit"
    assert {(await client.response()).outcome for client in waiting} == {"hit"}


async def test_a_purged_entry_whose_write_was_queued_never_reaches_the_disk(
    both, origin, monkeypatch, tmp_path
):
    node = await both(storage={"path": "store"})
    origin.always()
    with held_up(monkeypatch, files.Files, "write", lambda *_: True):
        for target in ("/first", "/second", "/a"):
            await node.get(target)
        path = await node.submit("purge", url())
    assert (await node.outcome_of(path))["status"] == "complete"
    await node.quiet()
    assert len(list((tmp_path / "store").glob("?/*"))) == 2
