"""Copying the parts' counters into the operator's view of the node."""

from collections.abc import Mapping, Sequence
from itertools import islice

from opencache.admin.status import (
    CertificateStatus,
    DiskStatus,
    LimitStatus,
    OriginHealth,
    ProviderStatus,
    SealedStatus,
    WorkerStatus,
)
from opencache.cdni.capabilities import OwnTotals
from opencache.config.settings import Settings
from opencache.node.board import Board
from opencache.node.setup import Setup
from opencache.sealed.lease import Lease
from opencache.store.disk import DiskStore
from opencache.store.partition import Partition


def provider_statuses(
    settings: Settings,
    board: Board,
    partitions: Sequence[Partition],
    worths: Sequence[tuple[float | None, float | None]],
    leases: Mapping[str, Lease],
) -> list[ProviderStatus]:
    rows = [partition.row for partition in partitions]
    counted = board.traffic.totals(rows), board.origins.totals(rows), board.turns.totals(rows)
    health = iter(
        board.health.totals([r for p in settings.providers for r in board.origin_rows(p)])
    )
    return [
        ProviderStatus(
            name=partition.name,
            slots=partition.share // settings.storage.slot_size,
            min_slots=own.min_slots,
            max_slots=own.max_slots,
            used_bytes=used_bytes,
            entries=entries,
            hits=traffic.hits,
            misses=traffic.misses,
            refusals=traffic.refusals,
            hit_bytes=traffic.hit_bytes,
            miss_bytes=traffic.miss_bytes,
            evictions=partition.totals.evictions,
            written_bytes=partition.totals.written_bytes,
            skipped_bytes=partition.totals.skipped_bytes,
            slot_worth_requests=worth[0],
            slot_worth_bytes=worth[1],
            origins=[
                OriginHealth(not each.is_down, each.failures)
                for each in islice(health, len(own.origin))
            ],
            loop_seconds=turns.seconds,
            loop_waits=turns.waits,
            limits={
                each.name: LimitStatus(each.total(), each.refusals.total())
                for each in partition.limits.all()
            },
            origin=origin,
            sealed=SealedStatus(lease.age, lease.has_lapsed, lease.refusals) if lease else None,
        )
        for own, partition, worth, traffic, origin, turns in zip(
            settings.providers, partitions, worths, *counted, strict=True
        )
        for lease in [leases.get(own.name)]
        for used_bytes, entries in [_contents(partition, lease)]
    ]


def _contents(partition: Partition, lease: Lease | None) -> tuple[int, int]:
    return lease.contents if lease else (partition.used, len(partition.order))


def own_totals(
    settings: Settings, board: Board, partition: Partition, lease: Lease | None
) -> OwnTotals:
    (traffic,), (origin,) = (
        each.totals([partition.row]) for each in (board.traffic, board.origins)
    )
    return OwnTotals(
        name=partition.name,
        slots=partition.share // settings.storage.slot_size,
        slot_size=settings.storage.slot_size,
        used_bytes=_contents(partition, lease)[0],
        hits=traffic.hits,
        misses=traffic.misses,
        hit_bytes=traffic.hit_bytes,
        miss_bytes=traffic.miss_bytes,
        evictions=partition.totals.evictions,
        origin_errors=origin.errors,
    )


def worker_statuses(board: Board) -> list[WorkerStatus]:
    connections = board.census(0).columns()
    return [
        WorkerStatus(
            each.pid, connections[column], each.cpu_seconds, each.memory_bytes, each.restarts
        )
        for column in board.workers
        for each in [board.vitals.cell(0, column)]
    ]


def certificate_statuses(setup: Setup) -> list[CertificateStatus]:
    own = {"control": setup.control_certificate, "redirection": setup.redirection_certificate}
    return [
        *(CertificateStatus("provider", name, c.expires) for name, c in setup.certificates.items()),
        *(CertificateStatus(use, None, c.expires) for use, c in own.items() if c),
    ]


def disk_status(disk: DiskStore) -> DiskStatus:
    health = disk.health
    return DiskStatus(disk.loading, health.failing, health.errors, health.damaged, disk.backlog)
