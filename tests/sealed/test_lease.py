"""The operator's side of the lease, with a test in the tenant's place."""

import random

import pytest

from tests.support.sealed import SLOT, Reporter

FILMS = {"films": {}}


def slots_of(site):
    return [each.slots for each in site.operator.node.status().providers]


async def test_a_report_is_answered_with_integers(site):
    await site.start_operator(FILMS)
    reply = await Reporter(site).send(a_later_field=1)
    band = 25 * SLOT
    assert reply.json() == {
        "slots": 50, "slot_size": SLOT, "ghost_band_bytes": band, "next_report_ms": 1000,
    }  # fmt: skip


async def test_each_kind_of_token_has_its_own_routes(site):
    operator = await site.start_operator(FILMS)
    assert (await Reporter(site, "news").send()).status == 403
    assert (await Reporter(site, "nobody").send()).status == 401
    assert (await operator.api("/api/lease")).status == 405
    assert (await operator.api(body={"trigger": {}})).status == 403
    assert (await operator.api("/api/totals")).json()["slots"] == 50


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"hits": -1}, "hits is out of range"),
        ({"hits": 11.0}, "hits is out of range or not whole"),
        ({"hits": True}, "hits is out of range"),
        ({"hits": "/secret"}, "hits is out of range"),
        ({"used_bytes": 2**53}, "used_bytes is out of range"),
        ({"hits": 9}, "hits has fallen"),
        ({"sequence": 1}, "sequence has not risen"),
        ({"hits": 10**12}, "hits has risen faster"),
        ({"ghost_hits": 6}, "ghost_hits is more than misses"),
        ({"miss_bytes": 10**15}, "miss_bytes has risen faster"),
        ({"entries": 5}, "entries is too many"),
    ],
)
async def test_an_impossible_report_is_refused_and_changes_nothing(site, change, cause):
    operator = await site.start_operator(FILMS)
    await (films := Reporter(site)).report()
    await films.report(hits=10)
    reply = await films.send(**{"misses": 5} | change)
    assert (reply.status, cause in reply.json()["error"]) == (400, True)
    assert b"secret" not in reply.body
    totals = operator.totals()
    assert (totals.hits, totals.misses, totals.sealed.refused_reports) == (10, 0, 1)
    await films.report(hits=1)
    assert operator.totals().hits == 11


@pytest.mark.parametrize("body", [b"", b"[]", b"{}", b"\xff", b"[" * 4000, bytes(5000)])
async def test_what_is_no_report_is_refused(site, body):
    operator = await site.start_operator(FILMS)
    reply = await operator.api("/api/lease", body, method="POST")
    assert reply.status == (413 if len(body) > 4096 else 400)


async def test_many_reports_cannot_add_up_to_an_impossible_rate(site):
    await site.start_operator(FILMS)
    statuses = []
    for run in range(4):
        await (films := Reporter(site, run=run)).report()
        statuses.append((await films.send(hit_bytes=2 * 10**12)).status)
    assert statuses == [200, 400, 400, 400]


async def test_slots_reach_others_only_once_they_are_reported_free(site, clock):
    await site.start_operator({"films": {}, "games": {}}, ordinary=())
    films, games = Reporter(site), Reporter(site, "games")
    assert (await films.report(), await games.report()) == (50, 50)
    await films.report(used_bytes=50 * SLOT, entries=50)
    await games.want(20)
    await clock.advance(10)
    assert (await games.report(), await films.report()) == (50, 30)
    await films.report(used_bytes=-5 * SLOT)
    assert await games.report() == 55
    await films.report(used_bytes=-15 * SLOT)
    assert (await games.report(), slots_of(site)) == (70, [30, 70])


async def test_an_answer_that_was_lost_frees_nothing(site, clock):
    await site.start_operator({"films": {}, "games": {}}, ordinary=())
    films, games = Reporter(site), Reporter(site, "games")
    await films.report(), await games.report(), await games.want(20)
    await clock.advance(10)
    assert [(await films.send()).json()["slots"] for _ in range(2)] == [30, 30]
    assert await games.report() == 50


async def test_a_tenant_that_never_lets_go_loses_its_lease(site, clock):
    operator = await site.start_operator({"films": {"min_slots": 5}})
    await (films := Reporter(site)).report()
    await films.report(used_bytes=50 * SLOT)
    site.settings["providers"]["news"]["min_slots"] = 80
    await operator.reload(**site.settings)
    assert slots_of(site) == [50, 50]
    for _ in range(5):
        await films.report()
        await clock.advance(10)
    assert (slots_of(site), operator.totals().sealed.lapsed) == ([5, 95], True)
    await films.report(used_bytes=-45 * SLOT)
    assert not operator.totals().sealed.lapsed


