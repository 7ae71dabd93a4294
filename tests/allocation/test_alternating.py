import numpy as np
import pytest

from opencache.allocation.alternating import Alternating
from opencache.allocation.schedule import Schedule
from tests.support.allocation import bounds_of, counts_of


def alternating(capacity, providers, steps="reciprocal", by_bytes=False):
    schedule = Schedule(steps, "authors", 10, None)
    random = np.random.default_rng(1)
    return Alternating(bounds_of(capacity, providers), schedule, random, by_bytes=by_bytes)


def test_the_two_halves_are_half_a_slot_either_side():
    loop = alternating(1002, 4)
    first = loop.slots
    loop.step(counts_of(misses=[0] * 4))

    assert sorted(first - loop.slots) == [-1, -1, 1, 1]
    assert ((first + loop.slots) / 2).tolist() == [250.5] * 4
    assert not loop.ghost_slots.any()


def test_the_direction_is_drawn_anew_each_period():
    loop = alternating(1002, 4)
    seen = set()
    for _ in range(100):
        seen.add(tuple(loop.slots))
        loop.step(counts_of(misses=[0] * 4))
    assert len(seen) == 6


@pytest.mark.parametrize(("by_bytes", "winner"), [(False, 0), (True, 1)])
def test_slots_go_to_whoever_missed_less_with_one_more(by_bytes, winner):
    loop = alternating(101, 2, by_bytes=by_bytes)
    for _ in range(2):
        a, b = loop.slots
        loop.step(counts_of(misses=[900 - 6 * a, 900], miss_bytes=[900, 900 - 6 * b]))

    # a = (K'/P) / ‖ĝ‖, so the first step is K'/P long.
    assert loop.theta[winner] == pytest.approx(50 + 50 / 2**0.5)
    assert loop.theta.sum() == pytest.approx(100)


@pytest.mark.parametrize("providers", [1, 3, 5])
def test_an_odd_count_gets_a_partner_that_never_holds_space(providers):
    loop = alternating(100, providers)
    random = np.random.default_rng(2)
    for _ in range(60):
        loop.step(counts_of(misses=random.integers(100, size=providers)))
        assert len(loop.slots) == providers
        assert loop.theta[-1] == 0
        assert loop.theta.sum() == pytest.approx(100 - (providers + 1) / 2)
        assert loop.slots.sum() <= 100


@pytest.mark.parametrize("steps", ["reciprocal", "moderate", "conditional"])
@pytest.mark.parametrize("best", [[10, 20, 30, 38], [20, 30, 48]], ids=["even", "odd"])
def test_without_noise_it_converges_to_within_the_papers_bound(steps, best):
    loop = alternating(100, len(best), steps)
    for _ in range(1200):
        loop.step(counts_of(misses=(loop.slots - best) ** 2, requests=[10**4] * len(best)))
    assert np.abs(loop.slots - best).max() <= 1.5 * len(best)
