"""An operator and its tenants together: shares, counts, and either side's restart."""

import json
import re

import pytest

from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload
from tests.support.node import certificate_for
from tests.support.origin import ScriptedOrigin
from tests.support.sealed import LASTING, SLOT, STORAGE, Site, tenant_settings

FILMS = {"films": {}}
ON_DISK = STORAGE | {"path": "store"}


async def ask_for(site, targets, name="films"):
    """How many were hits."""
    client, hits = await site.connect(name), 0
    for target in targets:
        hits += (await client.ask(f"/{target}", host=f"{name}.example").response()).outcome == "hit"
    client.close()
    return hits


@pytest.mark.parametrize("probe", ["paired", "alternating"])
async def test_slots_move_to_a_tenant_that_can_use_them(site, probe):
    small = {"slots": 12, "slot_size": SLOT}
    allocator = {"probe": probe, "period": 4, "seed": 1, "steps": "reciprocal"}
    operator = await site.start_operator(FILMS, storage=small, allocator=allocator)
    await site.start_tenant()
    for step in range(8):
        await site.tick()
        hits = await ask_for(site, [*range(6), *range(6), *range(7), *range(7)])
        await ask_for(site, [f"{step}/{each}" for each in range(4)], "news")
        assert sum(site.shares_in_force()) <= 12 * SLOT
        await site.tick(0.5)
        await site.tick(0.5)
    assert (operator.totals().slots >= 7, hits >= 25) == (True, True)


async def test_the_operator_shows_a_tenant_like_any_other(site):
    operator = await site.start_operator(FILMS)
    tenant = await site.start_tenant()
    await ask_for(site, "aab")
    await site.tick()
    await site.clock.advance(0.5)
    theirs, ours = [(await node.admin()).json() for node in (tenant, operator)]
    alike = "used_bytes entries hits misses hit_bytes miss_bytes origin_requests".split()
    assert [ours["providers"][0][key] for key in alike] == [
        theirs["providers"][0][key] for key in alike
    ]
    assert (ours["providers"][0]["hits"], ours["used_bytes"]) == (1, theirs["used_bytes"])
    assert [each["sealed"] and each["sealed"]["report_age"] for each in ours["providers"]] == [
        0.5, None,
    ]  # fmt: skip
    assert (theirs["slots"], theirs["operator"]) == (50, {"answer_age": 0.5, "error": None})
    metrics = (await operator.admin("/metrics")).body.decode()
    assert 'opencache_sealed_report_age_seconds{provider="films"} 0.5' in metrics
    assert 'opencache_requests_total{provider="films",result="miss"} 2.0' in metrics


async def test_a_tenants_own_providers_divide_its_share(site):
    await site.start_operator({"films": {"hosts": ["films.example", "clips.example"]}})
    (site.folder / "films").mkdir()
    tls = certificate_for(site.folder / "films", "films.example", "clips.example", stem="both")
    tenant = await site.start_tenant(providers={"films": {"tls": tls}, "clips": {"tls": tls}})
    await ask_for(site, range(60)), await ask_for(site, range(60), "clips")
    await site.tick()
    assert [each.share for each in tenant.store.budget.partitions] == [25 * SLOT] * 2
    assert sum(each.ghost_limit for each in tenant.store.budget.partitions) == 25 * SLOT
    assert 48 * SLOT < tenant.store.budget.used <= 50 * SLOT
    assert site.operator.totals().misses == 120


async def test_a_tenant_that_restarts_is_counted_once_and_keeps_its_store(site):
    operator = await site.start_operator(FILMS)
    for _ in range(2):
        tenant = await site.start_tenant(storage=ON_DISK)
        await ask_for(site, "aab")
        await site.tick()
        await ask_for(site, "a")
        await tenant.stop()
    assert (operator.totals().hits, operator.totals().misses) == (6, 2)


async def test_a_tenant_serves_on_while_the_operator_is_away(site, logs):
    await site.start_operator(FILMS)
    tenant = await site.start_tenant()
    client = await site.connect()
    await client.ask().response()
    await site.operator.stop(hang_up=False)
    for _ in range(3):
        await site.tick(15)
    assert (await client.ask().response()).outcome == "hit"
    status = (await tenant.admin()).json()
    assert (status["slots"], status["operator"]["error"]) == (50, "not reached: Connection refused")
    assert sum("gave no share" in line["event"] for line in logs) == 1
    assert b"opencache_operator_up 0.0" in (await tenant.admin("/metrics")).body

    client.close()
    operator = await site.start_operator(FILMS)
    await site.tick()
    assert await ask_for(site, "a") == 1
    await site.tick()
    assert (operator.totals().hits, operator.totals().misses) == (1, 0)


async def test_a_lapsed_tenants_slots_are_filled_by_others_and_then_given_back(site):
    operator = await site.start_operator({"films": {"min_slots": 10}})
    tenant = await site.start_tenant(storage=ON_DISK)
    await ask_for(site, range(30))
    await tenant.stop()
    await site.tick(31)
    await ask_for(site, range(100), "news")
    assert 88 * SLOT < operator.store.budget.used <= 90 * SLOT
    await site.start_tenant(storage=ON_DISK)
    await site.tick()
    assert await ask_for(site, range(30)) == 30
    assert sum(site.shares_in_force()) == 100 * SLOT
    assert operator.store.budget.used <= 50 * SLOT


