"""The allocator's loop in a live node: step, trim, report, and carry on over a restart."""

import json
from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from opencache.allocation.alternating import Alternating
from opencache.allocation.bounds import Bounds
from opencache.allocation.counts import Allocator, Counts, Reals
from opencache.allocation.paired import Paired
from opencache.clock import Clock
from opencache.config.settings import Settings
from opencache.logs import log, log_fault
from opencache.resizer import Resizer, Space, make_allocator
from opencache.store.memory import Store
from opencache.store.partition import Partition

MAX_LOGGED_PROVIDERS = 32
# How much of a slot's estimated worth the latest period makes up.
WORTH_WEIGHT = 0.1
_NOTE = "allocation"


class Allocating:
    def __init__(
        self,
        store: Store,
        gather: Callable[[], None],
        make_resizer: Callable[[Space, Allocator], Resizer],
        trim: Callable[[], Awaitable[None]],
        clock: Clock,
    ) -> None:
        """`gather` brings the partitions' totals up to date."""
        self._gather = gather
        self._make_resizer = make_resizer
        self._trim = trim
        self.faults = 0
        self._store = store
        self._clock = clock
        self._partitions: Sequence[Partition] = ()
        self._terms: object = None
        self._logged = (0, 0, 0, 0)
        saved = json.loads(store.read_note(_NOTE) or b"{}")
        # Each provider's part of the capacity, by name.
        self._fractions: dict[str, float] = saved.get("fractions", {})
        self._evidence: float = saved.get("evidence", 0.0)

    def configure(self, settings: Settings, partitions: Sequence[Partition]) -> bool:
        """True if the loop must start again. It goes on from where the slots are."""
        storage, providers = settings.storage, settings.providers
        shares = [(p.name, p.slots, p.min_slots, p.max_slots, bool(p.sealed)) for p in providers]
        terms = settings.allocator, storage.slots, storage.slot_size, settings.lend, shares
        if terms == self._terms:
            return False
        if self._terms:
            self._remember()
        ceilings = [storage.slots if p.max_slots is None else p.max_slots for p in providers]
        bounds = Bounds(
            storage.slots,
            np.array([each.min_slots for each in providers]),
            np.minimum(ceilings, storage.slots),
        )
        fractions = [self._fractions.get(each.name, 1 / len(providers)) for each in providers]
        allocator = make_allocator(
            settings.allocator,
            bounds,
            lends=settings.lend,
            static_slots=[each.slots or 0 for each in providers],
            start=np.array(fractions) * storage.slots,
            evidence=self._evidence,
        )
        self._gather()
        budget = self._store.budget
        budget.capacity = storage.capacity
        self._resizer = self._make_resizer(
            Space(budget, partitions, bounds, storage.slot_size, settings.lend), allocator
        )
        self._terms, self._settings, self._partitions = terms, settings, partitions
        self._worth: Reals = np.zeros((2, len(providers)))
        self._worth_weight = 0.0
        self._logged = self._totals()
        return True

    def slot_worth(self) -> list[tuple[float | None, float | None]]:
        """For each provider, the requests and bytes that one more slot would save in an hour."""
        if isinstance(self._resizer.allocator, Alternating):
            return [(None, None)] * len(self._partitions)
        return list(zip(*(self._worth / (self._worth_weight or 1)).tolist(), strict=True))

    async def run(self) -> None:
        steps = self._resizer.allocator.steps_per_period
        while True:
            for _ in range(steps):
                await self._trim()
                await self._clock.sleep(self._settings.allocator.period / steps)
                self._step()
            self._log_period()

    async def save(self) -> None:
        self._remember()
        saved = {"fractions": self._fractions, "evidence": self._evidence}
        await self._store.write_note(_NOTE, json.dumps(saved).encode())

    def _step(self) -> None:
        self._gather()
        if self._store.loading:
            return  # the partitions look emptier than they are
        try:
            bands = np.maximum(self._resizer.allocator.ghost_slots, 1)
            self._estimate_worth(self._resizer.step(), bands)
        except Exception as error:
            self.faults += 1
            log_fault("allocator", error)

    def _estimate_worth(self, counts: Counts, bands: Reals) -> None:
        periods_an_hour = 3600 / self._settings.allocator.period
        latest = np.array([counts.ghost_hits, counts.ghost_bytes]) / bands * periods_an_hour
        self._worth += WORTH_WEIGHT * (latest - self._worth)
        self._worth_weight += WORTH_WEIGHT * (1 - self._worth_weight)

    def _remember(self) -> None:
        fractions = (self._resizer.slots / self._settings.storage.slots).tolist()
        self._fractions = dict(zip((p.name for p in self._partitions), fractions, strict=True))
        allocator = self._resizer.allocator
        if isinstance(allocator, Paired) and np.isfinite(allocator.evidence):
            self._evidence = allocator.evidence

    def _totals(self) -> tuple[int, int, int, int]:
        every = (partition.totals for partition in self._partitions)
        rows = ((each.hits, each.misses, each.hit_bytes, each.miss_bytes) for each in every)
        hits, misses, hit_bytes, miss_bytes = map(sum, zip(*rows, strict=True))
        return hits, misses, hit_bytes, miss_bytes

    def _log_period(self) -> None:
        before, self._logged = self._logged, self._totals()
        names = ("hits", "misses", "hit_bytes", "miss_bytes")
        line: dict[str, object] = {
            name: now - then for name, now, then in zip(names, self._logged, before, strict=True)
        }
        line["used_bytes"] = self._store.budget.used
        if len(self._partitions) <= MAX_LOGGED_PROVIDERS:
            slot_size = self._settings.storage.slot_size
            line["slots"] = {each.name: each.share // slot_size for each in self._partitions}
        log.info("period", **line)
