"""Filling the cache with no client waiting."""

import asyncio

from opencache.cache.cache import Cache
from opencache.cache.keys import Resource
from opencache.cache.record import Variant
from opencache.edge.request import Peer, Request
from opencache.fill.answers import Failed, Fetched
from opencache.fill.fetches import Fetches
from opencache.fill.forward import Forwarder
from opencache.fill.order import Allowance, Order
from opencache.rules.fields import Fields, Headers, index
from opencache.rules.freshness import is_fresh
from opencache.rules.policy import Policy
from opencache.rules.variants import MARK

_NOBODY = Peer(address="", server_name=None, trusted=False)
_LOADING_POLL_SECONDS = 0.25


async def prefetch(
    fetches: Fetches, forwarder: Forwarder, resource: Resource, policy: Policy, target: bytes
) -> str | None:
    """None once the object is held whole, or else why it is not.

    It asks as a plain client does and, if the encoding matters, again as a browser does.
    """

    def order_with(fields: Fields) -> Order:
        host, headers = resource.namespace.host.encode(), index(fields)
        request = Request(b"GET", resource.target, host, fields, headers, "1.1", True)
        forwarded = forwarder.fields(request, _NOBODY, resource.namespace, to_fill=True)
        allowance = Allowance(is_vouched_for=True)
        return Order(resource, policy, target, headers | {MARK: policy.mark}, forwarded, allowance)

    if policy.bypass:
        return "the rule bypass covers it"
    while fetches.cache.store.loading:
        await asyncio.sleep(_LOADING_POLL_SECONDS)
    held = await _hold(fetches, order_with([]))
    if isinstance(held, Variant) and b"accept-encoding" in held.vary:
        held = await _hold(fetches, order_with([(b"Accept-Encoding", b"gzip, br")]))
    return held if isinstance(held, str) else None


async def _hold(fetches: Fetches, order: Order) -> Variant | str:
    cache, resource = fetches.cache, order.resource
    if held := await _whole_variant(cache, resource, order.headers):
        await cache.slices.vouch_for(resource.key, held)
    if held and held.status < 400 and is_fresh(held.freshness, cache.clock.steady()):
        cache.store.touch(cache.partition, resource.key)
        return held
    # Looked up again: it may have been purged while its slices were counted.
    stale = (await cache.look_up(resource)).select(order.headers)
    order.stale = stale if stale and held and stale.salt == held.salt else None
    match await fetches.start_alone(order).finished():
        case Failed(error):
            return error.cause
        case Fetched(status=status) if status >= 400:
            return f"the origin answered {status}"
        case Fetched(not_stored=why) if why:
            return f"the response was not stored: {why}"
    return await _whole_variant(cache, resource, order.headers) or (
        "the response was cut short, or there was room for only a part of it"
    )


async def _whole_variant(cache: Cache, resource: Resource, request: Headers) -> Variant | None:
    variant = (await cache.look_up(resource)).select(request)
    if variant and variant.body is None:
        numbers = variant.slices(0, variant.length or 0)
        if await cache.slices.first_missing(resource.key, variant, numbers) is not None:
            return None
    return variant
