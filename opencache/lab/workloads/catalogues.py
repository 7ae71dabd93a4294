"""How popular each of a provider's objects is. Objects are numbered from 0, most popular first."""

import functools
import math

import numpy as np

from opencache.allocation.counts import Integers, Reals
from opencache.lab.workloads.workload import OnOff, Workload

# Past this rank, a sum of weights and its integral agree to about one part in a million.
SUMMED_RANKS = 1024
REDRAWS_PER_SPELL = 100


class Zipf:
    """Rank k has weight k^-exponent. Memory does not grow with the catalogue."""

    # Requests now, as a multiple of the provider's mean rate.
    activity = 1.0
    next_change = math.inf

    def __init__(self, objects: int, exponent: float) -> None:
        self.objects = objects
        self.exponent = exponent
        weights = np.arange(1.0, SUMMED_RANKS + 1) ** -exponent
        self._head = np.concatenate([[0.0], np.cumsum(weights)])
        self._head_area = self._area(np.array([SUMMED_RANKS + 0.5]))[0]
        self.total_weight = float(self._weight_of_top(np.array([objects]))[0])

    def advance(self, time: float) -> None:
        """Popularity stays as it is."""

    def hit_ratio(self, held: Integers) -> Reals:
        """The fraction of requests that go to the `held` most popular objects."""
        return self._weight_of_top(np.minimum(held, self.objects)) / self.total_weight

    def count_above(self, popularity: float) -> int:
        """How many objects each draw at least this fraction of the mean rate."""
        headroom = -math.log(popularity * self.total_weight)
        if headroom < 0:
            return 0
        if headroom >= self.exponent * math.log(self.objects):
            return self.objects
        return int(math.exp(headroom / self.exponent))

    def sample(self, random: np.random.Generator, count: int) -> Integers:
        """Exact, by rejection-inversion (W. Hörmann and G. Derflinger, 1996)."""
        low, high = self._area(np.array([1.5, self.objects + 0.5]))
        drawn = np.empty(0)
        while len(drawn) < count:
            area = random.uniform(low - 1, high, count - len(drawn))
            ranks = np.clip(np.rint(self._rank_at(area)), 1, self.objects)
            accepted = area >= self._area(ranks + 0.5) - ranks**-self.exponent
            drawn = np.concatenate([drawn, ranks[accepted]])
        return drawn.astype(np.int64) - 1

    def _weight_of_top(self, count: Integers) -> Reals:
        tail = self._area(np.maximum(count, SUMMED_RANKS) + 0.5) - self._head_area
        weight: Reals = self._head[np.minimum(count, SUMMED_RANKS)] + tail
        return weight

    def _area(self, rank: Reals) -> Reals:
        """The integral of the weight from 1 to `rank`."""
        power = 1 - self.exponent
        area: Reals = np.expm1(power * np.log(rank)) / power if power else np.log(rank)
        return area

    def _rank_at(self, area: Reals) -> Reals:
        power = 1 - self.exponent
        if not power:
            return np.exp(area)
        rank: Reals = np.exp(np.log1p(np.maximum(power * area, -1 + 1e-16)) / power)
        return rank


class OnOffZipf:
    """The paper's changing catalogue: an object draws its Zipf requests only while it is ON."""

    def __init__(self, zipf: Zipf, spells: OnOff, random: np.random.Generator) -> None:
        self._zipf = zipf
        self._random = random
        self._duty = spells.on / (spells.on + spells.off)
        self._redraw_rate = 1 / spells.on + 1 / spells.off
        self._interval = min(spells.on, spells.off) / REDRAWS_PER_SPELL
        self._is_on = random.random(zipf.objects, dtype=np.float32) < self._duty
        self.next_change = self._interval
        self._tabulate()

    def advance(self, time: float) -> None:
        if time < self.next_change:
            return
        elapsed = self._interval * (1 + (time - self.next_change) // self._interval)
        self.next_change += elapsed
        # Redrawing states at Poisson times is the same process as exponential spells.
        # Ten redraws an object leave nothing of the old states.
        objects = self._zipf.objects
        count = self._random.poisson(objects * min(self._redraw_rate * elapsed, 10))
        redrawn = self._random.integers(objects, size=count, dtype=np.int32)
        self._is_on[redrawn] = self._random.random(count, dtype=np.float32) < self._duty
        self._tabulate()

    def hit_ratio(self, held: Integers) -> Reals:
        return self._cumulative[np.minimum(held, len(self._on))] / (self.activity or 1)

    def count_above(self, popularity: float) -> int:
        return int(np.searchsorted(self._on, self._zipf.count_above(popularity * self._duty)))

    def sample(self, random: np.random.Generator, count: int) -> Integers:
        return self._on[np.searchsorted(self._cumulative[1:], random.random(count) * self.activity)]

    def _tabulate(self) -> None:
        self._on = np.flatnonzero(self._is_on)
        weights = (self._on + 1.0) ** -self._zipf.exponent / (self._zipf.total_weight * self._duty)
        self._cumulative: Reals = np.concatenate([[0.0], np.cumsum(weights)])
        self.activity = float(self._cumulative[-1])


Catalogue = Zipf | OnOffZipf


def make_catalogues(workload: Workload, random: np.random.Generator) -> dict[int, Catalogue]:
    """By provider index, for those without a trace. Providers that are alike share a `Zipf`."""
    zipf_of = functools.cache(Zipf)
    catalogues: dict[int, Catalogue] = {}
    for index, provider in enumerate(workload.providers):
        if provider.objects:
            zipf = zipf_of(provider.objects, provider.zipf)
            spells = provider.on_off
            catalogues[index] = OnOffZipf(zipf, spells, random.spawn(1)[0]) if spells else zipf
    return catalogues
