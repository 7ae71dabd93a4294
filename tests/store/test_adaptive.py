"""`eviction: adaptive`, under a real budget. Requests go as they do in the simulator."""

import random
import tracemalloc

import pytest

from opencache.store.budget import Budget
from opencache.store.history import History
from opencache.store.partition import Partition

SLOTS = 200


class Cache:
    def __init__(self, eviction="adaptive", slots=SLOTS, *, skips=False):
        self.budget, self.partition, self.skips = Budget(0), Partition("p", eviction), skips
        self.order = self.partition.order
        self.budget.partitions = [self.partition]
        self.writes = 0
        self.resize(slots)

    def resize(self, slots):
        self.budget.capacity = slots
        self.budget.resize([(self.partition, slots, slots, slots // 2)])
        self.budget.trim(10**9)

    def hit_ratio(self, keys):
        hits = 0
        for key in (keys := list(keys)):
            if self.order.holds(key):
                self.order.touch(key)
                hits += 1
            elif self.skips and self.budget.may_skip(self.partition, key, 1):
                self.budget.skip(self.partition, key, 1)
            else:
                self.writes += self.budget.admit(self.partition, key, 1)
        return hits / len(keys)

    def holding(self, keys):
        return sum(map(self.order.holds, keys))


def steady(count=20_000):
    return random.Random(1).choices(range(5000), [n**-0.8 for n in range(1, 5001)], k=count)


def episodes(count=10_000):
    """Each object is asked for three times while it is new, and never again."""
    chance = random.Random(1)
    times = [(n + chance.uniform(0, SLOTS), n) for n in range(count // 3) for _ in range(3)]
    return [10**6 + key for _, key in sorted(times)]


def scan(count):
    return range(10**7, 10**7 + count)


def test_steady_traffic_gets_more_hits_than_under_lru():
    assert Cache().hit_ratio(steady()) > 1.25 * Cache("lru").hit_ratio(steady())


def test_it_turns_into_lru_when_only_recency_counts():
    cache, plain = Cache(), Cache("lru")
    cache.hit_ratio(steady())
    assert cache.hit_ratio(episodes()) > 0.95 * plain.hit_ratio(episodes())
    assert Cache("slru").hit_ratio(episodes()) < 0.9 * Cache("lru").hit_ratio(episodes())


@pytest.mark.parametrize(("eviction", "kept"), [("lru", 0), ("adaptive", 50)])
def test_a_scan_leaves_what_is_popular(eviction, kept):
    cache = Cache(eviction)
    cache.hit_ratio([*range(50)] * 8)
    cache.hit_ratio(scan(3 * SLOTS))
    assert cache.holding(range(50)) == kept


def test_a_burst_is_one_use():
    cache = Cache()
    cache.hit_ratio([*scan(SLOTS), *[1] * 10])
    assert cache.order.standing_of(1) == 1
    cache.hit_ratio([*scan(SLOTS // 10), 1])
    assert cache.order.standing_of(1) == 2


def test_an_entry_that_returns_resumes_its_count_unless_it_is_long_forgotten():
    cache = Cache()
    cache.hit_ratio([1, 2, *scan(2 * SLOTS), 1])
    assert cache.order.standing_of(1) == 2
    cache.hit_ratio([*range(100, 100 + 10 * SLOTS), 2])
    assert cache.order.standing_of(2) == 0


def test_a_purge_or_a_new_version_keeps_the_count():
    cache = Cache()
    cache.hit_ratio([1] * 4)
    assert cache.budget.replace(cache.partition, 1, 5)
    assert cache.order.standing_of(1) == 4
    cache.budget.remove(cache.partition, 1)
    assert (cache.holding([1]), cache.partition.used) == (0, 0)
    cache.hit_ratio([1])
    assert cache.order.standing_of(1) == 5


@pytest.mark.parametrize("eviction", ["lru", "slru", "adaptive"])
def test_a_record_outlasts_its_slices(eviction):
    cache = Cache(eviction, slots=20)
    cache.hit_ratio([1, *[2] * 8])
    cache.order.outlast(1, 2)
    for key in scan(1000):
        cache.hit_ratio([key, key])
        assert cache.holding([1]) >= cache.holding([2])
    assert cache.holding([1, 2]) == 0


def test_a_shrunken_partition_keeps_its_best_and_grows_again():
    cache, plain = Cache(), Cache("lru")
    for each in (cache, plain):
        each.hit_ratio(steady())
        each.resize(SLOTS // 5)
    assert len(cache.order) == SLOTS // 5
    assert cache.holding(range(SLOTS)) > 1.5 * plain.holding(range(SLOTS))
    cache.resize(0)
    assert cache.hit_ratio(steady(1000)) == 0
    cache.resize(SLOTS)
    assert cache.hit_ratio(steady()) > 1.25 * Cache("lru").hit_ratio(steady())


def test_skipping_first_requests_halves_the_writes_of_steady_traffic_for_nothing():
    sparing, plain = Cache(skips=True), Cache("lru")
    assert sparing.hit_ratio(steady()) >= Cache().hit_ratio(steady())
    plain.hit_ratio(steady())
    assert sparing.writes < plain.writes / 2


def test_skipping_stops_when_it_would_cost_hits():
    cache = Cache(skips=True)
    cache.hit_ratio(steady())
    assert cache.budget.may_skip(cache.partition, -1, 1)
    assert cache.hit_ratio(episodes()) > 0.95 * Cache("lru").hit_ratio(episodes())
    assert not cache.budget.may_skip(cache.partition, -1, 1)


def test_nothing_is_skipped_while_there_is_room():
    cache = Cache(skips=True)
    cache.hit_ratio(scan(2 * SLOTS))
    assert cache.holding(scan(SLOTS)) == cache.writes == SLOTS


def test_the_history_recalls_the_latest_and_invents_next_to_nothing():
    history = History()
    for digest in range(40_000):
        history.add(digest, digest % 9, 10_000)
    assert sum(digest in history for digest in range(35_000, 40_000)) > 4990
    assert sum(digest in history for digest in range(-20_000, 20_000)) < 5
    assert history.take(39_999) == (39_999 % 9, True)
    assert history.take(39_999) is None
    assert history.take(35_000) == (35_000 % 9, False)


@pytest.mark.parametrize("sizes", [[1280], [3000], [3000, 1281], [3000, 100]])
def test_the_history_takes_under_100_bytes_for_each_entry_held(sizes):
    cache = Cache(slots=sizes[0])
    tracemalloc.start()
    try:
        cache.hit_ratio(scan(6 * sizes[0]))
        cache.resize(sizes[-1])
        traces = tracemalloc.take_snapshot().filter_traces(
            [tracemalloc.Filter(True, "*history.py")]
        )
    finally:
        tracemalloc.stop()
    assert 10 < sum(trace.size for trace in traces.traces) / len(cache.order) < 100
