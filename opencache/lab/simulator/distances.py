"""LRU stack distances: one pass tells which requests hit at every cache size."""

import numpy as np

from opencache.allocation.counts import Integers


def previous_requests(objects: Integers) -> tuple[Integers, Integers]:
    """The positions of the repeat requests, and of the request that each repeats."""
    order = np.argsort(objects, kind="stable")
    follows = objects[order[1:]] == objects[order[:-1]]
    previous = np.full(len(objects), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    repeats = np.flatnonzero(previous >= 0)
    return repeats, previous[repeats]


def stack_distances(objects: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """The positions of the repeat requests, and the smallest LRU in which each is a hit.

    That is the size of all requests since the object's previous one, less those among
    them that repeat another among them.
    """
    repeats, previous = previous_requests(objects)
    requested = np.cumsum(sizes)
    repeated = _weight_of_earlier_and_greater(previous, sizes[repeats])
    return repeats, requested[repeats] - requested[previous] - repeated


def _weight_of_earlier_and_greater(values: Integers, weights: Integers) -> Integers:
    """For each i, the sum of weights[j] over j < i with values[j] > values[i].

    A radix sort from the top bit. Each pair is counted at the bit where it first differs,
    when the two are still in one run of equal higher bits, in their first order.
    """
    positions = np.arange(len(values))
    sums = np.zeros(len(values), np.int64)
    for bit in reversed(range(int(values.max(initial=0)).bit_length())):
        is_set = ((values >> bit) & 1).astype(bool)
        greater = weights * is_set
        before = np.cumsum(greater) - greater
        starts_run = np.diff(values >> (bit + 1), prepend=-1) != 0
        sums += (before - np.maximum.accumulate(before * starts_run)) * ~is_set
        order = np.argsort(is_set, kind="stable")
        values, weights, sums, positions = (x[order] for x in (values, weights, sums, positions))
    in_first_order = np.empty_like(sums)
    in_first_order[positions] = sums
    return in_first_order
