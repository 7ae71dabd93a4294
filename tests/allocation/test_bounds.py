import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.allocation import any_bounds, bounds_of


@st.composite
def bounds_and_point(draw):
    bounds = draw(any_bounds())
    reach = 3 * bounds.capacity
    coordinate = st.floats(-reach, reach) | st.integers(-reach, reach)
    point = draw(st.lists(coordinate, min_size=len(bounds), max_size=len(bounds)))
    return bounds, np.array(point, dtype=float)


@given(bounds_and_point())
def test_projection_is_the_nearest_feasible_point(case):
    bounds, point = case
    nearest = bounds.project(point)
    slack = 1e-12 * bounds.capacity

    assert (bounds.floors <= nearest).all() and (nearest <= bounds.ceilings).all()
    assert nearest.sum() == pytest.approx(bounds.total, abs=slack)
    # Distance is convex, so this is its minimum if no transfer between two providers shortens it.
    pull = point - nearest
    could_take = pull[nearest < bounds.ceilings - slack]
    could_give = pull[nearest > bounds.floors + slack]
    assert could_take.max(initial=-np.inf) <= could_give.min(initial=np.inf) + slack


@given(bounds_and_point())
def test_rounding_keeps_the_sum_and_moves_nobody_a_whole_slot(case):
    bounds, point = case
    feasible = bounds.project(point)
    slots = bounds.round(feasible)

    assert bounds.admits(slots)
    assert slots.sum() == bounds.total
    assert np.abs(slots - feasible).max() < 1


@pytest.mark.parametrize(
    ("floors", "ceilings", "expected"),
    [
        (None, None, [4, 4, 4]),
        ([8, 0, 0], None, [8, 2, 2]),
        (None, [2, 12, 12], [2, 5, 5]),
        (None, [1, 2, 3], [1, 2, 3]),
    ],
)
def test_equal_split_bends_to_floors_and_ceilings(floors, ceilings, expected):
    assert bounds_of(12, 3, floors, ceilings).equal_split().tolist() == expected


@pytest.mark.parametrize("slots", [[0, 5], [7, 3], [6, 5]], ids=["floor", "ceiling", "capacity"])
def test_infeasible_slots_are_not_admitted(slots):
    assert not bounds_of(10, 2, [1, 0], [6, 10]).admits(np.array(slots))
