"""The real models: every request goes through the node's own budget and resizer."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Integers, Reals
from opencache.allocation.fixed import Fixed
from opencache.lab.simulator.best_split import Curve, best_split
from opencache.lab.simulator.cache import Cache, Request
from opencache.lab.simulator.distances import stack_distances
from opencache.lab.simulator.outcome import STRETCHES, Outcome, stretch_ends
from opencache.lab.simulator.policies import Policy, open_bounds, split_like, step_size
from opencache.lab.workloads.traffic import Traffic


def _cache_for(traffic: Traffic, policy: Policy, seed: int) -> Cache:
    workload, bounds = traffic.workload, open_bounds(traffic.workload)
    assert workload.model != "ideal"
    if policy.kind == "shared":
        return Cache.shared(bounds, workload.slot_size)
    allocator: Allocator
    if policy.adapts:
        allocator = policy.allocator(workload, seed)
    else:
        allocator = Fixed(_fixed_split(traffic, policy, bounds, seed), bounds.capacity)
    lends = policy.kind == "paired"
    return Cache(
        workload.names, allocator, bounds, workload.slot_size, workload.model, lends, workload.disk
    )


def replay(
    traffic: Traffic, policy: Policy, seed: int, on_progress: Callable[[float], None]
) -> Outcome:
    workload = traffic.workload
    cache = _cache_for(traffic, policy, seed)
    requests = _Requests(traffic, seed)
    outcome = Outcome.empty(len(workload.providers))
    interval = workload.allocator.period / cache.allocator.steps_per_period
    steps = (count * interval if policy.adapts else math.inf for count in itertools.count(1))
    next_step = next(steps)
    for stretch, end in enumerate(stretch_ends(traffic.duration)):
        while next_step < end:
            cache.serve(requests.before(next_step))
            cache.resize()
            next_step = next(steps)
        cache.serve(requests.before(end))
        outcome.counts[:, stretch] = cache.counts()
        outcome.slots[stretch] = 0 if policy.kind == "shared" else cache.allocator.slots
        outcome.step_sizes[stretch] = step_size(cache.allocator)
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
            columns = (each.tolist() for each in (batch.providers, keys, batch.sizes, batch.sent))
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
