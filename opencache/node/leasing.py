"""The operator's part in sealing: a lease for each sealed provider, if there are any."""

from collections.abc import Sequence

from opencache.allocation.counts import Allocator
from opencache.clock import Clock
from opencache.logs import log
from opencache.node.board import Board
from opencache.node.setup import Setup
from opencache.node.trimmer import Trimmer
from opencache.resizer import Resizer, Space
from opencache.sealed.lease import Lease
from opencache.sealed.ledger import Ledger
from opencache.sealed.messages import BadMessage, Grant, Report
from opencache.store.partition import Partition

WATCH_SECONDS = 1.0


class Leasing:
    def __init__(self, board: Board, trimmer: Trimmer, clock: Clock) -> None:
        self.leases: dict[str, Lease] = {}
        self._board = board
        self._trimmer = trimmer
        self._clock = clock

    def configure(self, setup: Setup, partitions: Sequence[Partition]) -> None:
        self._period = setup.settings.allocator.period
        self.leases = {
            partition.name: self.leases.get(partition.name)
            or Lease(self._board.counters_of(partition.row), partition.totals, self._clock)
            for own, partition in zip(setup.settings.providers, partitions, strict=True)
            if own.sealed
        }

    def make_resizer(self, space: Space, allocator: Allocator) -> Resizer:
        if not self.leases:
            return Resizer(space, allocator)
        self._ledger = Ledger(space, allocator, self.leases, self._period)
        return self._ledger

    def renew(self, name: str, body: bytes) -> Grant:
        """Raises BadMessage."""
        try:
            grant = self._ledger.renew(name, Report.read(body))
        except BadMessage:
            self.leases[name].refusals += 1
            raise
        self._trimmer.start()  # one that has come back takes its slots from the ordinary providers
        return grant

    async def watch(self) -> None:
        lapsed: set[str] = set()
        while True:
            await self._clock.sleep(WATCH_SECONDS)
            before, lapsed = lapsed, {name for name, each in self.leases.items() if each.has_lapsed}
            for name in lapsed - before:
                log.warning("a sealed provider's lease has lapsed", provider=name)
            for name in before.intersection(self.leases) - lapsed:
                log.info("a sealed provider's lease is renewed", provider=name)
            if lapsed - before:
                self._ledger.settle()
