"""Playing a census's sample through a cache, and scaling what it missed up to all lines."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Integers, Reals
from opencache.allocation.fixed import Fixed
from opencache.allocation.paired import Paired
from opencache.cache.record import VARIANT_OVERHEAD
from opencache.config.settings import Settings
from opencache.lab.estimate.census import (
    BYTES,
    CELLS_AN_INTERVAL,
    INTERVAL,
    PASSED_BYTES,
    PASSED_REQUESTS,
    REQUESTS,
    Census,
)
from opencache.lab.logs.pieces import Pieces
from opencache.lab.simulator.cache import Cache
from opencache.lab.simulator.comparison import margin
from opencache.lab.simulator.distances import stack_distances
from opencache.store.disk import NAME_BYTES
from opencache.store.hot import BOOKKEEPING

POLICIES = ("sdcp", "shared", "uniform")
# Whatever the capacity, it moves in about this many parts.
SLOTS = 10_000
# A long log is played with a longer period.
MAX_STEPS = 3000
PLOTTED_POINTS = 200
USUAL_HEAD, BLOCK = 300, 4096
SIZE_IF_NONE_IS_LOGGED = 2**20
# The sample is split so many ways to find its error.
GROUPS = 8
BATCH = 2**15

Flags = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Saving:
    """Of all providers, or of one. The rates are None where the log cannot show them."""

    miss_ratio: float
    byte_miss_ratio: float
    saved_bytes: int | None
    mean_mbps: float | None
    p95_mbps: float | None


@dataclass(frozen=True)
class Run:
    whole: Saving
    # None for a provider with no request.
    providers: list[Saving | None]
    # Each provider's part of the capacity, at some times.
    times: Reals
    parts: Reals


class Savings:
    def __init__(self, census: Census, settings: Settings) -> None:
        """The settings have the census's providers, or none."""
        self._census, self._settings = census, settings
        sample, one_in = census.sample, census.one_in
        self._pieces = pieces = Pieces.of(sample, census.slice_size, one_in)
        self._times, self._providers = (
            sample.times[pieces.requests],
            sample.providers[pieces.requests],
        )
        self._totals, self._sent, self._fetched = census.totals.copy(), pieces.sent, pieces.sizes
        self.has_sizes = (
            bool(self._totals[BYTES].any() or pieces.sizes.any()) or not census.oddities["size"]
        )
        if not self.has_sizes:
            self._sent = self._fetched = np.full(len(pieces.keys), SIZE_IF_NONE_IS_LOGGED)
            requests = self._totals[[REQUESTS, PASSED_REQUESTS]]
            self._totals[[BYTES, PASSED_BYTES]] = requests * SIZE_IF_NONE_IS_LOGGED
        self._charged = self._charges()
        self._cells = census.cells.searchsorted(census.cells_of(sample.times, sample.providers))
        intervals, self._owners = np.divmod(census.cells, CELLS_AN_INTERVAL)
        self.intervals, self._interval_of = np.unique(intervals, return_inverse=True)
        self.seconds = float(census.last - census.first) if census.is_timed else 0.0
        busy = min(census.last - census.first, len(self.intervals) * INTERVAL)
        self._period = max(settings.allocator.period, busy / MAX_STEPS)

    @property
    def footprint(self) -> int:
        """What a cache would hold if it never evicted."""
        _, firsts = np.unique(self._pieces.keys, return_index=True)
        return int(self._charged[firsts].sum()) * self._census.one_in

    def traffic(self) -> tuple[Saving, Reals]:
        """All of it, as if all were saved, and each provider's bytes."""
        nothing = np.zeros((2, len(self._owners)))
        by_provider = np.bincount(self._owners, self._totals[BYTES], len(self._census.owners.names))
        return self._saving(nothing, np.ones(len(self._owners), bool)), by_provider.astype(
            np.float64
        )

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
        starts = list(self._starts(adapts=policy == "sdcp"))
        for start, end in zip(starts, [*starts[1:], len(stored)], strict=False):
            for at in range(start, end, BATCH):
                batch = slice(at, min(at + BATCH, end))
                columns = self._providers, pieces.keys, stored, self._sent
                missed += cache.serve(zip(*(each[batch].tolist() for each in columns), strict=True))
            parts.append(cache.allocator.slots / cache.slots)
            cache.resize()
        by_cell = self._scaled(np.frombuffer(missed, bool))
        count, plotted = (
            len(self._census.owners.names),
            slice(0, None, len(starts) // PLOTTED_POINTS + 1),
        )
        owned = (self._owners == place for place in range(count))
        return Run(
            self._saving(by_cell, np.ones(len(self._owners), bool)),
            [self._saving(by_cell, own) if own.any() else None for own in owned],
            self._times[starts[plotted]] - self._census.first,
            np.array(parts[plotted]),
        )

    def errors(self, capacities: list[int]) -> list[float]:
        """Half a byte miss ratio's 95% interval, from how parts of the sample differ in an LRU."""
        one_in, pieces = self._census.one_in, self._pieces
        if one_in == 1:
            return [0.0] * len(capacities)
        groups = (self._census.sample.objects[pieces.requests] + pieces.numbers) // one_in % GROUPS
        estimates = []
        for own in (np.flatnonzero(groups == group) for group in range(GROUPS)):
            repeats, distances = stack_distances(pieces.keys[own], self._charged[own])
            needed = np.full(len(own), np.inf)
            needed[repeats] = distances * one_in * GROUPS
            estimates.append([self._fetched[own][needed > each].sum() for each in capacities])
        ratios = np.array(estimates) * one_in * GROUPS / (self._totals[BYTES].sum() or 1)
        return [(margin(each) or 0) * math.sqrt(1 - 1 / one_in) for each in ratios.T.tolist()]

    def _charges(self) -> Integers:
        known = self._fetched[self._fetched > 0]
        sizes = np.where(self._fetched, self._fetched, int(np.median(known)) if len(known) else 0)
        sizes += USUAL_HEAD
        if self._settings.storage.path:
            return np.asarray(sizes + -sizes % BLOCK + NAME_BYTES)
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

    def _starts(self, *, adapts: bool) -> Iterator[int]:
        """Of the periods that have a request."""
        periods = (self._times - self._census.first) // (self._period if adapts else math.inf)
        yield from np.flatnonzero(np.diff(periods, prepend=-1)).tolist()

    def _scaled(self, missed: Flags) -> Reals:
        """Missed requests and bytes of all lines, by cell."""
        census, pieces, totals = self._census, self._pieces, self._totals
        count = len(census.sample)
        # A request of many slices is more likely to be in the sample.
        _, slices = census.sample.slices(census.slice_size)
        weights = np.maximum(1.0, census.one_in / slices)
        went_upstream = np.bincount(pieces.requests, missed, count) > 0
        objects = np.unique(census.sample.objects, return_inverse=True)[1]
        requests = self._estimate(
            weights * went_upstream, weights, self._cells, objects,
            totals[REQUESTS] - totals[PASSED_REQUESTS],
        )  # fmt: skip
        sizes = self._estimate(
            self._fetched * missed * float(census.one_in), self._sent * float(census.one_in),
            self._cells[pieces.requests], pieces.keys, totals[BYTES] - totals[PASSED_BYTES],
        )  # fmt: skip
        return np.array([requests + totals[PASSED_REQUESTS], sizes + totals[PASSED_BYTES]])

    def _estimate(
        self, missed: Floats, asked: Floats, cells: Integers, keys: Integers, exact: Reals
    ) -> Reals:
        """A regression estimate. It corrects for a sample with more or less than its part of the
        traffic, as far as objects' misses follow their traffic."""
        size, providers = len(exact), len(self._census.owners.names)
        missed_of, asked_of = np.bincount(keys, missed), np.bincount(keys, asked)
        owners = np.zeros(len(asked_of), np.int64)
        owners[keys] = self._owners[cells]
        products = np.bincount(owners, missed_of * asked_of, providers)
        squares = np.bincount(owners, asked_of**2, providers)
        slopes = np.divide(products, squares, out=np.ones(providers), where=squares > 0)
        shortfall = exact - np.bincount(cells, asked, size)
        # What chance cannot explain is a few very popular objects, which the sample lacks.
        slopes *= np.bincount(self._owners, shortfall, providers) ** 2 <= 3**2 * squares
        return np.asarray(np.bincount(cells, missed, size) + slopes[self._owners] * shortfall)

    def _saving(self, missed: Reals, cells: Flags) -> Saving:
        requests, sent = self._totals[[REQUESTS, BYTES]][:, cells]
        misses, fetched = missed[:, cells]
        saved = float(sent.sum() - fetched.sum())
        mean = p95 = None
        if self.has_sizes and self.seconds:
            mean = 8e-6 * saved / self.seconds
        if self.has_sizes and self.seconds >= 2 * INTERVAL:
            p95 = self._billed(sent, cells) - self._billed(fetched, cells)
        return Saving(
            float(misses.sum() / requests.sum()),
            float(fetched.sum() / sent.sum()) if sent.any() else 1.0,
            round(saved) if self.has_sizes else None,
            mean,
            p95,
        )

    def _billed(self, sizes: Reals, cells: Flags) -> float:
        """Mbit/s in the busiest interval that is left when the top twentieth are dropped."""
        descending = -np.sort(-np.bincount(self._interval_of[cells], sizes))
        dropped = (self.intervals[-1] - self.intervals[0] + 1) // 20
        return 8e-6 * float(descending[dropped]) / INTERVAL if dropped < len(descending) else 0.0
