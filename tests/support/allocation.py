"""Builders and strategies for tests of the allocators."""

import numpy as np
from hypothesis import strategies as st

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Counts

FIELDS = "requests misses hit_bytes miss_bytes ghost_hits ghost_bytes used_bytes entries".split()


def bounds_of(capacity, providers, floors=None, ceilings=None):
    floors, ceilings = floors or [0] * providers, ceilings or [capacity] * providers
    return Bounds(capacity, np.array(floors), np.array(ceilings))


def counts_of(*, filling=False, **given):
    """Fields that are left out are zero."""
    zeros = [0] * len(next(iter(given.values())))
    fields = {name: np.array(given.get(name, zeros), np.int64) for name in FIELDS}
    return Counts(**fields, filling=filling)


@st.composite
def any_bounds(draw, capacities=(1, 2, 3, 7, 20, 1000, 2**32)):
    capacity = draw(st.sampled_from(capacities))
    floors, ceilings = [], []
    for _ in range(draw(st.integers(1, 7))):
        floors.append(draw(st.just(0) | st.integers(0, capacity - sum(floors))))
        ceilings.append(draw(st.just(capacity) | st.integers(floors[-1], capacity)))
    return bounds_of(capacity, len(floors), floors, ceilings)
