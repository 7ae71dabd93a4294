"""Filling the cache with no client waiting."""

import asyncio

from opencache.edge.request import Peer, Request
from opencache.proxy.cache import Cache
from opencache.proxy.fetch import Fetch, Order
from opencache.proxy.forward import Forwarder
from opencache.proxy.keeper import Allowance
from opencache.proxy.provider import Resource
from opencache.proxy.record import Variant
from opencache.rules.fields import Fields, index
from opencache.rules.freshness import is_fresh

_NOBODY = Peer(address="", server_name=None, trusted=False)
_SLICES_BETWEEN_PAUSES = 1000
_LOADING_POLL_SECONDS = 0.25


async def prefetch(cache: Cache, forwarder: Forwarder, resource: Resource) -> str | None:
    """None once the object is held whole, or else why it is not.

    It asks as a plain client does and, if the encoding matters, again as a browser does.
    """
    while cache.store.loading:
        await asyncio.sleep(_LOADING_POLL_SECONDS)
    plain = await _hold(cache, forwarder, resource, [])
    if isinstance(plain, Variant) and b"accept-encoding" in plain.vary:
        plain = await _hold(cache, forwarder, resource, [(b"Accept-Encoding", b"gzip, br")])
    return plain if isinstance(plain, str) else None


async def _hold(
    cache: Cache, forwarder: Forwarder, resource: Resource, fields: Fields
) -> Variant | str:
    site, headers = resource.site, index(fields)
    held = await _whole_variant(cache, resource, fields)
    if held and held.status < 400 and is_fresh(held.freshness, cache.clock.steady()):
        cache.store.touch(resource.partition, resource.key)
        return held
    request = Request(b"GET", resource.target, site.host.encode(), fields, headers, "1.1", True)
    forwarded = forwarder.fields(request, _NOBODY, site, to_fill=True)
    # Looked up again: it may have been purged while its slices were counted.
    stale = (await cache.record_of(resource)).select(headers)
    stale = stale if stale and held and stale.salt == held.salt else None
    fetch = Fetch(cache, Order(resource, headers, forwarded, Allowance(), stale=stale))
    try:
        await fetch.finished()
    finally:
        fetch.leave(None)  # if we were cancelled, it ends unless a client has joined
    if fetch.error:
        return fetch.error.cause
    if fetch.status >= 400:
        return f"the origin answered {fetch.status}"
    if fetch.not_stored:
        return f"the response was not stored: {fetch.not_stored}"
    return await _whole_variant(cache, resource, fields) or (
        "the response was cut short, or there was room for only a part of it"
    )


async def _whole_variant(cache: Cache, resource: Resource, fields: Fields) -> Variant | None:
    variant = (await cache.record_of(resource)).select(index(fields))
    if variant and variant.body is None:
        for number in variant.slices(0, variant.length or 0):
            if not cache.holds_slice(resource, variant, number):
                return None
            if (number + 1) % _SLICES_BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)
    return variant
