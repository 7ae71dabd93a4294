import numpy as np
import pytest

from opencache.allocation.paired import Paired
from tests.support.allocation import bounds_of, counts_of


def test_one_step_follows_the_formula():
    paired = Paired(bounds_of(100, 2), by_bytes=False)
    paired.step(counts_of(ghost_hits=[30, 10]))

    damping = 100 * (20 + 30) / (20 + 1530)
    moved = 0.5 * 50 * (30 - 20) / (20 + damping)
    assert paired.theta == pytest.approx([50 + moved, 50 - moved])
    assert paired.ghost_slots == pytest.approx((paired.theta + 50) / 4)
    assert paired.slots.tolist() == [61, 39]


def test_no_ghost_hits_move_nothing():
    paired = Paired(bounds_of(90, 3), by_bytes=True, start=np.array([60.0, 20, 10]))
    paired.step(counts_of(misses=[5, 500, 50]))
    assert paired.slots.tolist() == [60, 20, 10]


def test_slots_follow_the_bytes_held_while_the_cache_first_fills():
    paired = Paired(bounds_of(100, 3, floors=[0, 0, 10]), by_bytes=True)
    paired.step(counts_of(used_bytes=[300, 100, 0], filling=True))
    assert paired.slots.tolist() == [70, 20, 10]


@pytest.mark.parametrize(("by_bytes", "winner"), [(False, 0), (True, 1)])
def test_the_objective_decides_between_many_small_and_few_large(by_bytes, winner):
    paired = Paired(bounds_of(100, 2), by_bytes=by_bytes)
    paired.step(
        counts_of(ghost_hits=[50, 5], ghost_bytes=[50, 500], used_bytes=[50, 500], entries=[50, 5])
    )
    assert paired.slots[winner] > 50


def test_steps_shrink_with_evidence_but_never_vanish():
    def moved(evidence):
        paired = Paired(bounds_of(1000, 2), by_bytes=False, evidence=evidence)
        paired.step(counts_of(ghost_hits=[10, 0]))
        return paired.theta[0] - 500

    assert moved(0) > moved(1000) > moved(1e12) > 10


def test_it_settles_where_a_slot_is_worth_the_same_to_all_and_follows_a_change():
    paired = Paired(bounds_of(9000, 3), by_bytes=False)
    for rates in ([1, 2, 6], [6, 2, 1]):
        for _ in range(200):
            # Hits are rate * log(1 + slots), so the best split goes by rate.
            saved = 1000 * np.array(rates) * np.log1p(paired.ghost_slots / (1 + paired.theta))
            paired.step(counts_of(ghost_hits=saved))
        assert paired.slots == pytest.approx(1000 * np.array(rates), abs=450)


def test_a_provider_at_zero_comes_back():
    paired = Paired(bounds_of(100, 2), by_bytes=False, start=np.array([100.0, 0]))
    assert paired.ghost_slots[1] > 0
    paired.step(counts_of(ghost_hits=[0, 5]))
    assert paired.slots[1] > 0
