"""A tenant's part in sealing: its figures go to the operator, and its share outlives a restart."""

from collections.abc import Sequence

from opencache.admin.status import OperatorStatus
from opencache.allocation.counts import Allocator
from opencache.clock import Clock
from opencache.logs import log
from opencache.node.board import Board
from opencache.node.setup import Setup
from opencache.node.trimmer import Trimmer
from opencache.resizer import Resizer, Space
from opencache.sealed.tenancy import Share, Tenancy, WithinShare
from opencache.store.memory import Store
from opencache.store.partition import Partition

NOTE = "share"


class Renting:
    def __init__(self, store: Store, board: Board, trimmer: Trimmer, clock: Clock) -> None:
        saved = store.read_note(NOTE)
        # None until an operator has said, in this run or an earlier one.
        self.share = Share(*map(int, saved.split())) if saved else None
        self._store = store
        self._board = board
        self._trimmer = trimmer
        # Until it knows its share, it keeps what it has on disk, and stores no more.
        trimmer.is_paused = not self.share
        self._clock = clock
        self._tenancy = Tenancy(self._figures, self._keep_to, clock)
        # Removed providers stay, so that no total falls.
        self._partitions: dict[Partition, None] = {}

    def configure(self, setup: Setup, partitions: Sequence[Partition]) -> None:
        assert setup.operator
        self._tenancy.operator = setup.operator
        self._capacity = setup.settings.storage.capacity
        self._partitions |= dict.fromkeys(partitions)

    def make_resizer(self, space: Space, allocator: Allocator) -> Resizer:
        self._resizer = WithinShare(space, allocator, self.share or Share(0, 0))
        return self._resizer

    def status(self) -> OperatorStatus:
        return OperatorStatus(self._tenancy.age, self._tenancy.error)

    async def report(self) -> None:
        before = self._tenancy.error
        await self._tenancy.report()
        if (cause := self._tenancy.error) and cause != before:
            log.warning("the operator gave no share", cause=cause)
        elif before and not cause:
            log.info("the operator answers again")

    async def watch(self) -> None:
        while True:
            await self._clock.sleep(self._tenancy.wait)
            await self.report()
            self._trimmer.start()

    async def save(self) -> None:
        if self.share:
            await self._store.write_note(NOTE, b"%d %d" % self.share)

    async def close(self) -> None:
        if not self._tenancy.error:
            await self._tenancy.report()  # what was counted since the last one
        await self._tenancy.close()

    def _keep_to(self, share: Share) -> None:
        if share != self.share:
            self.share = share
            self._resizer.keep_to(share)
            self._trimmer.is_paused = False

    def _figures(self) -> dict[str, int]:
        budget, rows = self._store.budget, list({each.row for each in self._partitions})
        traffic, origins = self._board.traffic.totals(rows), self._board.origins.totals(rows)
        totals = [each.totals for each in self._partitions]
        counted = ("hits", "misses", "hit_bytes", "miss_bytes")
        stored = ("ghost_hits", "ghost_bytes", "evictions", "written_bytes", "skipped_bytes")
        figures = {
            "capacity_bytes": self._capacity,
            "share_bytes": budget.capacity,
            "used_bytes": budget.used,
            "entries": sum(len(each.order) for each in budget.partitions),
            **{name: sum(getattr(each, name) for each in traffic) for name in counted},
            **{name: sum(getattr(each, name) for each in totals) for name in stored},
            "origin_requests": sum(each.requests for each in origins),
            "origin_errors": sum(each.errors for each in origins),
            "origin_bytes": sum(each.body_bytes for each in origins),
        }
        # A preposition can find a ghost, and is no miss.
        return figures | {"ghost_hits": min(figures["ghost_hits"], figures["misses"])}
