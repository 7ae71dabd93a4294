"""The real models: every request goes through the node's own budget and resizer."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Integers, Reals
from opencache.allocation.fixed import Fixed
from opencache.lab.simulator.best_split import Curve, best_split
from opencache.lab.simulator.distances import stack_distances
from opencache.lab.simulator.outcome import STRETCHES, Outcome, stretch_ends
from opencache.lab.simulator.policies import Policy, open_bounds, split_like, step_size
from opencache.lab.traffic import Traffic
from opencache.resizer import Resizer, Space
from opencache.store.budget import Budget
from opencache.store.partition import Eviction, Partition, Totals

# Provider, key and size.
Request = tuple[int, int, int]


class _Cache:
    def __init__(self, traffic: Traffic, policy: Policy, seed: int) -> None:
        workload = traffic.workload
        bounds = open_bounds(workload)
        self._shared = policy.kind == "shared"
        assert workload.model != "ideal"
        eviction: Eviction = "lru" if self._shared else workload.model
        self._may_skip = eviction == "adaptive" and workload.disk
        self.budget = Budget(bounds.capacity * workload.slot_size)
        if self._shared:
            bounds = Bounds(bounds.capacity, bounds.floors[:1], bounds.ceilings[:1])
            self.budget.partitions = [Partition("shared", eviction)]
            self._partitions = self.budget.partitions * len(workload.providers)
            self._totals = [Totals() for _ in workload.providers]
        else:
            self.budget.partitions = [Partition(name, eviction) for name in workload.names]
            self._partitions = self.budget.partitions
            self._totals = [partition.totals for partition in self._partitions]
        allocator: Allocator
        if policy.adapts:
            allocator = policy.allocator(workload, seed)
        else:
            allocator = Fixed(_fixed_split(traffic, policy, bounds, seed), bounds.capacity)
            if eviction != "slru":
                allocator.ghost_slots = np.zeros(len(bounds))  # nothing would read them
        lends = policy.kind == "paired"
        self.resizer = Resizer(
            Space(self.budget, self.budget.partitions, bounds, workload.slot_size, lends), allocator
        )

    def serve(self, requests: Iterator[Request]) -> None:
        partitions, every_totals, budget = self._partitions, self._totals, self.budget
        for provider, key, size in requests:
            partition, totals = partitions[provider], every_totals[provider]
            order = partition.order
            if order.holds(key):
                order.touch(key)
                totals.hits += 1
                totals.hit_bytes += size
            else:
                totals.misses += 1
                totals.miss_bytes += size
                if self._may_skip and budget.may_skip(partition, key, size):
                    budget.skip(partition, key, size)
                elif budget.admit(partition, key, size):
                    totals.written_bytes += size

    def resize(self) -> None:
        self.resizer.step()
        while self.budget.trim(2**20):
            continue

    def record(self, outcome: Outcome, stretch: int) -> None:
        """Writes the counts since the start."""
        rows = [
            (t.hits + t.misses, t.misses, t.hit_bytes + t.miss_bytes, t.miss_bytes, t.written_bytes)
            for t in self._totals
        ]
        outcome.counts[:, stretch] = np.array(rows, dtype=np.float64).T
        outcome.slots[stretch] = 0 if self._shared else self.resizer.allocator.slots
        outcome.step_sizes[stretch] = step_size(self.resizer.allocator)


def replay(
    traffic: Traffic, policy: Policy, seed: int, on_progress: Callable[[float], None]
) -> Outcome:
    workload = traffic.workload
    cache = _Cache(traffic, policy, seed)
    requests = _Requests(traffic, seed)
    outcome = Outcome.empty(len(workload.providers))
    interval = workload.allocator.period / cache.resizer.allocator.steps_per_period
    steps = (count * interval if policy.adapts else math.inf for count in itertools.count(1))
    next_step = next(steps)
    for stretch, end in enumerate(stretch_ends(traffic.duration)):
        while next_step < end:
            cache.serve(requests.before(next_step))
            cache.resize()
            next_step = next(steps)
        cache.serve(requests.before(end))
        cache.record(outcome, stretch)
        on_progress((stretch + 1) / STRETCHES)
    outcome.counts = np.diff(outcome.counts, axis=1, prepend=0)
    return outcome


class _Requests:
    """The batches as one stream that can be read up to a time."""

    def __init__(self, traffic: Traffic, seed: int) -> None:
        self._providers = len(traffic.workload.providers)
        self._batches = traffic.batches(seed)
        self._times: Reals = np.empty(0)
        self._unread: Iterator[Request] = iter(())

    def before(self, time: float) -> Iterator[Request]:
        return itertools.chain.from_iterable(self._pieces(time))

    def _pieces(self, time: float) -> Iterator[Iterator[Request]]:
        while True:
            count = int(self._times.searchsorted(time))
            self._times = self._times[count:]
            yield itertools.islice(self._unread, count)
            if len(self._times) or not (batch := next(self._batches, None)):
                return
            keys = batch.objects * self._providers + batch.providers
            columns = batch.providers.tolist(), keys.tolist(), batch.sizes.tolist()
            self._times, self._unread = batch.times, zip(*columns, strict=True)


def _fixed_split(traffic: Traffic, policy: Policy, bounds: Bounds, seed: int) -> Integers:
    if policy.kind == "optimal":
        needed = best_split(_hit_curves(traffic, bounds.capacity, seed), bounds.capacity)
        return bounds.round(bounds.project(needed.astype(np.float64)))
    weights = np.zeros(len(bounds))
    if policy.kind == "proportional":
        for batch in traffic.batches(seed):
            weights += np.bincount(batch.providers, minlength=len(bounds))
    return split_like(weights, bounds)


def _hit_curves(traffic: Traffic, capacity: int, seed: int) -> list[Curve]:
    workload = traffic.workload
    whole = traffic.whole(seed)
    providers, objects, sizes = whole.providers, whole.objects, whole.sizes
    starts = np.cumsum(np.bincount(providers, minlength=len(workload.providers)))[:-1]
    curves = []
    for own in np.split(np.argsort(providers, kind="stable"), starts):
        repeats, distances = stack_distances(objects[own], sizes[own])
        by_bytes = workload.allocator.objective == "bytes"
        worth = sizes[own[repeats]].astype(np.float64) if by_bytes else np.ones(len(repeats))
        curves.append(Curve.of_hits(-(-distances // workload.slot_size), worth, capacity))
    return curves
