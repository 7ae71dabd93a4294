import numpy as np
import pytest

from opencache.lab.workloads.catalogues import OnOffZipf, Zipf
from opencache.lab.workloads.workload import OnOff
from tests.support.lab import traffic_of


def requests_of(traffic):
    rows = [(each.times, each.providers, each.objects, each.sizes) for each in traffic.batches(1)]
    return np.hstack(rows)


@pytest.mark.parametrize("exponent", [0, 0.8, 1, 2.5])
def test_zipf_draws_and_hit_ratios_follow_the_law(exponent):
    weights = np.arange(1.0, 5001) ** -exponent
    held = np.array([1, 2, 10, 1024, 3000, 5000])
    expected = np.cumsum(weights)[held - 1] / weights.sum()
    zipf = Zipf(5000, exponent)
    drawn = zipf.sample(np.random.default_rng(1), 100_000)

    assert zipf.hit_ratio(held) == pytest.approx(expected, rel=1e-5)
    assert (drawn[:, None] < held).mean(axis=0) == pytest.approx(expected, abs=0.005)


def test_a_catalogue_too_large_for_memory_is_drawn_to_its_end():
    drawn = Zipf(10**10, 0.5).sample(np.random.default_rng(1), 10_000)
    assert 0.99e10 < drawn.max() < 1e10


def test_on_off_objects_keep_their_duty_and_change_at_their_pace():
    random = np.random.default_rng(1)
    catalogue = OnOffZipf(Zipf(20_000, 0), OnOff(on=100, off=900), random)
    before = set(catalogue.sample(random, 50_000).tolist())
    for time in range(101):
        catalogue.advance(time)
    after = set(catalogue.sample(random, 50_000).tolist())

    assert len(after) == pytest.approx(2000, rel=0.1)
    still_on = 0.1 + 0.9 * np.exp(-100 * (1 / 100 + 1 / 900))
    assert len(before & after) / len(before) == pytest.approx(still_on, abs=0.04)


def test_arrivals_are_poisson_and_shares_change_on_time():
    changes = [{"at": "100s", "shares": {"films": 0}}]
    times, providers, _, _ = requests_of(traffic_of(rate=200, changes=changes))
    gaps = np.diff(times)

    assert gaps.min() >= 0
    assert (gaps.mean(), gaps.std()) == pytest.approx((1 / 200, 1 / 200), rel=0.03)
    assert providers[times < 100].mean() == pytest.approx(0.1, abs=0.01)
    assert providers[times >= 100].all()


def test_traces_without_times_are_spread_evenly_and_object_size_wins(tmp_path):
    (tmp_path / "a.csv").write_text("object,size\nx,10\ny,\nx,10\n")
    (tmp_path / "b.csv").write_text("object,size\nz,10\n")
    providers = [
        {"name": "a", "trace": tmp_path / "a.csv"},
        {"name": "b", "trace": tmp_path / "b.csv", "object_size": 77},
    ]
    times, owners, _, sizes = requests_of(traffic_of(providers=providers, rate=1, duration=None))

    assert times == pytest.approx([2 / 3, 2, 2, 10 / 3])
    assert owners.tolist() == [0, 0, 1, 0]
    assert sizes.tolist() == [10, 1024, 77, 10]
