import json
from functools import cache

import pytest

from opencache.lab.simulator.comparison import compare
from opencache.lab.simulator.policies import EXTRA_POLICIES, POLICIES
from tests.support.lab import opencache, traffic_of, write_workload


def most_hits(pages, capacity):
    """Tries every choice of what to keep."""

    @cache
    def best(position, held):
        if position == len(pages):
            return 0
        both = held | {pages[position]}
        choices = [both] if len(both) <= capacity else [both - {page} for page in both]
        return (pages[position] in held) + max(best(position + 1, each) for each in choices)

    return best(0, frozenset())


@pytest.mark.parametrize("seed", range(3))
def test_no_choice_of_bytes_gets_more_hits(seed):
    providers = [
        {"name": "one", "objects": 4, "object_size": 1},
        {"name": "two", "objects": 3, "object_size": 2},
    ]
    traffic = traffic_of(slots=3, slot_size=1, rate=1, duration=40, seed=seed, providers=providers)
    whole = traffic.whole(seed)
    requests = zip(whole.providers, whole.objects, whole.sizes, strict=True)
    pages = [(who, key, byte) for who, key, size in requests for byte in range(size)]

    missed = compare(traffic, EXTRA_POLICIES)["belady"].byte_miss_ratio
    assert (1 - missed) * len(pages) == pytest.approx(most_hits(pages, 3))


def test_it_runs_only_when_named_and_bounds_the_others(tmp_path):
    def policies(*flags):
        return json.loads(opencache("simulate", path, "--json", *flags).stdout)["policies"]

    path = write_workload(tmp_path, model="adaptive")
    usual, limit = policies(), policies("--policy", "belady")["belady"]
    assert list(usual) == list(POLICIES)
    assert all(limit["byte_miss_ratio"] < each["byte_miss_ratio"] for each in usual.values())
    assert limit["written_bytes"] is None
    assert usual["shared"]["write_ratio"] == pytest.approx(usual["shared"]["byte_miss_ratio"])
    assert usual["sdcp"]["written_bytes"] < usual["shared"]["written_bytes"] * 0.7


def test_the_ideal_model_has_no_requests_for_it(tmp_path):
    result = opencache("simulate", write_workload(tmp_path, model="ideal"), "--policy", "belady")
    assert result.exit_code != 0 and "belady needs the requests" in result.stderr
