"""What methods other than GET and HEAD ask of a cache."""

import asyncio

from opencache.edge.request import Request
from opencache.origin.response import OriginResponse
from opencache.proxy.cache import Cache
from opencache.proxy.provider import Resource, every_resource
from opencache.rules.fields import parse_seconds, without
from opencache.rules.targets import same_host_target

SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS"})


def ends_here(request: Request) -> bool:
    """Whether an OPTIONS has used up its hops; if not, it loses one (RFC 9110 §7.6.2)."""
    hops = parse_seconds(request.headers.get(b"max-forwards"))
    if request.method != b"OPTIONS" or hops is None:
        return False
    request.fields = without(request.fields, {b"max-forwards"})
    request.fields.append((b"Max-Forwards", b"%d" % (hops - 1)))
    return not hops


async def forget_changed(cache: Cache, resource: Resource, response: OriginResponse) -> None:
    """After an unsafe method succeeds (RFC 9111 §4.4). It goes on if the client leaves."""
    host, targets = resource.site.host, {resource.target}
    for name in (b"location", b"content-location"):
        if reference := response.headers.get(name):
            targets.add(same_host_target(host, resource.target, reference) or resource.target)
    await asyncio.wait(
        [
            cache.tasks.start(cache.forget(changed))
            for target in targets
            for changed in every_resource(resource.provider, host, target)
        ]
    )
