"""The operator's resizer when some providers are tenants.

A tenant's bytes are in another node, so they can be neither lent nor evicted from here. Its slots
leave the local budget, and reach their next owner only once the tenant has let them go.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opencache.allocation.alternating import Alternating
from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Counts, Integers, Reals
from opencache.allocation.paired import Paired
from opencache.resizer import Resizer, Space
from opencache.sealed.lease import Lease
from opencache.sealed.messages import Grant, Report

# The paper's probe must be in force at the tenant for nearly all of the step that measures it.
REPORTS_PER_STEP, REPORTS_PER_PROBE = 3, 10
SHORTEST_WAIT, LONGEST_WAIT = 0.02, 1.0


class Ledger(Resizer):
    def __init__(
        self, space: Space, allocator: Allocator, leases: Mapping[str, Lease], period: float
    ) -> None:
        self._places = {each.name: place for place, each in enumerate(space.partitions)}
        self._leases = {self._places[name]: lease for name, lease in leases.items()}
        self._is_tenant = np.array([each.name in leases for each in space.partitions])
        self._in_force = np.array([each.share // space.slot_size for each in space.partitions])
        # Where each tenant's share stands on its way to the allocator's.
        self._paced: Reals = allocator.slots.astype(np.float64)
        self._is_paced = space.lend and isinstance(allocator, Paired)
        reports = REPORTS_PER_PROBE if isinstance(allocator, Alternating) else REPORTS_PER_STEP
        wait = period / allocator.steps_per_period / reports
        self._wait = min(max(wait, SHORTEST_WAIT), LONGEST_WAIT)
        super().__init__(space, allocator)

    def renew(self, name: str, report: Report) -> Grant:
        """Raises BadMessage."""
        place, size, budget = self._places[name], self._space.slot_size, self._space.budget
        lease = self._leases[place]
        before = lease.held_bytes, lease.has_lapsed
        lease.take(report)
        if (lease.held_bytes, lease.has_lapsed) != before:
            self.settle()
        slots = int(min(self._in_force[place], self.slots[place]))
        # It does not grow into what this node has yet to evict.
        unevicted = max(0, -((budget.capacity - budget.used) // size))
        slots = min(slots, max(slots - unevicted, report.share_bytes // size))
        lease.note_answer(slots * size)
        return Grant(
            slots=slots,
            slot_size=size,
            ghost_band_bytes=int(self.allocator.ghost_slots[place] * size),
            next_report_ms=round(self._wait * 1000),
        )

    def settle(self) -> None:
        """Put in force as much of the allocation as tenants have made room for."""
        space, size = self._space, self._space.slot_size
        self.slots = self._aim()
        kept = np.minimum(self._in_force, self.slots)
        for place, lease in self._leases.items():
            kept[place] = max(kept[place], -(-lease.held_bytes // size))
        wanted = (self.slots - kept).clip(0)
        spare = max(0, space.bounds.capacity - int(kept.sum()))
        gained = wanted if wanted.sum() <= spare else wanted * (spare / wanted.sum())
        self._in_force = in_force = kept + gained.astype(np.int64)

        local = ~self._is_tenant
        own = max(space.bounds.capacity - in_force[~local].sum(), in_force[local].sum())
        space.budget.capacity = int(own) * size
        ceilings = space.bounds.ceilings if space.lend else in_force
        self._resize(in_force * size, ceilings * local * size, self.allocator.ghost_slots * size)

    def _step_allocator(self, counts: Counts) -> None:
        used, entries = counts.used_bytes.copy(), counts.entries.copy()
        for place, lease in self._leases.items():
            claimed, count = lease.contents
            used[place] = min(claimed, self._in_force[place] * self._space.slot_size)
            entries[place] = count * int(used[place]) // max(claimed, 1)
        if isinstance(allocator := self.allocator, Paired):
            allocator.limit_to(self._ceilings())
        # Following the bytes held would leave a tenant that holds none with no room for any.
        allocator.step(replace(counts, used_bytes=used, entries=entries, filling=False))
        if isinstance(allocator, Paired):
            self._pace(allocator.theta, counts.miss_bytes / self._space.slot_size)

    def _pace(self, before_loans: Reals, missed: Reals) -> None:
        """A tenant empties a lost slot at once. So it lends none, and none moves before misses
        could fill it."""
        wanted = self._bounds_now().project(before_loans)
        paced = wanted.clip(self._paced - (missed.sum() - missed), self._paced + missed)
        # One that is away keeps its place, so that it need not empty its store on its return.
        self._paced = np.where(self._lapsed(), self._paced, paced)

    def _put_in_force(self, slots: Integers) -> None:
        self._allocated = slots
        self.settle()

    def _aim(self) -> Integers:
        bounds = self._bounds_now()
        if not self._is_paced:
            return bounds.round(bounds.project(self._allocated.astype(np.float64)))
        paced = self._paced.round().astype(np.int64).clip(bounds.floors, bounds.ceilings)
        bounds = replace(bounds, ceilings=np.where(self._is_tenant, paced, bounds.ceilings))
        # Tenants are served first, and ordinary providers share the rest.
        point = np.where(self._is_tenant, paced + 2.0 * bounds.capacity, self._allocated)
        return bounds.round(bounds.project(point))

    def _bounds_now(self) -> Bounds:
        floors = self._space.bounds.floors
        ceilings = np.where(self._lapsed(), floors, self._ceilings())
        return Bounds(int(self._allocated.sum()), floors, ceilings)

    def _ceilings(self) -> Integers:
        """No tenant gets more than it would use."""
        bounds = self._space.bounds
        ceilings = bounds.ceilings.copy()
        for place, lease in self._leases.items():
            if lease.report:
                usable = -(-lease.report.capacity_bytes // self._space.slot_size)
                ceilings[place] = max(bounds.floors[place], min(ceilings[place], usable))
        return ceilings

    def _lapsed(self) -> list[bool]:
        leases = map(self._leases.get, range(len(self._places)))
        return [lease is not None and lease.has_lapsed for lease in leases]
