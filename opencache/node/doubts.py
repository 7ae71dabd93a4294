"""Settings that are valid, and unlikely to be what was meant. Each draws a warning."""

from collections.abc import Iterator
from contextlib import suppress

from yarl import URL

from opencache.config.addresses import Address, UnixAddress, parse_address
from opencache.config.provider import ProviderSettings
from opencache.config.section import Location
from opencache.config.settings import Settings
from opencache.rules.hosts import find_owner


def origin_loops(provider: ProviderSettings, settings: Settings) -> Iterator[str]:
    origins = [URL(url) for url in provider.origin]
    if any(_may_lead_back(origin, provider.hosts) for origin in origins):
        yield "is among the provider's hosts, so that name may lead back to this node"
    own = [*settings.listen.http, *settings.listen.https]
    if any(_is_among(origin, own) for origin in origins):
        yield "is this node's own listener"


def idle_settings(settings: Settings, *, has_certificate: bool) -> Iterator[tuple[Location, str]]:
    if "lend" in settings.storage.model_fields_set and settings.storage.lend != settings.lend:
        yield ("storage", "lend"), "is ignored: probe: alternating needs hard shares"
    policy = settings.allocator.policy
    for place, provider in enumerate(settings.providers):
        if provider.slots is not None and policy != "static":
            yield ("providers", place, "slots"), "is ignored unless the policy is static"
        if provider.sealed and provider.max_slots is None and policy == "sdcp":
            yield ("providers", place), "has no max_slots, which bounds what false reports gain"
    has_clients = has_certificate or any(each.sealed for each in settings.providers)
    if settings.listen.https and not has_clients and "listen" in settings.model_fields_set:
        yield ("listen", "https"), "serves nobody until a provider has tls"
    if has_certificate and not settings.listen.https:
        yield ("listen",), "has no https address, so no certificate is used"
    are_sockets = [isinstance(each, UnixAddress) for each in settings.listen.https]
    if any(are_sockets) and not settings.operator:
        yield ("listen", "https"), "is a sealed provider's socket, but operator is not set"
    if settings.operator and not all(are_sockets) and not settings.proxy_protocol:
        cause = "needs trusted_proxies and proxy_protocol to take what the operator relays"
        yield ("listen", "https"), cause


def _is_among(origin: URL, listeners: list[Address]) -> bool:
    with suppress(ValueError):
        address = parse_address(f"{origin.host_subcomponent}:{origin.port}")
        return address in listeners or (
            address.is_loopback and any(map(address.overlaps, listeners))
        )
    return False


def _may_lead_back(origin: URL, hosts: tuple[str, ...]) -> bool:
    """Clients come to the usual ports, by names that have been pointed at the node."""
    return origin.is_default_port() and bool(
        find_owner(dict.fromkeys(hosts, True), origin.host or "")
    )
