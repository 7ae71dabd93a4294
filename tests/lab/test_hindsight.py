"""Stack distances and the best split, each against brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opencache.lab.simulator.best_split import Curve, best_split
from opencache.lab.simulator.distances import stack_distances

HITS = st.lists(st.tuples(st.integers(1, 14), st.integers(1, 30)), max_size=8)


@given(st.lists(st.integers(0, 12), max_size=80))
def test_distances_match_a_plain_lru_stack(requests):
    stack, expected = [], {}
    for position, number in enumerate(requests):
        if number in stack:
            expected[position] = sum(each + 1 for each in stack[: stack.index(number) + 1])
            stack.remove(number)
        stack.insert(0, number)

    objects = np.array(requests, np.int64)
    assert dict(zip(*stack_distances(objects, objects + 1), strict=True)) == expected


@given(st.lists(HITS, min_size=1, max_size=4), st.integers(1, 20))
def test_no_split_earns_more_than_the_best_one(providers, capacity):
    def earned(split):
        pairs = zip(providers, split, strict=True)
        return sum(worth for hits, slots in pairs for needed, worth in hits if needed <= slots)

    tables = (np.array(hits, np.int64).reshape(-1, 2).T for hits in providers)
    curves = [Curve.of_hits(needed, 1.0 * worth, capacity) for needed, worth in tables]
    split = best_split(curves, capacity)

    every = itertools.product(*(curve.slots.tolist() for curve in curves))
    assert split.sum() <= capacity
    assert earned(split) == max(earned(each) for each in every if sum(each) <= capacity)


@pytest.mark.parametrize(("capacity", "expected"), [(9, [0, 9]), (10, [10, 0]), (13, [10, 3])])
def test_a_loop_gets_all_the_slots_it_needs_or_none(capacity, expected):
    loop = Curve.of_hits(np.array([10]), np.array([100.0]), capacity)
    smooth = Curve.of_hits(np.arange(1, 21), np.linspace(9, 1, 20), capacity)
    assert best_split([loop, smooth], capacity).tolist() == expected
