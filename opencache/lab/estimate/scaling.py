"""From which of a sample's pieces were missed to what all the lines would have saved."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opencache.allocation.counts import Integers, Reals
from opencache.cache.cache import MAX_INLINE_BODY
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
from opencache.lab.simulator.comparison import margin
from opencache.lab.simulator.distances import stack_distances

SIZE_IF_NONE_IS_LOGGED = 2**20
# The sample is split so many ways to find its error.
GROUPS = 8

Flags = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Saving:
    """Of all providers, or of one. A figure is None where the log cannot show it."""

    miss_ratio: float
    byte_miss_ratio: float
    saved_bytes: int | None
    mean_mbps: float | None
    p95_mbps: float | None


class Scaling:
    def __init__(self, census: Census) -> None:
        self._census, sample = census, census.sample
        self._totals = totals = census.totals.copy()
        self.pieces = pieces = Pieces.of(sample, census.slice_size, census.one_in)
        self.has_sizes = bool(totals[BYTES].any()) or not census.oddities["size"]
        if not self.has_sizes:
            assumed = np.full(len(pieces.keys), SIZE_IF_NONE_IS_LOGGED)
            self.pieces = replace(pieces, sent=assumed, sizes=assumed)
            requests = totals[[REQUESTS, PASSED_REQUESTS]]
            totals[[BYTES, PASSED_BYTES]] = requests * SIZE_IF_NONE_IS_LOGGED
        self.seconds = float(census.last - census.first) if census.is_timed else 0.0
        self._cells = census.cells.searchsorted(census.cells_of(sample.times, sample.providers))
        intervals, self._owners = np.divmod(census.cells, CELLS_AN_INTERVAL)
        # Those that have a request.
        self.intervals, self._interval_of = np.unique(intervals, return_inverse=True)
        self._providers = len(census.owners.names)
        self._every_cell = np.ones(len(census.cells), bool)
        # A request of many slices is more likely to be in the sample.
        _, slices = sample.slices(census.slice_size)
        self._weights = np.maximum(1.0, census.one_in / slices)
        _, self._objects = np.unique(sample.objects, return_inverse=True)

    def traffic(self) -> Saving:
        """All of it, as if all were saved."""
        return self._saving(np.zeros((2, len(self._owners))), self._every_cell)

    def busiest_first(self) -> list[int]:
        sent = np.bincount(self._owners, self._totals[BYTES], self._providers)
        return sorted(range(self._providers), key=lambda place: -sent[place])

    def count_varying(self) -> int:
        """About how many answers for a small object were much shorter than another for it."""
        sent, sizes = self.pieces.sent, self.pieces.sizes
        is_small = (self.pieces.numbers == 0) & (sizes <= MAX_INLINE_BODY)
        return int((is_small & (sent > 0) & (sent < 0.9 * sizes)).sum()) * self._census.one_in

    def savings(self, missed: Flags) -> tuple[Saving, list[Saving | None]]:
        """Of all providers, and of each that has a request."""
        by_cell = self._scaled(missed)
        owned = (self._owners == place for place in range(self._providers))
        each = [self._saving(by_cell, own) if own.any() else None for own in owned]
        return self._saving(by_cell, self._every_cell), each

    def errors(self, charged: Integers, capacities: list[int]) -> list[float]:
        """Half a byte miss ratio's 95% interval, from how parts of the sample differ in an LRU."""
        one_in, pieces = self._census.one_in, self.pieces
        if one_in == 1:
            return [0.0] * len(capacities)
        groups = (self._census.sample.objects[pieces.requests] + pieces.numbers) // one_in % GROUPS
        estimates = []
        for own in (np.flatnonzero(groups == group) for group in range(GROUPS)):
            repeats, distances = stack_distances(pieces.keys[own], charged[own])
            needed = np.full(len(own), np.inf)
            needed[repeats] = distances * one_in * GROUPS
            estimates.append([pieces.sizes[own][needed > each].sum() for each in capacities])
        ratios = np.array(estimates) * one_in * GROUPS / (self._totals[BYTES].sum() or 1)
        return [(margin(each) or 0) * math.sqrt(1 - 1 / one_in) for each in ratios.T.tolist()]

    def _scaled(self, missed: Flags) -> Reals:
        """Missed requests and bytes of all lines, by cell."""
        census, pieces, totals = self._census, self.pieces, self._totals
        went_upstream = np.bincount(pieces.requests, missed, len(census.sample)) > 0
        requests = self._estimate(
            self._weights * went_upstream, self._weights, self._cells, self._objects,
            totals[REQUESTS] - totals[PASSED_REQUESTS],
        )  # fmt: skip
        sizes = self._estimate(
            pieces.sizes * missed * float(census.one_in), pieces.sent * float(census.one_in),
            self._cells[pieces.requests], pieces.keys, totals[BYTES] - totals[PASSED_BYTES],
        )  # fmt: skip
        return np.array([requests + totals[PASSED_REQUESTS], sizes + totals[PASSED_BYTES]])

    def _estimate(
        self, missed: Floats, asked: Floats, cells: Integers, keys: Integers, exact: Reals
    ) -> Reals:
        """A regression estimate. It corrects for a sample with more or less than its part of the
        traffic, as far as objects' misses follow their traffic."""
        size, providers = len(exact), self._providers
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
