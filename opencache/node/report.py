"""Copying the parts' counters into the operator's view of the node."""

from dataclasses import replace

from opencache.admin.status import (
    CertificateStatus,
    DiskStatus,
    LimitStatus,
    OriginHealth,
    ProviderStatus,
)
from opencache.node.setup import Setup
from opencache.proxy.provider import Provider
from opencache.store.disk import DiskStore


def provider_status(
    provider: Provider, slot_size: int, worth: tuple[float | None, float | None]
) -> ProviderStatus:
    partition, totals, origin = provider.partition, provider.totals, provider.origin.stats
    return ProviderStatus(
        name=provider.name,
        slots=partition.share // slot_size,
        min_slots=provider.settings.min_slots,
        max_slots=provider.settings.max_slots,
        used_bytes=partition.used,
        entries=len(partition.order),
        hits=totals.hits,
        misses=totals.misses,
        refusals=totals.refusals,
        hit_bytes=totals.hit_bytes,
        miss_bytes=totals.miss_bytes,
        evictions=totals.evictions,
        written_bytes=totals.written_bytes,
        skipped_bytes=totals.skipped_bytes,
        slot_worth_requests=worth[0],
        slot_worth_bytes=worth[1],
        origins=[OriginHealth(each.is_up, each.failures) for each in provider.origin.servers],
        loop_seconds=provider.turns.seconds,
        loop_waits=provider.turns.waits,
        limits={each.name: LimitStatus(each.used, each.refusals) for each in provider.limits.all()},
        origin=replace(origin, latency_counts=origin.latency_counts.copy()),
    )


def certificate_statuses(setup: Setup) -> list[CertificateStatus]:
    own = {"control": setup.control_certificate, "redirection": setup.redirection_certificate}
    return [
        *(CertificateStatus("provider", name, c.expires) for name, c in setup.certificates.items()),
        *(CertificateStatus(use, None, c.expires) for use, c in own.items() if c),
    ]


def disk_status(disk: DiskStore) -> DiskStatus:
    health = disk.health
    return DiskStatus(disk.loading, health.failing, health.errors, health.damaged, disk.backlog)
