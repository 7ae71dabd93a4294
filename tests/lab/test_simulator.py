import numpy as np
import pytest

from opencache.lab.simulator.comparison import compare, margin
from opencache.lab.simulator.policies import POLICIES, Policy
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import load_workload
from tests.support.lab import CONFIG, traffic_of

LARGE_AND_SMALL = [
    {"name": "large", "share": 1, "objects": 200, "object_size": "8KiB"},
    {"name": "small", "share": 1, "objects": 5000, "object_size": 256},
]


def run(traffic, *names):
    return compare(traffic, {name: POLICIES[name] for name in names or POLICIES})


# The reference figures come from an independent implementation.
@pytest.mark.parametrize(
    ("name", "uniform", "optimal"), [("a", 0.7715, 0.7333), ("b", 0.6239, 0.4746)]
)
def test_the_papers_scenarios(name, uniform, optimal):
    traffic = Traffic(load_workload(CONFIG / "paper" / f"{name}.yaml"))
    results = run(traffic, "optimal", "uniform", "sdcp")

    assert results["uniform"].miss_ratio == pytest.approx(uniform, abs=0.002)
    assert results["optimal"].miss_ratio == pytest.approx(optimal, abs=0.002)
    assert 1 <= results["sdcp"].miss_ratio / results["optimal"].miss_ratio <= 1.015


def test_the_ideal_optimum_beats_every_other_split():
    providers = [
        {"name": "steep", "share": 1, "objects": 500, "zipf": 1.2},
        {"name": "flat", "share": 3, "objects": 300, "zipf": 0.4},
    ]
    steep, flat = (
        np.cumsum([0, *np.arange(1.0, n + 1) ** -s]) for n, s in ((500, 1.2), (300, 0.4))
    )
    best = np.argmax(steep[:101] / steep[-1] + 3 * flat[100::-1] / flat[-1])

    outcome = run(traffic_of(model="ideal", providers=providers), "optimal")["optimal"].outcome
    assert outcome.slots[0].tolist() == [best, 100 - best]


def test_shared_is_one_plain_lru_under_any_real_model():
    traffic = traffic_of(model="slru")
    stack, misses = [], 0
    for batch in traffic.batches(1):
        for key in zip(batch.providers.tolist(), batch.objects.tolist(), strict=True):
            misses += key not in stack
            stack = [key, *(each for each in stack if each != key)][:100]
    assert run(traffic, "shared")["shared"].outcome.misses.sum() == misses


@pytest.mark.parametrize("model", ["ideal", "lru", "slru", "adaptive"])
def test_every_policy_meets_the_same_requests_and_a_seed_repeats(model):
    results = run(traffic_of(model=model))
    for result in results.values():
        assert (result.outcome.requests == results["shared"].outcome.requests).all()
    assert results["sdcp"].miss_ratio < results["uniform"].miss_ratio
    assert results["optimal"].miss_ratio < results["uniform"].miss_ratio

    name = "sdcp-alternating"
    assert run(traffic_of(model=model), name)[name].miss_ratio == results[name].miss_ratio
    assert run(traffic_of(model=model, seed=2), name)[name].miss_ratio != results[name].miss_ratio


def test_a_flood_hurts_a_shared_cache_more_than_sdcp_and_slru_does_better_still():
    providers = [
        {"name": "films", "objects": 1000},
        {"name": "flood", "objects": 10**6, "zipf": 0},
    ]
    lru = run(traffic_of(providers=providers, rate=100), "optimal", "shared", "sdcp")
    slru = run(traffic_of(providers=providers, rate=100, model="slru"), "sdcp")
    hits = {name: 1 - result.miss_ratio for name, result in lru.items()}

    assert hits["sdcp"] > 0.95 * hits["optimal"] > 1.2 * hits["shared"]
    assert slru["sdcp"].miss_ratio < lru["sdcp"].miss_ratio


@pytest.mark.parametrize("model", ["ideal", "lru"])
@pytest.mark.parametrize("policy", ["optimal", "sdcp"])
def test_each_objective_wins_on_its_own_measure(model, policy):
    by_bytes, by_requests = (
        run(traffic_of(model=model, providers=LARGE_AND_SMALL, rate=50, allocator=loop), policy)
        for loop in ({"objective": "bytes"}, {"objective": "requests"})
    )
    assert by_bytes[policy].byte_miss_ratio < by_requests[policy].byte_miss_ratio
    assert by_requests[policy].miss_ratio < by_bytes[policy].miss_ratio


@pytest.mark.parametrize("model", ["ideal", "lru"])
def test_slots_follow_a_change_of_shares(model):
    changes = [{"at": "100s", "shares": {"films": 1, "news": 9}}]
    traffic = traffic_of(model=model, rate=100, changes=changes, allocator={"period": 2})
    films = run(traffic, "sdcp")["sdcp"].outcome.slots[:, 0]
    assert films[59] > 75 and films[-1] < 25


def test_with_enough_requests_the_papers_probe_beats_its_blind_control():
    traffic = traffic_of(model="ideal", rate=10**6, duration="1h")
    results = compare(
        traffic,
        {
            "optimal": Policy("optimal"),
            "seeing": Policy("alternating"),
            "blind": Policy("alternating", blind=True),
        },
    )
    best = results["optimal"].miss_ratio
    assert results["seeing"].miss_ratio < 1.01 * best < results["blind"].miss_ratio


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (6, 2.571), (7, 2.447), (20, 2.093)])
def test_intervals_use_students_t(count, t):
    samples = np.arange(float(count))
    expected = t * samples.std(ddof=1) / count**0.5
    assert margin(samples.tolist()) == pytest.approx(expected, rel=1e-3)
