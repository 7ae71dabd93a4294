import numpy as np
import pytest

from opencache.allocation.schedule import Schedule

GRADIENT = np.array([3.0, -4.0])
SLOTS = 700
# With this period, k_BS is 6 and M is 60.
PERIOD = 60


def sizes(steps, periods, scale="printed", reset_every=None, miss_ratio=lambda k: k / 1000):
    """a_1, a_2 and so on. By default the miss ratio only gets worse."""
    schedule = Schedule(steps, scale, PERIOD, reset_every)
    return [schedule.advance(GRADIENT, SLOTS, miss_ratio(k)) for k in range(1, periods + 1)]


def test_reciprocal():
    assert sizes("reciprocal", 3) == pytest.approx([70, 70 / 2, 70 / 3])


def test_moderate():
    second = 70 * (1 - 1 / 63) ** 0.51
    assert sizes("moderate", 3) == pytest.approx([70, second, second * (1 - 1 / 64) ** 0.51])


def test_conditional_holds_then_falls_to_a_tenth_then_decays():
    a = sizes("conditional", 61)
    assert a[:6] == [100] * 6
    assert a[5:60] == pytest.approx(np.linspace(100, 10, 55))
    assert a[60] == pytest.approx(10 * (1 - 1 / 62) ** 0.51)


def test_conditional_halves_on_a_record_miss_ratio_down_to_a_tenth():
    a = sizes("conditional", 11, miss_ratio=lambda k: 1 / k)
    assert a[5:] == pytest.approx([100, 50, 25, 12.5, 10, 10])


def test_the_authors_scale_is_p_over_k_bs_of_the_printed_one():
    assert sizes("conditional", 1, scale="authors") == pytest.approx([100 * 2 / 6])


def test_a_reset_starts_the_schedule_again():
    assert sizes("reciprocal", 5, reset_every=2 * PERIOD) == [70, 35, 70, 35, 70]


def test_the_schedule_waits_for_an_estimate_that_is_not_zero():
    schedule = Schedule("reciprocal", "authors", PERIOD, None)
    assert schedule.advance(np.zeros(2), SLOTS, 1) == 0
    assert schedule.advance(GRADIENT, SLOTS, 1) == 70
