"""Time one step of the loop for 1,000 providers: the allocator alone, then with the resizer."""

import statistics
import time

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.config.allocator import AllocatorSettings
from opencache.resizer import Resizer, Space, make_allocator
from opencache.store.budget import Budget
from opencache.store.partition import Partition
from tools.benchmark.rig import Rig

PROVIDERS = 1000
SLOTS = 1_000_000
STEPS = 1000


async def steps(rig: Rig) -> None:
    for probe in ("paired", "alternating"):
        timings = _measure(AllocatorSettings.model_validate({"probe": probe}))
        for part, seconds in zip(("allocator", "whole step"), timings, strict=True):
            median, slow = statistics.median(seconds), statistics.quantiles(seconds, n=100)[-1]
            print(f"{probe}, {part}: median {median * 1e3:.2f} ms, p99 {slow * 1e3:.2f} ms")


def _measure(settings: AllocatorSettings) -> tuple[list[float], list[float]]:
    bounds = Bounds(SLOTS, np.full(PROVIDERS, 10), np.full(PROVIDERS, SLOTS // 10))
    budget = Budget(SLOTS)
    budget.partitions = [Partition(str(number), "lru") for number in range(PROVIDERS)]
    budget.has_been_full = True
    for partition in budget.partitions:
        budget.restore(partition, 0, SLOTS // PROVIDERS)
    alone, wired = make_allocator(settings, bounds), make_allocator(settings, bounds)
    resizer = Resizer(Space(budget, budget.partitions, bounds, slot_size=1, lend=True), wired)
    random = np.random.default_rng(1)
    allocator_times, step_times = [], []
    for _ in range(STEPS):
        drawn = random.poisson(1e5 / np.arange(1, PROVIDERS + 1)).tolist()
        for partition, misses in zip(budget.partitions, drawn, strict=True):
            partition.totals.misses += misses
            partition.totals.miss_bytes += 1000 * misses
            partition.totals.ghost_hits += misses // 20
            partition.totals.ghost_bytes += 50 * misses
        started = time.thread_time()
        counts = resizer.step()
        stepped = time.thread_time()
        alone.step(counts)
        allocator_times.append(time.thread_time() - stepped)
        step_times.append(stepped - started)
    return allocator_times, step_times
