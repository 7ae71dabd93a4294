"""All that the operator may know of a node: totals, and nothing from any request."""

from dataclasses import dataclass, field

from opencache.admin.lag import Lag
from opencache.origin.stats import OriginStats


@dataclass(slots=True)
class OriginHealth:
    up: bool
    failures: int


@dataclass(slots=True)
class LimitStatus:
    used: int
    refusals: int


@dataclass(frozen=True, slots=True)
class SealedStatus:
    """Of a provider that runs its own node. Its figures are its own word."""

    # In seconds. None before its first report.
    report_age: float | None
    lapsed: bool
    refused_reports: int


@dataclass(frozen=True, slots=True)
class OperatorStatus:
    """In a sealed provider's own node."""

    answer_age: float | None
    # Why the last report failed.
    error: str | None


@dataclass(frozen=True, slots=True)
class ProviderStatus:
    name: str
    slots: int
    min_slots: int
    max_slots: int | None
    used_bytes: int
    entries: int
    hits: int
    misses: int
    refusals: int
    hit_bytes: int
    miss_bytes: int
    evictions: int
    # What one more slot would save in an hour. None under a probe that keeps no ghosts.
    slot_worth_requests: float | None
    slot_worth_bytes: float | None
    origin: OriginStats
    # In the order of the settings.
    origins: list[OriginHealth] = field(default_factory=list)
    written_bytes: int = 0
    skipped_bytes: int = 0
    loop_seconds: float = 0.0
    loop_waits: int = 0
    limits: dict[str, LimitStatus] = field(default_factory=dict)
    sealed: SealedStatus | None = None


@dataclass(frozen=True, slots=True)
class CertificateStatus:
    # `provider`, `control` or `redirection`.
    use: str
    provider: str | None
    expires: float


@dataclass(frozen=True, slots=True)
class ReloadStatus:
    applied: int = 0
    refused: int = 0
    # Of the last attempt.
    time: float | None = None
    error: str | None = None
    needs_restart: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class DiskStatus:
    loading: bool
    failing: bool
    errors: int
    damaged: int
    queued_writes: int


@dataclass(frozen=True, slots=True)
class WorkerStatus:
    pid: int
    connections: int
    cpu_seconds: float
    # What no other process shares.
    memory_bytes: int
    restarts: int


@dataclass(frozen=True, slots=True)
class NodeStatus:
    time: float
    started: float
    slots: int
    slot_size: int
    used_bytes: int
    policy: str
    probe: str
    objective: str
    period: float
    allocator_faults: int
    connections: int
    reload: ReloadStatus
    disk: DiskStatus | None
    certificates: list[CertificateStatus]
    providers: list[ProviderStatus]
    workers: list[WorkerStatus]
    # Over all of the node's event loops.
    lag: Lag
    operator: OperatorStatus | None = None
