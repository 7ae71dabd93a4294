"""Changing settings, and stopping, under traffic."""

import asyncio

import pytest

from tests.support.clock import until
from tests.support.node import LISTEN, certificate_for
from tests.support.origin import ScriptedOrigin


async def test_a_reload_keeps_connections_and_content(node, origin):
    origin.always(b"kept")
    client = await node.ask()
    await client.response()
    moved = await ScriptedOrigin().start()
    moved.always(b"moved")
    films = {"origin": moved.url, "hosts": ["films.example", "tv.example"], "min_slots": 1500}
    await node.reload(providers={"films": films, "news": {}}, storage={"slots": 2000})
    assert (await client.ask().response()).outcome == "hit"
    assert (await client.ask(host="tv.example").response()).body == b"moved"
    assert (await client.ask(host="news.example").response()).body == b"kept"
    assert node.totals().slots >= 1500
    assert node.totals().slots + node.totals("news").slots == 2000
    await moved.stop()


async def test_a_fill_under_way_survives_a_change_of_origin(node, origin):
    client = await node.ask()
    asked = await origin.next()
    await node.reload(provider={"origin": origin.url + "/elsewhere"})
    asked.respond(b"from the old one")
    assert (await client.response()).body == b"from the old one"


async def test_a_smaller_capacity_evicts_only_what_it_must(start, origin):
    node = await start(storage={"slots": 100, "slot_size": 10_000})
    origin.always(bytes(8000))
    for number in range(50):
        await node.get(f"/{number}")
    await node.reload(storage={"slots": 20, "slot_size": 10_000})
    await until(lambda: node.totals().used_bytes <= 200_000)
    assert node.totals().used_bytes > 190_000
    assert (await node.get("/49")).outcome == "hit"


@pytest.mark.parametrize("storage", [{}, {"path": "store"}])
async def test_a_removed_providers_space_is_freed(start, origin, tmp_path, storage):
    node = await start(providers={"films": {}, "news": {}}, storage=storage)
    origin.always()
    await node.get(host="news.example")
    await node.reload(storage=storage)
    await until(lambda: node.store.budget.used == 0)
    await node.quiet()
    assert list(tmp_path.glob("store/?/*")) == []
    assert (await node.get(host="news.example")).status == 421
    assert (await node.api("/api/totals", token="news-token")).status == 401


async def test_a_reload_swaps_certificates(start, origin, tmp_path):
    def settings():
        tls = certificate_for(tmp_path, "films.example")
        return {"provider": {"tls": tls}, "control": {"tls": tls}}

    async def serials():
        clients = [await node.connect(kind, sni="films.example") for kind in ("https", "control")]
        return {each.writer.get_extra_info("peercert")["serialNumber"] for each in clients}

    node = await start(**settings())
    before = await serials()
    await node.reload(**settings())
    assert len(after := await serials()) == len(before) == 1
    assert after != before


async def test_a_failed_reload_changes_nothing_and_says_why(start, origin, tmp_path, logs):
    films = {"tls": certificate_for(tmp_path, "films.example")}
    node = await start(provider=films)
    origin.always()
    (tmp_path / "films.example.pem").unlink()
    await node.reload(providers={"news": {}, "films": films})
    assert (await node.get(sni="films.example")).status == 200
    assert (await node.get(host="news.example")).status == 421
    cause = next(line["cause"] for line in logs if line["event"].startswith("reload refused"))
    assert "providers[1].tls.certificate" in cause
    assert (await node.admin()).json()["reload"]["error"] == cause


async def test_settings_that_need_a_restart_are_named(node):
    listen = LISTEN | {"http": "127.0.0.2:0"}
    await node.reload(listen=listen, storage={"eviction": "slru", "slots": 7})
    status = (await node.admin()).json()
    assert status["reload"]["needs_restart"] == ["listen", "storage.eviction"]
    assert status["slots"] == 7


async def test_a_capacity_meant_for_a_disk_is_not_taken_from_memory(node):
    await node.reload(storage={"path": "store", "slots": 100_000})
    status = (await node.admin()).json()
    assert (status["slots"], "storage.path: needs a restart" in status["reload"]["error"]) == (
        1024,
        True,
    )


async def test_what_was_stored_with_cookies_is_not_found_once_that_is_forbidden(start, origin):
    node = await start(provider={"set_cookie": "store"})
    origin.always(headers={"Cache-Control": "max-age=60", "Set-Cookie": "id=1"})
    await node.get()
    await node.reload()
    origin.always()
    assert "set-cookie" not in (await node.get()).headers


@pytest.mark.parametrize("storage", [{}, {"path": "store", "memory": 20_000}])
async def test_reloads_under_load_lose_no_request(start, origin, storage):
    node = await start(storage=storage)
    origin.answer = lambda asked: asked.respond(asked.target * 500)
    reloading = True

    async def browse(offset):
        client, count = await node.connect(), 0
        while reloading or count < 20:
            target = f"/{(offset + count * 7) % 40}"
            assert (await client.ask(target).response()).body.decode() == target * 500
            count += 1

    browsers = asyncio.gather(*map(browse, range(6)))
    for turn in range(12):
        await node.reload(
            storage=storage | {"slots": 10 + 30 * (turn % 3), "slot_size": 4096},
            allocator={"probe": ["paired", "alternating"][turn % 2]},
            providers={"films": {"read_timeout": 20 + turn}, f"other{turn}": {}},
        )
    reloading = False
    await browsers
    assert node.node.status().reload.applied == 12


async def test_stopping_fails_health_and_finishes_responses(node, origin):
    client = await node.ask()
    asked = await origin.next()
    node.is_running = False
    stopping = asyncio.create_task(node.node.stop())
    assert (await node.admin("/healthz")).status == 503
    with pytest.raises(ConnectionRefusedError):
        await node.connect()
    asked.respond(b"finished")
    answer = await client.response()
    assert (answer.body, answer.headers["connection"]) == (b"finished", "close")
    client.close()
    await stopping


async def test_stopping_has_a_deadline(start, origin):
    node = await start(limits={"drain_timeout": "50ms"})
    client = await node.ask()
    await origin.next()
    node.is_running = False
    await node.node.stop()
    assert await client.is_closed()
