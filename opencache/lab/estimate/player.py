"""Playing a census's sample through a cache that is smaller in proportion."""

import math
from dataclasses import dataclass

import numpy as np

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Integers, Reals
from opencache.allocation.fixed import Fixed
from opencache.allocation.paired import Paired
from opencache.cache.record import VARIANT_OVERHEAD
from opencache.config.settings import Settings
from opencache.lab.estimate.census import (
    INTERVAL,
    Census,
)
from opencache.lab.estimate.scaling import Saving, Scaling
from opencache.lab.simulator.cache import Cache
from opencache.store.disk import NAME_BYTES
from opencache.store.folder import USUAL_BLOCK
from opencache.store.hot import BOOKKEEPING

POLICIES = ("sdcp", "shared", "uniform")
# Whatever the capacity, it moves in about this many parts.
SLOTS = 10_000
# A long log is played with a longer period.
MAX_STEPS = 3000
PLOTTED_POINTS = 200
USUAL_HEAD = 300
BATCH = 2**15
# A scaled cache that holds fewer entries than this gets too few hits.
FEWEST_ENTRIES = 50


@dataclass(frozen=True)
class Run:
    whole: Saving
    # None for a provider with no request.
    providers: list[Saving | None]
    # Each provider's part of the capacity, at some times.
    times: Reals
    parts: Reals


class Player:
    def __init__(self, census: Census, settings: Settings) -> None:
        """The settings have the census's providers, or none."""
        self._census, self._settings = census, settings
        self.scaling = scaling = Scaling(census)
        self._pieces = pieces = scaling.pieces
        self._times = census.sample.times[pieces.requests]
        self._providers = census.sample.providers[pieces.requests]
        self._charged = self._charges()
        busy = min(census.last - census.first, len(scaling.intervals) * INTERVAL)
        self._period = max(settings.allocator.period, busy / MAX_STEPS)

    @property
    def footprint(self) -> int:
        """What a cache would hold if it never evicted."""
        _, firsts = np.unique(self._pieces.keys, return_index=True)
        return int(self._charged[firsts].sum()) * self._census.one_in

    def is_too_small(self, capacity: int) -> bool:
        """For the sample, that is."""
        one_in, charged = self._census.one_in, self._charged
        return one_in > 1 and capacity * len(charged) < FEWEST_ENTRIES * one_in * int(charged.sum())

    def floors_fit(self, capacity: int) -> bool:
        storage, providers = self._settings.storage, self._settings.providers
        return sum(each.min_slots for each in providers) * storage.slot_size <= capacity

    def run(self, policy: str, capacity: int) -> Run:
        cache, pieces = self._cache(policy, capacity), self._pieces
        # A node stores only so much of one response.
        slice_size = self._census.slice_size
        most = self._settings.storage.max_object or max(capacity // 8, slice_size)
        depth = pieces.numbers - (self._census.sample.firsts // slice_size)[pieces.requests]
        stored = np.where(depth * slice_size < most, self._charged, 0)
        missed, parts = bytearray(), []
        starts = self._starts(adapts=policy == "sdcp")
        for start, end in zip(starts, [*starts[1:], len(stored)], strict=False):
            for at in range(start, end, BATCH):
                batch = slice(at, min(at + BATCH, end))
                columns = self._providers, pieces.keys, stored, pieces.sent
                missed += cache.serve(zip(*(each[batch].tolist() for each in columns), strict=True))
            parts.append(cache.allocator.slots / cache.slots)
            cache.resize()
        plotted = slice(0, None, len(starts) // PLOTTED_POINTS + 1)
        times = self._times[starts[plotted]] - self._census.first
        savings = self.scaling.savings(np.frombuffer(missed, bool))
        return Run(*savings, times, np.array(parts[plotted]))

    def errors(self, capacities: list[int]) -> list[float]:
        return self.scaling.errors(self._charged, capacities)

    def _charges(self) -> Integers:
        sizes = self._pieces.sizes
        known = sizes[sizes > 0]
        sizes = np.where(sizes, sizes, int(np.median(known)) if len(known) else 0)
        sizes += USUAL_HEAD
        if self._settings.storage.path:
            return np.asarray(sizes + -sizes % USUAL_BLOCK + NAME_BYTES)
        return np.asarray(sizes + VARIANT_OVERHEAD + BOOKKEEPING)

    def _cache(self, policy: str, capacity: int) -> Cache:
        settings, names = self._settings, self._census.owners.names
        slot_size = math.ceil(capacity / self._census.one_in / SLOTS)
        slots = max(1, capacity // self._census.one_in // slot_size)
        floors, ceilings = np.zeros(len(names)), np.full(len(names), float(slots))
        if settings.providers:
            scale = settings.storage.slot_size * slots / capacity
            floors = np.array([each.min_slots * scale for each in settings.providers])
            floors *= min(1, slots / (floors.sum() or 1))
            most = [math.inf if p.max_slots is None else p.max_slots for p in settings.providers]
            ceilings = np.minimum(ceilings, np.array(most) * scale)
        bounds = Bounds(slots, floors.astype(np.int64), ceilings.astype(np.int64))
        if policy == "shared":
            return Cache.shared(bounds, slot_size)
        storage, by_bytes = settings.storage, settings.allocator.objective == "bytes"
        lends = policy == "sdcp" and storage.lend
        equal = Fixed(bounds.round(bounds.equal_split()), slots)
        allocator = Paired(bounds, by_bytes=by_bytes, lends=lends) if policy == "sdcp" else equal
        return Cache(
            names, allocator, bounds, slot_size, storage.eviction, lends, bool(storage.path)
        )

    def _starts(self, *, adapts: bool) -> list[int]:
        """Of the periods that have a request."""
        periods = (self._times - self._census.first) // (self._period if adapts else math.inf)
        return list(map(int, np.flatnonzero(np.diff(periods, prepend=-1))))
