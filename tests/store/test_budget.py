import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from opencache.store.budget import Budget
from opencache.store.partition import Partition

CAPACITY = 60
WHO = st.integers(0, 2)
KEY = st.integers(0, 15)
SIZE = st.integers(1, 12) | st.integers(1, 70)
CUTS = st.tuples(st.integers(0, CAPACITY), st.integers(0, CAPACITY))


class AuditedBudget(RuleBasedStateMachine):
    """Keeps its own account of what is held, from return values and evictions alone."""

    @initialize(eviction=st.sampled_from(["lru", "slru", "adaptive"]), cuts=CUTS)
    def start(self, eviction, cuts):
        self.budget = Budget(CAPACITY, on_evict=self.evicted)
        self.budget.partitions = [Partition(name, eviction) for name in "abc"]
        self.held = {partition: {} for partition in self.budget.partitions}
        self.resize(cuts, CAPACITY)

    def holding(self, partition):
        return sum(self.held[partition].values())

    def evicted(self, victim, key):
        if victim is not self.asking:
            assert self.holding(victim) > victim.share, "lost an entry while within its share"
        del self.held[victim][key]

    def ask(self, who):
        self.asking = self.budget.partitions[who]
        return self.asking

    @rule(who=WHO, requests=st.lists(st.tuples(KEY, SIZE), min_size=1, max_size=6))
    def request(self, who, requests):
        partition = self.ask(who)
        for key, size in requests:
            if partition.order.holds(key):
                partition.order.touch(key)
                continue
            before = dict(self.held[partition])
            within_share = self.holding(partition) + size <= partition.share
            is_foreseen = self.budget.could_admit(partition, size)
            if self.budget.admit(partition, key, size):
                self.held[partition][key] = size
            assert is_foreseen or key not in self.held[partition]
            if within_share:
                assert self.held[partition] == before | {key: size}

    @rule(who=WHO, key=KEY, size=SIZE)
    def replace(self, who, key, size):
        partition = self.ask(who)
        if self.held[partition].pop(key, None) and self.budget.replace(partition, key, size):
            self.held[partition][key] = size

    @rule(who=WHO, key=KEY)
    def remove(self, who, key):
        partition = self.ask(who)
        if self.held[partition].pop(key, None):
            self.budget.remove(partition, key)

    @rule(cuts=CUTS, borrowable=st.sampled_from([0, 10, CAPACITY]))
    def resize(self, cuts, borrowable):
        self.asking = None
        low, high = sorted(cuts)
        shares = zip(self.budget.partitions, (low, high - low, CAPACITY - high), strict=True)
        self.budget.resize((each, share, share + borrowable, 20) for each, share in shares)
        while self.budget.trim(2):
            continue

    @invariant()
    def bytes_charged_are_bytes_held(self):
        for partition, entries in self.held.items():
            assert partition.used == self.holding(partition)
            assert len(partition.order) == len(entries)
            assert all(map(partition.order.holds, entries))
        assert self.budget.used == sum(map(self.holding, self.held))

    @invariant()
    def nothing_is_over_a_limit(self):
        assert self.budget.used <= CAPACITY
        for partition, entries in self.held.items():
            assert partition.used <= partition.ceiling or not entries


TestAnySequence = AuditedBudget.TestCase
TestAnySequence.settings = settings(max_examples=80, stateful_step_count=40)


def budget_of(*shares, eviction="lru", lend=True, ghosts=0):
    budget = Budget(sum(shares))
    budget.partitions = [Partition(str(index), eviction) for index in range(len(shares))]
    budget.resize(
        (partition, share, budget.capacity if lend else share, ghosts)
        for partition, share in zip(budget.partitions, shares, strict=True)
    )
    return budget, *budget.partitions


def request(budget, partition, keys):
    for key in keys:
        if partition.order.holds(key):
            partition.order.touch(key)
        else:
            budget.admit(partition, key, 1)


def held(partition):
    return "".join(filter(partition.order.holds, "abcdefghijklmnopqrstuvwxyz"))


@pytest.mark.parametrize(("lend", "kept"), [(True, "abcd"), (False, "cd")])
def test_idle_space_is_lent_only_when_lending(lend, kept):
    budget, busy, _ = budget_of(2, 2, lend=lend)
    request(budget, busy, "abcd")
    assert held(busy) == kept


def test_the_victim_is_the_oldest_entry_of_the_partition_furthest_over():
    budget, far, near, owner = budget_of(1, 2, 4)
    request(budget, near, "xyz")
    request(budget, far, "abcda")
    request(budget, owner, "o")
    assert (held(far), held(near), held(owner)) == ("acd", "xyz", "o")


def test_an_entry_that_cannot_fit_evicts_nothing():
    budget, small, large = budget_of(2, 3)
    request(budget, small, "ab")
    request(budget, large, "xyz")
    assert not budget.admit(small, "c", 3)
    assert (held(small), held(large)) == ("ab", "xyz")


def test_a_resize_costs_nothing_until_the_space_is_wanted():
    budget, first, second = budget_of(3, 1)
    request(budget, first, "abc")
    budget.resize([(first, 1, 4, 0), (second, 3, 4, 0)])
    assert not budget.trim(10)
    assert held(first) == "abc"
    request(budget, second, "xyz")
    assert held(first) == "c"


def test_ghost_hits_are_exactly_the_extra_hits_of_a_larger_partition():
    keys = [number * number % 23 % (3 + number % 11) for number in range(500)]
    budget, small = budget_of(4, ghosts=3)
    larger_budget, larger = budget_of(7)
    request(budget, small, keys)
    request(larger_budget, larger, keys)

    extra_hits = (small.totals.evictions + 4) - (larger.totals.evictions + 7)
    assert small.totals.ghost_hits == extra_hits > 0


def test_a_refused_entry_leaves_a_ghost_and_a_removed_one_does_not():
    budget, starved, full = budget_of(0, 2, ghosts=5)
    request(budget, full, "xy")
    request(budget, starved, "aa")
    budget.remove(full, "x")
    request(budget, full, "x")
    assert (starved.totals.ghost_hits, full.totals.ghost_hits) == (1, 0)


@pytest.mark.parametrize(("eviction", "kept"), [("lru", "vwxyz"), ("slru", "abxyz")])
def test_slru_keeps_proven_entries_through_a_scan(eviction, kept):
    budget, partition = budget_of(5, eviction=eviction)
    request(budget, partition, "abab" + "stuvwxyz")
    assert held(partition) == kept


def test_slru_protects_an_entry_that_found_its_ghost():
    budget, partition = budget_of(5, eviction="slru", ghosts=2)
    request(budget, partition, "abcdef" + "a" + "stuvwxyz")
    assert held(partition) == "awxyz"


def test_slru_protects_at_most_four_fifths():
    budget, partition = budget_of(5, eviction="slru")
    request(budget, partition, "aabbccddee" + "xyz")
    assert held(partition) == "bcdez"
