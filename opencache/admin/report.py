"""The reply of `/api/status`. Its fields are public, so each is named here."""

from dataclasses import asdict

from opencache import __version__
from opencache.admin.history import COUNTERS, Reading
from opencache.admin.status import NodeStatus, ProviderStatus


def report(
    status: NodeStatus, moment: float, earlier: Reading | None, *, draining: bool
) -> dict[str, object]:
    """`recent` figures are those counted since `earlier`."""
    now = Reading.of(status, moment)
    earlier = earlier or now
    counted = now.counted_since(earlier).tolist()
    gained = now.slots_gained_since(earlier).tolist()
    return {
        "version": __version__,
        "time": status.time,
        "started": status.started,
        "draining": draining,
        "slots": status.slots,
        "slot_size": status.slot_size,
        "used_bytes": status.used_bytes,
        "connections": status.connections,
        "workers": [asdict(each) for each in status.workers],
        "allocator": {
            "policy": status.policy,
            "probe": status.probe,
            "objective": status.objective,
            "period": status.period,
            "faults": status.allocator_faults,
        },
        "reload": asdict(status.reload),
        "disk": status.disk and asdict(status.disk),
        "operator": status.operator and asdict(status.operator),
        "certificates": [
            {"use": each.use, "provider": each.provider, "expires": each.expires}
            for each in status.certificates
        ],
        "recent_seconds": round(now.moment - earlier.moment, 3),
        "providers": [
            _provider(provider, dict(zip(COUNTERS, counts, strict=True), slots_gained=slots))
            for provider, counts, slots in zip(status.providers, counted, gained, strict=True)
        ],
    }


def _provider(provider: ProviderStatus, recent: dict[str, int]) -> dict[str, object]:
    return {
        "name": provider.name,
        "sealed": provider.sealed and asdict(provider.sealed),
        "slots": provider.slots,
        "min_slots": provider.min_slots,
        "max_slots": provider.max_slots,
        "used_bytes": provider.used_bytes,
        "entries": provider.entries,
        "hits": provider.hits,
        "misses": provider.misses,
        "refusals": provider.refusals,
        "hit_bytes": provider.hit_bytes,
        "miss_bytes": provider.miss_bytes,
        "evictions": provider.evictions,
        "written_bytes": provider.written_bytes,
        "skipped_bytes": provider.skipped_bytes,
        "origin_requests": provider.origin.requests,
        "origin_errors": provider.origin.errors,
        "origin_bytes": provider.origin.body_bytes,
        "origins": [{"up": each.up, "failures": each.failures} for each in provider.origins],
        "slot_worth_requests_per_hour": provider.slot_worth_requests,
        "slot_worth_bytes_per_hour": provider.slot_worth_bytes,
        "limits_met": {
            name: each.refusals for name, each in provider.limits.items() if each.refusals
        },
        "saved_bytes": _saved(provider.hit_bytes, provider.miss_bytes, provider.origin.body_bytes),
        "recent": recent
        | {
            "saved_bytes": _saved(recent["hit_bytes"], recent["miss_bytes"], recent["origin_bytes"])
        },
    }


def _saved(hit_bytes: int, miss_bytes: int, origin_bytes: int) -> int:
    """A hit saves nothing if its bytes came as the rest of another client's slice."""
    return max(0, hit_bytes - max(0, origin_bytes - miss_bytes))
