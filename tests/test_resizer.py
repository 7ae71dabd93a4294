import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opencache.config.allocator import AllocatorSettings
from opencache.resizer import Resizer, Space, make_allocator
from opencache.store.budget import Budget
from opencache.store.partition import Partition
from tests.support.allocation import any_bounds, bounds_of

SLOT = 10
ANY_SETTINGS = st.builds(
    AllocatorSettings,
    policy=st.sampled_from(["sdcp", "sdcp", "uniform"]),
    period=st.sampled_from([10, 1000]),
    probe=st.sampled_from(["paired", "alternating"]),
    objective=st.sampled_from(["bytes", "requests"]),
    steps=st.sampled_from(["conditional", "moderate", "reciprocal"]),
    step_scale=st.sampled_from(["authors", "printed"]),
    reset_every=st.sampled_from([None, 30]),
    seed=st.integers(0, 9),
)


def wired(bounds, allocator, *, lend=True):
    budget = Budget(bounds.capacity * SLOT)
    budget.partitions = [Partition(str(index), "lru") for index in range(len(bounds))]
    resizer = Resizer(Space(budget, budget.partitions, bounds, SLOT, lend), allocator)
    return budget, resizer


def default(bounds, **settings):
    return make_allocator(AllocatorSettings(**settings), bounds)


@given(any_bounds(), ANY_SETTINGS, st.booleans(), st.integers(0, 99))
def test_every_applied_allocation_is_feasible(bounds, settings, lend, seed):
    budget, resizer = wired(bounds, make_allocator(settings, bounds), lend=lend)
    random = np.random.default_rng(seed)
    for step in range(16):
        budget.has_been_full = step > 2
        for partition in budget.partitions:
            # From none to a trillion, so that one period can dwarf all before it.
            drawn = (10 ** random.uniform(-6, 12, 5)).astype(int).tolist()
            partition.totals.misses += drawn[0]
            partition.totals.miss_bytes += drawn[1]
            partition.totals.ghost_hits += drawn[2]
            partition.totals.ghost_bytes += drawn[3]
            budget.restore(partition, step, drawn[4] + 1)
        resizer.step()

        shares = np.array([partition.share for partition in budget.partitions])
        assert (bounds.floors * SLOT <= shares).all()
        assert (shares <= bounds.ceilings * SLOT).all()
        assert shares.sum() <= budget.capacity


def test_the_allocator_gets_what_was_counted_since_the_last_step():
    bounds = bounds_of(10, 2)
    budget, resizer = wired(bounds, default(bounds))
    totals = budget.partitions[1].totals
    totals.hits, totals.misses = 5, 2
    resizer.step()
    totals.hits, totals.misses = 6, 5
    counts = resizer.step()

    assert counts.requests.tolist() == [0, 4]
    assert counts.misses.tolist() == [0, 3]


@pytest.mark.parametrize(("lend", "ceilings"), [(True, [80, 100]), (False, [50, 50])])
def test_without_lending_a_share_is_a_ceiling(lend, ceilings):
    bounds = bounds_of(10, 2, ceilings=[8, 10])
    budget, _ = wired(bounds, default(bounds, policy="uniform"), lend=lend)
    assert [partition.ceiling for partition in budget.partitions] == ceilings


def test_static_slots_stay_whatever_the_counts():
    bounds = bounds_of(10, 2)
    allocator = make_allocator(AllocatorSettings(policy="static"), bounds, static_slots=[7, 1])
    budget, resizer = wired(bounds, allocator)
    budget.partitions[1].totals.ghost_hits = 1000
    resizer.step()
    assert [partition.share for partition in budget.partitions] == [70, 10]


def test_an_infeasible_proposal_leaves_the_last_allocation_in_force():
    bounds = bounds_of(10, 2)
    allocator = default(bounds, policy="uniform")
    budget, resizer = wired(bounds, allocator)
    allocator.slots = np.array([9, 9])

    with pytest.raises(ArithmeticError):
        resizer.step()
    assert [partition.share for partition in budget.partitions] == [50, 50]
