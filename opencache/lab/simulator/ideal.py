"""The paper's model: a partition holds exactly its most popular objects.

No request is replayed. Every policy meets the same Poisson request counts. An allocator sees
misses drawn at random; the outcome holds their expectation, so luck favours no policy.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from opencache.allocation.alternating import Alternating
from opencache.allocation.counts import Counts, Integers, Reals
from opencache.lab.simulator.outcome import STRETCHES, Outcome, stretch_ends
from opencache.lab.simulator.policies import Policy, open_bounds, split_like, step_size
from opencache.lab.workloads.catalogues import Catalogue, make_catalogues
from opencache.lab.workloads.traffic import Traffic


class _World:
    """The providers' rates and catalogues, as they are from `advance` until `next_change`."""

    def __init__(self, traffic: Traffic, random: np.random.Generator) -> None:
        self.traffic = traffic
        self.workload = workload = traffic.workload
        self.bounds = open_bounds(workload)
        self.sizes = np.array([workload.size_of(each) for each in workload.providers])
        self._catalogues = list(make_catalogues(workload, random).values())
        users: dict[Catalogue, list[int]] = {}
        for index, catalogue in enumerate(self._catalogues):
            users.setdefault(catalogue, []).append(index)
        self._users = {catalogue: np.array(indexes) for catalogue, indexes in users.items()}
        self.advance(0.0)

    def advance(self, time: float) -> None:
        self._mean_rates, self.next_change = self.traffic.rates_at(time)
        for catalogue in self._users:
            catalogue.advance(time)
            self.next_change = min(self.next_change, catalogue.next_change)
        self.rates = self._mean_rates * [catalogue.activity for catalogue in self._catalogues]

    def objects_in(self, slots: Integers | Reals) -> Integers:
        return np.asarray(slots * self.workload.slot_size // self.sizes, np.int64)

    def miss_chances(self, held: Integers) -> Reals:
        hit = np.empty(len(held))
        for catalogue, users in self._users.items():
            hit[users] = catalogue.hit_ratio(held[users])
        return np.maximum(1 - hit, 0)

    def best_split(self, *, by_bytes: bool) -> Integers:
        """Each next slot to the provider that gains most: all objects above one worth."""
        worths = self._mean_rates if by_bytes else self._mean_rates / self.sizes
        pairs = list(zip(self._catalogues, worths.tolist(), strict=True))

        def slots_above(least: float) -> Reals:
            counts = [each.count_above(least / worth) if worth else 0 for each, worth in pairs]
            return np.asarray(counts * (self.sizes / self.workload.slot_size))

        low, high = 1e-120, 1e20
        for _ in range(56):
            middle = math.sqrt(low * high)
            too_many = slots_above(middle).sum() > self.bounds.capacity
            low, high = (middle, high) if too_many else (low, middle)
        # Objects of equal worth share what is left.
        sure = slots_above(high)
        tied = slots_above(low) - sure
        left = self.bounds.capacity - sure.sum()
        return self.bounds.round(self.bounds.project(sure + tied * left / (tied.sum() or 1)))

    def requests_by_provider(self) -> Reals:
        expected, start = np.zeros(len(self.sizes)), 0.0
        while start < self.traffic.duration:
            rates, end = self.traffic.rates_at(start)
            expected += rates * (min(end, self.traffic.duration) - start)
            start = end
        return expected


class _Cache:
    def __init__(self, world: _World, policy: Policy, seed: int) -> None:
        self.outcome = Outcome.empty(len(world.sizes))
        self._world = world
        self._policy = policy
        self._random = np.random.default_rng([seed, 2])
        self._allocator = policy.allocator(world.workload, seed) if policy.adapts else None
        # Requests, misses and ghost hits since the last step.
        self._seen = np.zeros((3, len(world.sizes)), np.int64)
        self.refill()

    def refill(self) -> None:
        """Call after the slots or the world change."""
        world = self._world
        self._slots = self._chosen_slots()
        self._held = world.objects_in(self._slots)
        self._miss_chances = world.miss_chances(self._held)
        if self._allocator and self._policy.kind == "paired":
            wider = world.miss_chances(world.objects_in(self._slots + self._allocator.ghost_slots))
            self._ghost_chances = np.clip(1 - wider / np.maximum(self._miss_chances, 1e-300), 0, 1)

    def serve(self, requests: Integers, stretch: int) -> None:
        self.outcome.counts[1, stretch] += requests * self._miss_chances
        if self._allocator:
            misses = self._random.binomial(requests, self._miss_chances)
            self._seen[0] += requests
            self._seen[1] += misses
            if self._policy.kind == "paired":
                self._seen[2] += self._random.binomial(misses, self._ghost_chances)

    def end_half_period(self, number: int) -> None:
        if not self._allocator or (number % 2 and self._allocator.steps_per_period == 1):
            return
        sizes = self._world.sizes
        requests, misses, ghost_hits = self._seen
        # Counts are 64-bit, like the node's.
        all_bytes, miss_bytes, ghost_bytes = np.minimum(self._seen, 2**62 // sizes) * sizes
        traffic = requests, misses, all_bytes - miss_bytes, miss_bytes
        used = self._held * sizes
        self._allocator.step(Counts(*traffic, ghost_hits, ghost_bytes, used, self._held))
        self._seen = np.zeros_like(self._seen)
        self.refill()

    def record(self, stretch: int, requests: Reals) -> None:
        counts = self.outcome.counts[:, stretch]
        counts[0] = requests
        counts[2:4] = counts[:2] * self._world.sizes
        self.outcome.slots[stretch] = 0 if self._policy.kind == "shared" else self._slots
        self.outcome.step_sizes[stretch] = step_size(self._allocator)

    def _chosen_slots(self) -> Integers:
        world, kind = self._world, self._policy.kind
        if self._policy.blind and isinstance(self._allocator, Alternating):
            return self._allocator.theta[: len(world.sizes)].astype(np.int64)
        if self._allocator:
            return self._allocator.slots
        if kind == "uniform":
            return split_like(np.zeros(len(world.sizes)), world.bounds)
        if kind == "proportional":
            return split_like(world.requests_by_provider(), world.bounds)
        # One ideal cache holds the most popular objects, which is the best split for bytes.
        by_bytes = kind == "shared" or world.workload.allocator.objective == "bytes"
        return world.best_split(by_bytes=by_bytes)


def run_ideal(
    traffic: Traffic, policies: Sequence[Policy], seed: int, on_progress: Callable[[float], None]
) -> list[Outcome]:
    random = np.random.default_rng(seed)
    world = _World(traffic, random)
    caches = [_Cache(world, policy, seed) for policy in policies]
    half_period = traffic.workload.allocator.period / 2
    now, halves = 0.0, 1
    for stretch, end in enumerate(stretch_ends(traffic.duration).tolist()):
        in_stretch = np.zeros(len(world.sizes))
        while now < end:
            if now >= world.next_change:
                world.advance(now)
                for cache in caches:
                    cache.refill()
            until = min(end, halves * half_period, world.next_change)
            requests = random.poisson(world.rates * (until - now))
            in_stretch += requests
            now = until
            for cache in caches:
                cache.serve(requests, stretch)
            if now == halves * half_period:
                for cache in caches:
                    cache.end_half_period(halves)
                halves += 1
        for cache in caches:
            cache.record(stretch, in_stretch)
        on_progress((stretch + 1) / STRETCHES)
    return [cache.outcome for cache in caches]
