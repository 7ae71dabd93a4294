"""The allocator's loop in a live node."""

import pytest

from opencache.allocation.paired import Paired

STORAGE = {"slots": 40, "slot_size": 10_000}
OBJECT = bytes(8500)


async def play_period(node, clock, period):
    """Films loops over 28 objects, too many for half of the cache. News never repeats."""
    client = await node.connect()
    for number in range(28):
        await client.ask(f"/{number}").response()
        await client.ask(f"/{period}/{number}", host="news.example").response()
    await clock.advance(10)


async def test_slots_move_to_where_they_save_misses(start, origin, clock, logs):
    node = await start(storage=STORAGE, providers={"films": {}, "news": {"min_slots": 5}})
    origin.always(OBJECT, {"Cache-Control": "max-age=9999"})
    for period in range(6):
        await play_period(node, clock, period)
    assert 27 <= node.totals().slots <= 35
    assert node.totals().slot_worth_requests > node.totals("news").slot_worth_requests == 0
    lines = [line for line in logs if line["event"] == "period"]
    assert [line["hits"] + line["misses"] for line in lines] == [56] * 6
    assert (lines[0]["hits"], lines[-1]["hits"]) == (0, 28)


@pytest.mark.parametrize(("policy", "slots"), [("uniform", [20, 20]), ("static", [9, 3])])
async def test_fixed_policies_do_not_move(start, origin, clock, policy, slots):
    providers = {"films": {"slots": 9}, "news": {"slots": 3}}
    node = await start(storage=STORAGE, allocator={"policy": policy}, providers=providers)
    origin.always(OBJECT)
    for period in range(2):
        await play_period(node, clock, period)
    assert [each["slots"] for each in (await node.admin()).json()["providers"]] == slots


async def test_the_papers_probe_keeps_hard_shares_and_no_ghosts(start, origin, clock):
    providers = {"films": {}, "news": {}, "idle": {}}
    node = await start(storage=STORAGE, allocator={"probe": "alternating"}, providers=providers)
    origin.always(OBJECT)
    await play_period(node, clock, 0)
    for partition in node.store.budget.partitions:
        assert (partition.ceiling, len(partition._ghosts)) == (partition.share, 0)


async def test_a_fault_in_the_loop_leaves_the_allocation_and_the_node(
    start, origin, clock, logs, monkeypatch
):
    node = await start(storage=STORAGE, providers={"films": {}, "news": {}})
    origin.always()
    await node.get()
    with monkeypatch.context() as patch:
        patch.setattr(Paired, "step", lambda *_: 1 / 0)
        await clock.advance(10)
    assert (node.totals().slots, (await node.get()).outcome) == (20, "hit")
    logs.remove(next(line for line in logs if line.get("error") == "ZeroDivisionError"))
    await clock.advance(10)
    assert node.totals().slots == 40
