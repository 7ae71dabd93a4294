"""Every count that the node's processes keep for each other and for the operator.

A provider has a row, and so has each of its origins. Each process has a column: the first is the
supervisor's, or the only one.
"""

import mmap
from collections.abc import Hashable, Iterable
from ctypes import sizeof

from opencache.admin.lag import Lag
from opencache.config.provider import ProviderSettings
from opencache.errors import UserError
from opencache.ipc import memory
from opencache.ipc.table import Cells, Kind, Seat, Strip, Table, cells
from opencache.limits import Limits
from opencache.origin.servers import Health, HealthCells
from opencache.origin.stats import OriginStats
from opencache.proxy.provider import Counters
from opencache.proxy.tally import Traffic
from opencache.store.partition import MAX_ROWS
from opencache.turns import TurnStats


@cells
class Vitals(Cells):
    """Of one process."""

    pid: int
    cpu_seconds: float
    memory_bytes: int
    restarts: int


_LIMITS_SIZE = 8 * Limits.STRIPS
_ROW_SIZE = _LIMITS_SIZE + sum(map(sizeof, (Traffic, OriginStats, TurnStats, Health)))
_COLUMN_SIZE = MAX_ROWS * _ROW_SIZE + sizeof(Lag) + sizeof(Vitals) + 8


class Board:
    def __init__(self, width: int = 1, column: int = 0, descriptor: int | None = None) -> None:
        self.width = width
        self.column = column
        # A name keeps its row for the life of the node, since a removed provider's connections
        # go on counting there.
        self.rows: dict[Hashable, int] = {}
        whole = mmap.mmap(-1, _COLUMN_SIZE) if descriptor is None else memory.view(descriptor)
        self._unused = memoryview(whole)
        self.traffic = self._table(Traffic, MAX_ROWS)
        self.origins = self._table(OriginStats, MAX_ROWS)
        self.turns = self._table(TurnStats, MAX_ROWS)
        self.health = self._table(Health, MAX_ROWS)
        self._limits = self._take(MAX_ROWS * _LIMITS_SIZE).cast("q")
        self.lag = self._table(Lag, 1)
        self.vitals = self._table(Vitals, 1)
        self._census = self._take(8).cast("q")

    @staticmethod
    def size_for(width: int) -> int:
        return width * _COLUMN_SIZE

    @property
    def workers(self) -> range:
        """The columns of those that serve clients."""
        return range(self.width > 1, self.width)

    def enrol(self, providers: Iterable[ProviderSettings]) -> None:
        """Give rows to those that have none. Raises UserError."""
        for provider in providers:
            for name in (provider.name, *_origins_of(provider)):
                if name not in self.rows and len(self.rows) == MAX_ROWS:
                    raise UserError(f"over {MAX_ROWS} providers and origins since the last restart")
                self.rows.setdefault(name, len(self.rows))

    def counters_of(self, row: int) -> Counters:
        place = row, self.column
        return Counters(
            self.traffic.cell(*place), self.origins.cell(*place), self.turns.cell(*place)
        )

    def limits_of(self, row: int, column: int) -> Limits:
        return Limits(Seat(self._limits, row * Limits.STRIPS * self.width, column, self.width))

    def origin_rows(self, provider: ProviderSettings) -> list[int]:
        return [self.rows[name] for name in _origins_of(provider)]

    def health_of(self, provider: ProviderSettings) -> list[HealthCells]:
        cell = self.health.cell
        return [
            HealthCells(cell(row), cell(row, self.column)) for row in self.origin_rows(provider)
        ]

    def census(self, column: int) -> Strip:
        """Of open connections."""
        return Strip(Seat(self._census, 0, column, self.width))

    def give_back_all(self, column: int) -> None:
        """What a process that has ended held under the limits. Its counts stay."""
        self.census(column).set(0)
        for name, row in self.rows.items():
            if isinstance(name, str):
                self.limits_of(row, column).give_back_all()

    def _take(self, size: int) -> memoryview:
        taken, self._unused = self._unused[: size * self.width], self._unused[size * self.width :]
        return taken

    def _table(self, kind: type[Kind], rows: int) -> Table[Kind]:
        return Table(kind, self._take(rows * sizeof(kind)), self.width)


def _origins_of(provider: ProviderSettings) -> list[Hashable]:
    return [(provider.name, url) for url in provider.origin]
