"""An order that outgrows one table must stay the same order."""

import random

import pytest

from opencache.store import orders, partition
from opencache.store.budget import Budget
from opencache.store.shards import Sharded


def replay(eviction, seed):
    chance, evicted = random.Random(seed), []
    budget = Budget(600, on_evict=lambda _, key: evicted.append(key))
    budget.partitions.append(own := partition.Partition("p", eviction))
    budget.resize([(own, 600, 600, 300)])
    for _ in range(20_000):
        if not own.order.holds(key := chance.randrange(chance.choice([100, 1000]))):
            budget.admit(own, key, chance.randint(1, 5))
        elif chance.random() < 0.1:
            budget.remove(own, key)
        else:
            own.order.touch(key)
    budget.resize([(own, 0, 0, 300)])
    budget.trim(10**6)
    return (evicted, own.totals, len(own.order)), isinstance(own._ghosts, Sharded)


@pytest.mark.parametrize("eviction", ["lru", "slru", "adaptive"])
@pytest.mark.parametrize("seed", range(3))
def test_shards_evict_exactly_as_one_table_does(monkeypatch, eviction, seed):
    expected, _ = replay(eviction, seed)
    for module in (orders, partition):
        monkeypatch.setattr(module, "MAX_TABLE", 30)
    assert replay(eviction, seed) == (expected, True)
