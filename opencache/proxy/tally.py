"""Counting one request, once. It is a miss if it caused a request to the origin."""

from opencache.ipc.table import Cells, cells
from opencache.origin.errors import OriginError


@cells
class Traffic(Cells):
    """One provider's, since the start."""

    hits: int
    misses: int
    refusals: int
    hit_bytes: int
    miss_bytes: int


class Tally:
    """A response from the store may yet need the origin, so a hit is counted only at its end."""

    __slots__ = ("_has_begun", "_is_counted", "_origin_requests", "_totals")

    def __init__(self, totals: Traffic) -> None:
        self._totals = totals
        self._origin_requests = 0
        self._has_begun = self._is_counted = False

    def note_asking(self) -> None:
        self._origin_requests += 1
        if self._has_begun:
            self._count_miss()

    def note_failure(self, error: OriginError) -> None:
        if self._origin_requests and error.is_refusal and not error.was_sent:
            self._origin_requests -= 1

    def note_head(self) -> None:
        self._has_begun = True
        if self._origin_requests:
            self._count_miss()

    def note_bytes(self, size: int, *, is_own: bool) -> None:
        """`is_own` if they were fetched for this client."""
        if is_own:
            self._totals.miss_bytes += size
        else:
            self._totals.hit_bytes += size

    def end(self, *, is_refused: bool = False) -> None:
        if self._origin_requests:
            self._count_miss()
        elif self._has_begun:
            self._totals.hits += 1
        elif is_refused:
            self._totals.refusals += 1

    def _count_miss(self) -> None:
        if not self._is_counted:
            self._is_counted = True
            self._totals.misses += 1
