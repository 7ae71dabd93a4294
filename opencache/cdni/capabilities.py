"""What a provider is told of the node (RFCs 8008, 8804 and 9808), and of its own use of it."""

from collections.abc import Sequence

from opencache.config.settings import Footprint, RedirectionSettings, Settings
from opencache.proxy.provider import Provider


def advertisement(settings: Settings, provider: Provider) -> dict[str, object]:
    redirection, listen = settings.redirection, settings.listen
    has_certificate = provider.settings.tls or (redirection and redirection.tls)
    # An HTTP proxy in front holds the certificates itself.
    is_fronted = settings.trusted_proxies and not settings.proxy_protocol
    has_https = is_fronted or (listen.https and has_certificate)
    offered = {"http/1.1": listen.http, "https/1.1": has_https}
    share = {"id": "share", "limit-type": "cache-size", "maximum-hard": _most(settings, provider)}
    values: dict[str, dict[str, object]] = {
        "FCI.DeliveryProtocol": {"delivery-protocols": [name for name in offered if offered[name]]},
        "FCI.AcquisitionProtocol": {"acquisition-protocols": ["http/1.1", "https/1.1"]},
        "FCI.RedirectionMode": {"redirection-modes": ["DNS-I"] + ["HTTP-I"] * bool(redirection)},
        "FCI.CapacityLimits": {"limits": [share]},
    }
    if redirection:
        values["FCI.RedirectTarget"] = _redirect_target(redirection, provider)
    footprints = _footprints(settings.control.footprints)
    where = {"footprints": footprints} if footprints else {}
    return {
        "capabilities": [
            {"capability-type": kind, "capability-value": value, **where}
            for kind, value in values.items()
        ]
    }


def own_totals(settings: Settings, provider: Provider) -> dict[str, object]:
    partition, totals = provider.partition, provider.totals
    return {
        "name": provider.name,
        "slots": partition.share // settings.storage.slot_size,
        "slot_size": settings.storage.slot_size,
        "used_bytes": partition.used,
        "hits": totals.hits,
        "misses": totals.misses,
        "hit_bytes": totals.hit_bytes,
        "miss_bytes": totals.miss_bytes,
        "evictions": totals.evictions,
        "origin_errors": provider.origin.stats.errors,
    }


def _most(settings: Settings, provider: Provider) -> int:
    """The bytes that the provider could come to hold."""
    storage, own = settings.storage, provider.settings
    if settings.lend:
        slots = storage.slots
    elif settings.allocator.policy == "sdcp":
        slots = storage.slots + own.min_slots - sum(each.min_slots for each in settings.providers)
    else:
        return provider.partition.share
    if own.max_slots is not None:
        slots = min(slots, own.max_slots)
    return slots * storage.slot_size


def _footprints(configured: Sequence[Footprint]) -> list[object]:
    """Those in a list narrow each other, so two of a kind need a union (RFC 9388 §2.2)."""
    kinds: dict[str, list[object]] = {}
    for each in configured:
        footprint = {"footprint-type": each.type, "footprint-value": each.values}
        kinds.setdefault(each.type.replace("ipv6", "ipv4"), []).append(footprint)
    return [
        {"footprint-type": "footprintunion", "footprint-value": alike} if alike[1:] else alike[0]
        for alike in kinds.values()
    ]


def _redirect_target(redirection: RedirectionSettings, provider: Provider) -> dict[str, object]:
    target = {
        "host": redirection.host + (f":{redirection.port}" if redirection.port else ""),
        "path-prefix": redirection.prefix,
        "include-redirecting-host": True,
    } | ({"scheme": "https"} if redirection.tls else {})
    hosts = provider.settings.hosts
    # The RFC has no wildcards. With no list, the offer is for all of the provider's hosts.
    named = {} if any("*" in host for host in hosts) else {"redirecting-hosts": hosts}
    return {**named, "http-target": target}
