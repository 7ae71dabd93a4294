"""From requests to what a cache would hold of them: the slices that each one touches."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from opencache.allocation.counts import Integers, Reals


@dataclass(frozen=True)
class Requests:
    times: Reals
    providers: Integers
    # Below 2⁶², and evenly spread if they are to be sampled.
    objects: Integers
    # The bytes sent, which for a 304 are none.
    firsts: Integers
    ends: Integers
    # The least length that the line shows its object to have.
    extents: Integers

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: Integers | NDArray[np.bool_]) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(
            *(np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(cls))
        )

    def slices(self, slice_size: int | Integers, one_in: int = 1) -> tuple[Integers, Integers]:
        """Each request's first sampled slice, and its count of them.

        A slice is sampled if `one_in` divides its number plus its object's, so a smaller sample is
        part of a larger one.
        """
        first = self.firsts // slice_size
        last = np.maximum(self.ends - 1, self.firsts) // slice_size
        first += -(self.objects + first) % one_in
        return first, (last - first) // one_in + 1


@dataclass(frozen=True)
class Pieces:
    """One for each slice of each request."""

    requests: Integers
    numbers: Integers
    # From 0, and equal for the same slice of the same object.
    keys: Integers
    sent: Integers
    # What a miss fetches. 0 if no line shows it.
    sizes: Integers

    @classmethod
    def of(cls, requests: Requests, slice_size: int | Integers, one_in: int = 1) -> Self:
        first, counts = requests.slices(slice_size, one_in)
        owners = np.repeat(np.arange(len(requests)), counts)
        places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        numbers = first[owners] + places * one_in
        width = np.broadcast_to(slice_size, len(requests))[owners]
        starts = numbers * width
        sent = np.minimum(requests.ends[owners], starts + width)
        sent -= np.maximum(requests.firsts[owners], starts)

        _, objects = np.unique(requests.objects, return_inverse=True)
        extents = np.zeros(len(requests), np.int64)
        np.maximum.at(extents, objects, requests.extents)
        objects = objects[owners]
        _, keys = np.unique(objects * (numbers.max(initial=0) + 1) + numbers, return_inverse=True)
        return cls(owners, numbers, keys, sent, np.minimum(extents[objects] - starts, width))