@pytest.mark.parametrize("was_a_tenant", [True, False])
async def test_a_tenant_that_starts_with_no_operator_loses_nothing(site, was_a_tenant):
    await site.start_operator(FILMS)
    tenant = await site.start_tenant(storage=ON_DISK)
    await ask_for(site, "ab")
    await tenant.stop()
    if not was_a_tenant:
        (site.folder / "films/store/share").unlink()
    away = {"url": "http://127.0.0.1:1", "token_file": "films.token"}
    tenant = await site.start_tenant(storage=ON_DISK, operator=away)
    await site.tick(11)
    assert await ask_for(site, "abcc") == (3 if was_a_tenant else 2)
    assert tenant.node.status().slots == (50 if was_a_tenant else 0)
    await tenant.reload(**tenant_settings(*site.whereabouts("films"), storage=ON_DISK))
    await site.tick()
    assert (tenant.node.status().slots >= 50, await ask_for(site, "ab")) == (True, 2)


@pytest.mark.parametrize(
    ("answer", "status", "cause"),
    [
        (b'{"error": "who?"}', 401, "answered 401: who?; see operator.token_file"),
        (b"<html>", 200, "did not answer with a JSON object"),
        (b'{"slots": -1}', 200, "sent a bad answer: slots is out of range"),
    ],
)
async def test_a_tenant_sends_only_integers_and_takes_no_bad_answer(site, answer, status, cause):
    await site.start_operator(FILMS)
    other = await ScriptedOrigin().start()
    grant = {"slots": 10**15, "slot_size": 10**15, "ghost_band_bytes": 10**15, "next_report_ms": 0}
    other.always(json.dumps(grant))
    tenant = await site.start_tenant(operator={"url": other.url, "token_file": "films.token"})
    await ask_for(site, "aa")
    other.always(answer, status=status)
    await site.tick()
    await other.stop()
    assert cause in tenant.node.status().operator.error
    assert tenant.store.budget.capacity == 100 * SLOT
    sent = other.requests[-1]
    assert set(sent.headers) == {"host", "authorization", "content-type", "content-length"}
    assert re.fullmatch(rb'\{("[a-z_]+": \d+(, )?)+\}', sent.body)
    assert json.loads(sent.body)["hits"] == 1


async def test_a_reload_seals_a_provider_and_unseals_it(site):
    operator = await site.start_operator(FILMS)
    tenant = await site.start_tenant()
    sealed = site.settings
    own = {"tls": certificate_for(site.folder, "films.example")}
    await operator.reload(**sealed | {"providers": sealed["providers"] | {"films": own}})
    await ask_for(site, "aa")
    assert (operator.totals().sealed, operator.totals().hits, tenant.totals().hits) == (None, 1, 0)
    await operator.reload(**sealed)
    await site.tick()
    await ask_for(site, "aa")
    await site.tick()
    assert (operator.store.budget.used, operator.totals().hits, tenant.totals().hits) == (0, 2, 1)


async def test_a_reload_cannot_free_a_tenant_of_its_operator(site):
    await site.start_operator(FILMS)
    tenant = await site.start_tenant()
    await tenant.reload(**tenant_settings(*site.whereabouts("films"), operator=None))
    assert "operator: needs a restart" in tenant.node.status().reload.error


async def test_sealing_two_of_four_providers_costs_under_two_points(folder, origin, clock, logs):
    shapes = {"films": (50, 300, 0.9), "news": (25, 100, 1.0), "games": (15, 200, 0.8)}
    shapes["archive"] = 10, 100_000, 0.2
    providers = [
        {"name": name, "share": share, "objects": objects, "zipf": zipf}
        for name, (share, objects, zipf) in shapes.items()
    ]
    workload = Workload.model_validate(
        {"slots": 100, "rate": 20, "duration": 200, "providers": providers}
    )
    origin.always(bytes(1400), LASTING)
    ratios = []
    for sealed in ([], ["films", "games"]):
        site, small = Site(folder, origin, clock), {"slots": 100, "slot_size": 2000}
        ordinary = [name for name in shapes if name not in sealed]
        await site.start_operator({name: {} for name in sealed}, ordinary, storage=small)
        for name in sealed:
            await site.start_tenant(name)
        clients, hits, second = [(await site.connect(n), f"{n}.example") for n in shapes], [], 0
        for batch in Traffic(workload).batches(seed=1):
            for time, place, key in zip(batch.times, batch.providers, batch.objects, strict=True):
                while second < int(time):
                    second += 1
                    await site.tick()
                client, host = clients[place]
                hits.append((await client.ask(f"/{key}", host=host).response()).outcome == "hit")
        await site.stop()
        ratios.append(sum(hits) / len(hits))
    assert ratios[0] > 0.4
    assert abs(ratios[0] - ratios[1]) < 0.02
