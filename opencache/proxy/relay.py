"""Passing a request and its response through as they are."""

import asyncio

from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.origin.response import OriginResponse
from opencache.proxy.cache import Cache
from opencache.proxy.heads import TRAILED, trail_of
from opencache.proxy.provider import Resource, under_both_schemes
from opencache.rules.fields import serialise, without
from opencache.rules.targets import same_host_target
from opencache.store.partition import Totals

SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS"})


async def relay_response(
    request: Request, responder: Responder, response: OriginResponse, outcome: bytes, totals: Totals
) -> None:
    head = response.status_line + serialise(without(response.fields, TRAILED))
    if response.length is not None and response.status != 204:
        head += b"Content-Length: %d\r\n" % response.length
    head += trail_of(response.headers) + outcome + b"\r\n"
    if request.method == b"HEAD" or response.status in (204, 304):
        responder.send(request, head, ())
        return
    responder.start(request, head, length_unknown=response.length is None)
    while chunk := await response.read():
        totals.miss_bytes += len(chunk)
        await responder.write(chunk)
    responder.finish()


async def forget_changed(cache: Cache, resource: Resource, response: OriginResponse) -> None:
    """After an unsafe method succeeds (RFC 9111 §4.4). It goes on if the client leaves."""
    host, targets = resource.site.host, {resource.target}
    for name in (b"location", b"content-location"):
        if reference := response.headers.get(name):
            targets.add(same_host_target(host, resource.target, reference) or resource.target)
    await asyncio.wait(
        [
            cache.tasks.start(cache.purge(changed))
            for target in targets
            for changed in under_both_schemes(resource.provider, host, target)
        ]
    )
