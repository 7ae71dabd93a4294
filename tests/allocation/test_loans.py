import numpy as np
import pytest

from opencache.allocation.paired import Paired
from tests.support.allocation import bounds_of, counts_of

STEADY = {"hit_bytes": [50, 50], "miss_bytes": [50, 50]}


def period(paired, **traffic):
    paired.step(counts_of(used_bytes=[500, 500], entries=[5, 5], **traffic))
    return paired.slots.tolist()


def settled(lends=True, **bounds):
    paired = Paired(bounds_of(100, 2, **bounds), by_bytes=True, lends=lends)
    assert all(period(paired, **STEADY) == [50, 50] for _ in range(50))
    return paired


def test_a_silent_provider_lends_its_slots_and_has_them_back_when_it_returns():
    paired = settled()
    for _ in range(10):
        slots = period(paired, hit_bytes=[0, 50], miss_bytes=[0, 50])
    assert slots == [0, 100]
    assert period(paired, **STEADY) == [50, 50]


@pytest.mark.parametrize(
    ("terms", "slots"),
    [
        ({"floors": [30, 0]}, [30, 70]),
        ({"ceilings": [100, 60]}, [40, 60]),
        ({"lends": False}, [50, 50]),
    ],
)
def test_a_surge_borrows_within_floors_and_ceilings(terms, slots):
    assert period(settled(**terms), hit_bytes=[5, 5000], miss_bytes=[5, 100]) == slots


def test_a_flood_borrows_nothing():
    paired = settled()
    for _ in range(50):
        assert period(paired, hit_bytes=[50, 50], miss_bytes=[50, 5000]) == [50, 50]


def test_no_traffic_makes_no_loans():
    paired = settled()
    assert all(period(paired) == [50, 50] for _ in range(50))


def test_small_objects_count_for_more_than_their_bytes():
    paired = Paired(bounds_of(100, 2), by_bytes=True)
    held = {"used_bytes": [1000, 1000], "entries": [19, 1]}
    paired.step(counts_of(ghost_hits=[50, 1], ghost_bytes=[1000, 1000], **held))
    assert np.argmax(paired.slots) == 0