@pytest.mark.parametrize("policy", ["sdcp", "uniform", "static"])
async def test_a_silent_tenant_keeps_its_floor_and_gets_its_slots_back(site, clock, logs, policy):
    sealed = {"films": {"min_slots": 10, "slots": 50}, "games": {"slots": 50}}
    operator = await site.start_operator(sealed, ordinary=(), allocator={"policy": policy})
    films, games = Reporter(site), Reporter(site, "games")
    await films.report()
    for misses in (0, 0, 0, 25, 25):
        await games.report(misses=misses, miss_bytes=misses * SLOT)
        await clock.advance(10)
    assert (await games.report(), slots_of(site)) == (90, [10, 90])
    status = (await operator.admin()).json()["providers"][0]["sealed"]
    assert status == {"report_age": 50, "lapsed": True, "refused_reports": 0}
    assert [line["provider"] for line in logs if "has lapsed" in line["event"]] == ["films"]
    for tenant in (films, games, games, films, games):
        await tenant.report()
    await clock.advance(10)
    for tenant in (games, games, films):
        await tenant.report()
    assert slots_of(site)[0] >= 30
    assert sum(slots_of(site)) == 100


async def test_a_scan_takes_nothing_from_a_quiet_tenant(site, clock):
    await site.start_operator({"films": {}, "scan": {}}, ordinary=())
    films, scan = Reporter(site), Reporter(site, "scan")
    await films.report(), await scan.report()
    await films.report(misses=28, miss_bytes=28 * SLOT, used_bytes=28 * SLOT, entries=28)
    for _ in range(3):
        await clock.advance(10)
        await scan.report(misses=90, miss_bytes=90 * SLOT)
        assert await films.report() == 50


async def test_a_tenant_gets_no_more_than_it_would_hold(site, clock):
    await site.start_operator(FILMS)
    await (films := Reporter(site)).report(capacity_bytes=-80 * SLOT)
    await films.want(100)
    await clock.advance(10)
    await films.report(), await films.report()
    assert slots_of(site) == [20, 80]


async def test_a_liar_gains_its_ceiling_and_the_others_are_still_told_apart(site, clock):
    await site.start_operator({"liar": {"max_slots": 40}, "films": {}, "idle": {}}, ordinary=())
    liar, films, idle = (Reporter(site, name) for name in ("liar", "films", "idle"))
    for _ in range(10):
        await liar.report(hits=10**8, hit_bytes=10**11)
        await liar.want(10**7), await films.want(300), await idle.report()
        await clock.advance(10)
    assert 35 < slots_of(site)[0] <= 40 < 50 < slots_of(site)[1]


@pytest.mark.parametrize("probe", ["paired", "alternating"])
async def test_no_report_breaks_the_allocator_or_overfills_the_cache(site, clock, probe):
    sealed = {"films": {"min_slots": 7}, "games": {"max_slots": 60}}
    operator = await site.start_operator(sealed, allocator={"probe": probe})
    tenants, chance = [Reporter(site, name) for name in sealed], random.Random(1)
    totals = "hits", "misses", "hit_bytes", "miss_bytes", "ghost_hits", "ghost_bytes"
    for _ in range(300):
        figures = (tenant := chance.choice(tenants)).figures
        figures["used_bytes"] = chance.choice([0, figures["share_bytes"], 2**52])
        figures["entries"] = chance.choice([0, figures["used_bytes"] // 16])
        figures["capacity_bytes"] = chance.choice([0, 100 * SLOT, 100 * SLOT, 2**52])
        more = {name: chance.choice([0, 0, 30, 10**7]) for name in totals}
        await tenant.report(**more | {"misses": more["misses"] + more["ghost_hits"]})
        assert operator.node.status().used_bytes <= 100 * SLOT
        await clock.advance(chance.choice([1, 1, 5, 10]))
        lapsed = [each.sealed.lapsed for each in operator.node.status().providers[:2]]
        given = [
            t.figures["share_bytes"] for t, gone in zip(tenants, lapsed, strict=True) if not gone
        ]
        assert sum(given) + operator.store.budget.capacity <= 100 * SLOT
        assert sum(slots_of(site)) <= 100
    assert operator.node.status().allocator_faults == 0
