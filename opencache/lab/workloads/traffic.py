"""A workload's requests in time order, a batch at a time."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opencache.allocation.counts import Integers, Reals
from opencache.lab.logs.entry import UNKNOWN
from opencache.lab.workloads.catalogues import make_catalogues
from opencache.lab.workloads.trace import Trace, read_trace
from opencache.lab.workloads.workload import Workload

DEFAULT_RATE = 100.0
BATCH_REQUESTS = 16_384


@dataclass(frozen=True)
class Batch:
    times: Reals
    providers: Integers
    objects: Integers
    # What a cache would hold, and what the client got.
    sizes: Integers
    sent: Integers

    def __getitem__(self, chosen: Integers | slice) -> "Batch":
        return Batch(*(column[chosen] for column in vars(self).values()))


class Traffic:
    """Reads the traces once. The same seed then gives the same requests."""

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.rate = workload.rate or DEFAULT_RATE
        phases = workload.phases()
        self._starts = [start for start, _ in phases] + [math.inf]
        self._rates = [self.rate * np.array(shares) / (sum(shares) or 1) for _, shares in phases]
        traces = {
            index: read_trace(provider.trace, provider.host)
            for index, provider in enumerate(workload.providers)
            if provider.trace
        }
        self.notes = list(dict.fromkeys(note for each in traces.values() for note in each.notes))
        span = self._span(list(traces.values()))
        self.duration = min(workload.duration or span, span)
        self._recorded = [self._schedule(index, trace, span) for index, trace in traces.items()]
        total_rate = sum(len(recorded.times) for recorded in self._recorded) / span
        if len(traces) < len(workload.providers):
            total_rate += self.rate
        self.expected_requests = total_rate * self.duration if span < math.inf else math.inf
        self._window = BATCH_REQUESTS / total_rate

    def rates_at(self, time: float) -> tuple[Reals, float]:
        """Each Zipf provider's mean requests a second, and until when that holds."""
        phase = bisect.bisect_right(self._starts, time) - 1
        return self._rates[phase], self._starts[phase + 1]

    def batches(self, seed: int) -> Iterator[Batch]:
        random = np.random.default_rng(seed)
        catalogues = make_catalogues(self.workload, random)
        start = 0.0
        while start < self.duration:
            rates, end = self.rates_at(start)
            for catalogue in catalogues.values():
                catalogue.advance(start)
                end = min(end, catalogue.next_change)
            end = min(end, start + self._window)
            parts = [_between(recorded, start, end) for recorded in self._recorded]
            for index, catalogue in catalogues.items():
                count = random.poisson(rates[index] * catalogue.activity * (end - start))
                size = self.workload.size_of(self.workload.providers[index])
                times, objects = random.uniform(start, end, count), catalogue.sample(random, count)
                sizes = np.full(count, size)
                parts.append(Batch(times, np.full(count, index), objects, sizes, sizes))
            # Cutting last makes a shorter run the exact beginning of a longer one.
            yield _between(_merged(parts), start, self.duration)
            start = end

    def whole(self, seed: int) -> Batch:
        return _merged(list(self.batches(seed)))

    def _span(self, traces: list[Trace]) -> float:
        """How long the whole of the traces takes."""
        workload = self.workload
        has_zipf = len(traces) < len(workload.providers)
        if workload.duration and has_zipf:
            return workload.duration
        if ends := [float(trace.times[-1]) for trace in traces if trace.times is not None]:
            return max(ends) + 1e-3
        if workload.duration and not workload.rate:
            return workload.duration
        return sum(len(trace.objects) for trace in traces) / self.rate

    def _schedule(self, index: int, trace: Trace, span: float) -> Batch:
        count = len(trace.objects)
        sizes = np.where(trace.sizes, trace.sizes, self.workload.slot_size)
        sent = np.where(trace.sent == UNKNOWN, sizes, trace.sent)
        if object_size := self.workload.providers[index].object_size:
            sizes[:], sent = object_size, np.where(sent, object_size, 0)
        times = (np.arange(count) + 0.5) * span / count if trace.times is None else trace.times
        return Batch(times, np.full(count, index), trace.objects, sizes, sent)


def _between(batch: Batch, start: float, end: float) -> Batch:
    return batch[slice(*np.searchsorted(batch.times, [start, end]))]


def _merged(parts: list[Batch]) -> Batch:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    whole = Batch(*map(np.concatenate, columns))
    return whole[np.argsort(whole.times, kind="stable")]
