"""The providers' partitions of one store. Each keeps its entries and totals over a reload."""

from opencache.config.settings import Settings
from opencache.node.board import Board
from opencache.store.memory import Store
from opencache.store.partition import Eviction, Partition


class Partitions:
    def __init__(self, store: Store, board: Board, eviction: Eviction) -> None:
        self.current: list[Partition] = []
        # The current ones, and removed ones whose space is still being freed.
        self.by_name: dict[str, Partition] = {}
        self._store = store
        self._board = board
        self._eviction: Eviction = eviction

    def configure(self, settings: Settings) -> None:
        names = {each.name for each in settings.providers}
        removed = [partition for partition in self.current if partition.name not in names]
        self.current = [self._named(each.name) for each in settings.providers]
        self.by_name = {
            name: partition
            for name, partition in self.by_name.items()
            if name in names or partition.used or self._store.loading
        }
        budget = self._store.budget
        budget.partitions = list(self.by_name.values())
        budget.resize((partition, 0, 0, 0) for partition in removed)
        self._store.serve(self.current)

    def gather(self) -> None:
        """Bring all workers' counts of traffic into the totals that the allocator reads."""
        counted = self._board.traffic.totals([partition.row for partition in self.current])
        for partition, traffic in zip(self.current, counted, strict=True):
            totals = partition.totals
            totals.hits, totals.hit_bytes = traffic.hits, traffic.hit_bytes
            totals.misses, totals.miss_bytes = traffic.misses, traffic.miss_bytes

    def _named(self, name: str) -> Partition:
        if name not in self.by_name:
            board, row = self._board, self._board.rows[name]
            limits = board.limits_of(row, board.column)
            self.by_name[name] = Partition(name, self._eviction, row, limits)
        return self.by_name[name]
