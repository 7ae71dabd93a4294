"""One shared cache that knows the future, and evicts the bytes that are wanted last.

It may keep a part of an object, so each byte is a page of Belady's rule: no cache of its size
gets more byte hits.
"""

import heapq
from collections.abc import Callable

import numpy as np

from opencache.lab.simulator.distances import previous_requests
from opencache.lab.simulator.outcome import STRETCHES, Outcome, stretch_ends
from opencache.lab.workloads.traffic import Traffic


class _Oracle:
    def __init__(self, capacity: int) -> None:
        self._free = capacity
        # The bytes held for each request to come, and a max-heap of those requests' positions.
        self._held: dict[int, int] = {}
        self._latest: list[int] = []

    def serve(self, position: int, size: int, next_position: int) -> int:
        """Gives the bytes that were held. A `next_position` of 0 is never."""
        held, latest = self._held, self._latest
        found = held.pop(position, 0)
        self._free += found
        if next_position:
            held[next_position] = size
            heapq.heappush(latest, -next_position)
            self._free -= size
        while self._free < 0:
            victim = -latest[0]
            cut = min(held[victim], -self._free)
            self._free += cut
            held[victim] -= cut
            if not held[victim]:
                del held[-heapq.heappop(latest)]
        return found


def run_belady(traffic: Traffic, seed: int, on_progress: Callable[[float], None]) -> Outcome:
    workload, whole = traffic.workload, traffic.whole(seed)
    assert workload.slots
    count = len(workload.providers)
    repeats, previous = previous_requests(whole.objects * count + whole.providers)
    following = np.zeros(len(whole.times), np.int64)
    following[previous] = repeats
    oracle, outcome = _Oracle(workload.slots * workload.slot_size), Outcome.empty(count)
    start = 0
    for stretch, end in enumerate(whole.times.searchsorted(stretch_ends(traffic.duration))):
        sizes, nexts = whole.sizes[start:end], following[start:end].tolist()
        found = map(oracle.serve, range(start, end), sizes.tolist(), nexts)
        missed = sizes - np.fromiter(found, np.int64)
        for row, weights in enumerate((None, missed > 0, whole.sent[start:end], missed)):
            outcome.counts[row, stretch] = np.bincount(whole.providers[start:end], weights, count)
        start = end
        on_progress((stretch + 1) / STRETCHES)
    return outcome
