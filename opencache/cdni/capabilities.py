"""What a provider is told of the node (RFCs 8008, 8804 and 9808), and of its own use of it."""

from collections.abc import Sequence
from typing import NamedTuple

from opencache.config.settings import Footprint, RedirectionSettings, Settings
from opencache.proxy.provider import Provider


class OwnTotals(NamedTuple):
    """The reply of `/api/totals`."""

    name: str
    slots: int
    slot_size: int
    used_bytes: int
    hits: int
    misses: int
    hit_bytes: int
    miss_bytes: int
    evictions: int
    origin_errors: int


def schemes_of(settings: Settings, provider: Provider) -> list[str]:
    """Those under which a client can ask for the provider's content."""
    redirection, listen = settings.redirection, settings.listen
    has_certificate = provider.settings.tls or (redirection and redirection.tls)
    # An HTTP proxy in front holds the certificates itself.
    is_fronted = settings.trusted_proxies and not settings.proxy_protocol
    has_https = is_fronted or (listen.https and has_certificate)
    return ["http"] * bool(listen.http) + ["https"] * bool(has_https)


def advertisement(settings: Settings, provider: Provider, slots: int) -> dict[str, object]:
    redirection = settings.redirection
    offered = [f"{scheme}/1.1" for scheme in schemes_of(settings, provider)]
    most = _most(settings, provider, slots)
    share = {"id": "share", "limit-type": "cache-size", "maximum-hard": most}
    values: dict[str, dict[str, object]] = {
        "FCI.DeliveryProtocol": {"delivery-protocols": offered},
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


def _most(settings: Settings, provider: Provider, slots: int) -> int:
    """The bytes that a provider with these slots could come to hold."""
    storage, own = settings.storage, provider.settings
    if settings.lend:
        slots = storage.slots
    elif settings.allocator.policy == "sdcp":
        slots = storage.slots + own.min_slots - sum(each.min_slots for each in settings.providers)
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
