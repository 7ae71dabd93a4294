"""What the operator knows of one tenant, all of it the tenant's own word."""

from opencache.clock import Clock
from opencache.proxy.provider import Counters
from opencache.sealed.messages import TOTALS, BadMessage, Report
from opencache.store.partition import Totals

LAPSE_SECONDS = 30.0
# No machine counts faster, in events or in bytes.
MAX_RATES = {name: 1e11 if name.endswith("bytes") else 1e8 for name in TOTALS}
SMALLEST_ENTRY = 16


class Lease:
    def __init__(self, counters: Counters, totals: Totals, clock: Clock) -> None:
        """What the tenant reports is added to `counters` and `totals`."""
        self.report: Report | None = None
        self.refusals = 0
        self._counters = counters
        self._totals = totals
        self._clock = clock
        # A tenant that has yet to report gets one term in which to do so.
        self._renewed = self._heard = clock.monotonic()
        self._answered_bytes = 0
        self._held_bytes = 0
        # The moment by which the counts so far could have been reached.
        self._earliest = clock.monotonic() - LAPSE_SECONDS

    @property
    def age(self) -> float | None:
        """Of the last report."""
        return self._clock.monotonic() - self._heard if self.report else None

    @property
    def has_lapsed(self) -> bool:
        return self._clock.monotonic() - self._renewed >= LAPSE_SECONDS

    @property
    def held_bytes(self) -> int:
        """What it has been given, and has not reported free."""
        return 0 if self.has_lapsed else self._held_bytes

    @property
    def contents(self) -> tuple[int, int]:
        """Its bytes and its entries, or none once it has fallen silent."""
        if not self.report or self._is_silent:
            return 0, 0
        return self.report.used_bytes, self.report.entries

    @property
    def _is_silent(self) -> bool:
        return self._clock.monotonic() - self._heard >= LAPSE_SECONDS

    def take(self, report: Report) -> None:
        """Raises BadMessage, and then nothing has changed."""
        if report.entries * SMALLEST_ENTRY > report.used_bytes:
            raise BadMessage("entries is too many for used_bytes")
        if report.ghost_hits > report.misses:
            raise BadMessage("ghost_hits is more than misses")
        # Whether an earlier operator counted what came before a run's first report is not known.
        before = self.report if self.report and self.report.run == report.run else None
        if before:
            self._count(self._increase(before, report))
        holds, now = _holding(report), self._clock.monotonic()
        # One that is over its share keeps its lease only for as long as it goes on shrinking.
        is_hoarding = (
            before
            and not self._is_silent
            and holds > self._answered_bytes
            and holds >= _holding(before)
        )
        self._held_bytes = min(self.held_bytes, holds)
        self.report, self._heard = report, now
        if not is_hoarding:
            self._renewed = now

    def note_answer(self, share_bytes: int) -> None:
        self._answered_bytes = share_bytes
        self._held_bytes = max(self._held_bytes, share_bytes)

    def _increase(self, before: Report, report: Report) -> dict[str, int]:
        if report.sequence <= before.sequence:
            raise BadMessage("sequence has not risen since the last report of this run")
        increase = {name: getattr(report, name) - getattr(before, name) for name in TOTALS}
        if fallen := [name for name in TOTALS if increase[name] < 0]:
            raise BadMessage(f"{fallen[0]} has fallen since the last report of this run")
        seconds, fastest = max((increase[name] / MAX_RATES[name], name) for name in TOTALS)
        earliest = max(self._earliest, self._heard - LAPSE_SECONDS) + seconds
        if earliest > self._clock.monotonic():
            raise BadMessage(f"{fastest} has risen faster than any node could count")
        self._earliest = earliest
        return increase

    def _count(self, increase: dict[str, int]) -> None:
        traffic, origin, totals = self._counters.traffic, self._counters.origin, self._totals
        traffic.hits += increase["hits"]
        traffic.misses += increase["misses"]
        traffic.hit_bytes += increase["hit_bytes"]
        traffic.miss_bytes += increase["miss_bytes"]
        origin.requests += increase["origin_requests"]
        origin.errors += increase["origin_errors"]
        origin.body_bytes += increase["origin_bytes"]
        totals.ghost_hits += increase["ghost_hits"]
        totals.ghost_bytes += increase["ghost_bytes"]
        totals.evictions += increase["evictions"]
        totals.written_bytes += increase["written_bytes"]
        totals.skipped_bytes += increase["skipped_bytes"]


def _holding(report: Report) -> int:
    return max(report.share_bytes, report.used_bytes)
