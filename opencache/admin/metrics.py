"""Prometheus metrics, made from one snapshot at scrape time. No label comes from a request."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import HistogramMetricFamily as Histogram
from prometheus_client.registry import Collector

from opencache import __version__
from opencache.admin.lag import LAG_BOUNDS
from opencache.admin.status import DiskStatus, NodeStatus, ProviderStatus, WorkerStatus
from opencache.origin.stats import LATENCY_BOUNDS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HOUR = 3600

Kind = type[Counter] | type[Gauge]
_process = ProcessCollector(registry=None)


def _per_second(per_hour: float | None) -> float | None:
    return None if per_hour is None else per_hour / HOUR


_PER_PROVIDER: list[tuple[Kind, str, str, Callable[[ProviderStatus], float | None]]] = [
    (Gauge, "slots", "Slots allocated.", lambda p: p.slots),
    (Gauge, "used_bytes", "Bytes held, borrowed space included.", lambda p: p.used_bytes),
    (Gauge, "entries", "Entries held; each slice is one.", lambda p: p.entries),
    (Counter, "evictions", "Entries evicted for space.", lambda p: p.evictions),
    (Counter, "disk_written_bytes", "Bytes written to the store.", lambda p: p.written_bytes),
    (
        Counter,
        "disk_skipped_bytes",
        "Bytes not written at a first request.",
        lambda p: p.skipped_bytes,
    ),
    (
        Gauge,
        "slot_worth_requests_per_second",
        "Misses that one more slot would save.",
        lambda p: _per_second(p.slot_worth_requests),
    ),
    (
        Gauge,
        "slot_worth_bytes_per_second",
        "Upstream traffic that one more slot would save.",
        lambda p: _per_second(p.slot_worth_bytes),
    ),
    (Counter, "origin_requests", "Requests sent to the origin.", lambda p: p.origin.requests),
    (Counter, "origin_errors", "Failed fetches and 5xx answers.", lambda p: p.origin.errors),
    (Counter, "origin_bytes", "Body bytes read from the origin.", lambda p: p.origin.body_bytes),
    (Counter, "loop_seconds", "Time charged on the event loop.", lambda p: p.loop_seconds),
    (Counter, "loop_waits", "Times that work waited for the next turn.", lambda p: p.loop_waits),
    (
        Gauge,
        "sealed_report_age_seconds",
        "Since the last report of a sealed provider.",
        lambda p: p.sealed.report_age if p.sealed else None,
    ),
    (
        Gauge,
        "sealed_lapsed",
        "1 while a sealed provider's lease has lapsed.",
        lambda p: p.sealed.lapsed if p.sealed else None,
    ),
    (
        Counter,
        "sealed_refused_reports",
        "Reports that were malformed or impossible.",
        lambda p: p.sealed.refused_reports if p.sealed else None,
    ),
]

_PER_WORKER: list[tuple[Kind, str, str]] = [
    (Gauge, "connections", "Open client connections."),
    (Counter, "cpu_seconds", "CPU time since the worker started."),
    (Gauge, "memory_bytes", "Resident memory that no other process shares."),
    (Counter, "restarts", "Times that the worker was replaced."),
]


@dataclass(frozen=True)
class Scrape(Collector):
    status: NodeStatus
    draining: bool

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from _traffic(self.status.providers)
        yield from _providers(self.status.providers)
        yield from _origins(self.status.providers)
        yield from _limits(self.status.providers)
        yield from _node(self.status)
        yield from _workers(self.status.workers)
        yield from _reloads(self.status)
        yield _certificates(self.status)
        if self.status.disk:
            yield from _disk(self.status.disk)
        if operator := self.status.operator:
            yield Gauge(
                "opencache_operator_up",
                "0 if the last report to the operator failed.",
                not operator.error,
            )
        yield Gauge("opencache_draining", "1 once the node is stopping.", self.draining)
        yield Histogram(
            "opencache_event_loop_lag_seconds",
            "How late an event loop runs a timer.",
            _buckets(LAG_BOUNDS, self.status.lag.counts),
            self.status.lag.seconds,
        )
        yield from _process.collect()


def _traffic(providers: Sequence[ProviderStatus]) -> Iterator[Metric]:
    labels = "provider", "result"
    requests = Counter("opencache_requests", "Client requests.", labels=labels)
    sent = Counter("opencache_response_bytes", "Body bytes sent to clients.", labels=labels)
    for provider in providers:
        requests.add_metric((provider.name, "hit"), provider.hits)
        requests.add_metric((provider.name, "miss"), provider.misses)
        requests.add_metric((provider.name, "refused"), provider.refusals)
        sent.add_metric((provider.name, "hit"), provider.hit_bytes)
        sent.add_metric((provider.name, "miss"), provider.miss_bytes)
    yield from (requests, sent)


def _providers(providers: Sequence[ProviderStatus]) -> Iterator[Metric]:
    for kind, name, meaning, read in _PER_PROVIDER:
        family = kind(f"opencache_{name}", meaning, labels=["provider"])
        for provider in providers:
            if (value := read(provider)) is not None:
                family.add_metric([provider.name], value)
        yield family
    latency = Histogram(
        "opencache_origin_latency_seconds",
        "Time to the head of the origin's response.",
        labels=["provider"],
    )
    for provider in providers:
        buckets = _buckets(LATENCY_BOUNDS, provider.origin.latency_counts)
        latency.add_metric([provider.name], buckets, provider.origin.latency_seconds)
    yield latency


def _origins(providers: Sequence[ProviderStatus]) -> Iterator[Metric]:
    labels = "provider", "origin"
    up = Gauge("opencache_origin_up", "0 if its last request failed.", labels=labels)
    failures = Counter("opencache_origin_failures", "Times that it was unavailable.", labels=labels)
    for provider in providers:
        for place, health in enumerate(provider.origins, start=1):
            up.add_metric((provider.name, str(place)), health.up)
            failures.add_metric((provider.name, str(place)), health.failures)
    yield from (up, failures)


def _limits(providers: Sequence[ProviderStatus]) -> Iterator[Metric]:
    labels = "provider", "limit"
    used = Gauge("opencache_limit_used", "How much of a limited resource is held.", labels=labels)
    refusals = Counter("opencache_limit_refusals", "Times that a limit was met.", labels=labels)
    for provider in providers:
        for name, limit in provider.limits.items():
            used.add_metric((provider.name, name), limit.used)
            refusals.add_metric((provider.name, name), limit.refusals)
    yield from (used, refusals)


def _node(status: NodeStatus) -> Iterator[Metric]:
    build = Gauge("opencache_build_info", "Always 1.", labels=["version"])
    build.add_metric([__version__], 1)
    yield build
    yield Gauge("opencache_capacity_slots", "Slots in the whole cache.", status.slots)
    yield Gauge("opencache_slot_size_bytes", "The size of one slot.", status.slot_size)
    yield Gauge("opencache_connections", "Open client connections.", status.connections)
    yield Counter("opencache_allocator_faults", "Failed allocator steps.", status.allocator_faults)


def _workers(workers: Sequence[WorkerStatus]) -> Iterator[Metric]:
    for kind, name, meaning in _PER_WORKER:
        family = kind(f"opencache_worker_{name}", meaning, labels=["worker"])
        for number, worker in enumerate(workers, start=1):
            family.add_metric([str(number)], getattr(worker, name))
        yield family


def _reloads(status: NodeStatus) -> Iterator[Metric]:
    reload = status.reload
    attempts = Counter("opencache_reloads", "Reloads of the settings.", labels=["result"])
    attempts.add_metric(["applied"], reload.applied)
    attempts.add_metric(["refused"], reload.refused)
    yield attempts
    yield Gauge(
        "opencache_last_reload_successful", "0 if the last reload was refused.", not reload.error
    )
    yield Gauge(
        "opencache_restart_needed",
        "1 if a changed setting waits for a restart.",
        bool(reload.needs_restart),
    )


def _certificates(status: NodeStatus) -> Metric:
    family = Gauge(
        "opencache_certificate_expiry_timestamp_seconds",
        "When the certificate expires.",
        labels=["use", "provider"],
    )
    for certificate in status.certificates:
        family.add_metric([certificate.use, certificate.provider or ""], certificate.expires)
    return family


def _disk(disk: DiskStatus) -> Iterator[Metric]:
    yield Gauge("opencache_disk_loading", "1 while the index is being rebuilt.", disk.loading)
    yield Gauge("opencache_disk_failing", "1 while the disk is failing.", disk.failing)
    yield Gauge("opencache_disk_queued_writes", "Writes waiting.", disk.queued_writes)
    yield Counter("opencache_disk_errors", "Failed disk operations.", disk.errors)
    yield Counter(
        "opencache_disk_damaged_entries", "Entries that failed their check.", disk.damaged
    )


def _buckets(bounds: Sequence[float], counts: Sequence[int]) -> list[tuple[str, float]]:
    return list(zip([*map(str, bounds), "+Inf"], accumulate(counts), strict=True))
