"""What methods other than GET and HEAD ask of a cache."""

import asyncio

from opencache.edge.request import Request
from opencache.origin.errors import OriginError
from opencache.origin.question import SAFE_METHODS, Question
from opencache.origin.response import OriginResponse
from opencache.proxy.provider import Route
from opencache.rules.fields import Headers, parse_seconds, without
from opencache.rules.targets import same_host_target


def ends_here(request: Request) -> bool:
    """Whether an OPTIONS has used up its hops; if not, it loses one (RFC 9110 §7.6.2)."""
    hops = parse_seconds(request.headers.get(b"max-forwards"))
    if request.method != b"OPTIONS" or hops is None:
        return False
    request.fields = without(request.fields, {b"max-forwards"})
    request.fields.append((b"Max-Forwards", b"%d" % (hops - 1)))
    return not hops


async def ask_origin(route: Route, question: Question) -> OriginResponse:
    """What an unsafe request may have changed is forgotten (RFC 9111 §4.4).

    Once the client has sent all of it, that happens even if the client leaves.
    """
    provider = route.site.provider
    if question.method in SAFE_METHODS:
        return await provider.origin.request(question)

    async def ask() -> OriginResponse | OriginError:
        try:
            response = await provider.origin.request(question)
        except OriginError as error:
            if error.was_sent:
                await _forget(route, {})
            return error.again()
        try:
            if response.status < 400:
                await _forget(route, response.headers)
        except BaseException:
            response.close()
            raise
        return response

    asking = provider.tasks.start(ask())
    try:
        outcome = await asyncio.shield(asking)
    except asyncio.CancelledError:
        if question.body and not question.body.complete:
            asking.cancel()
        asking.add_done_callback(_close_unread)
        raise
    if isinstance(outcome, OriginError):
        raise outcome.again()
    return outcome


def _close_unread(asking: asyncio.Task[OriginResponse | OriginError]) -> None:
    if asking.cancelled() or asking.exception():
        return
    if isinstance(outcome := asking.result(), OriginResponse):
        outcome.close()


async def _forget(route: Route, response: Headers) -> None:
    provider, resource = route.site.provider, route.resource
    host, targets = resource.namespace.host, {resource.target}
    for name in (b"location", b"content-location"):
        if reference := response.get(name):
            targets.add(same_host_target(host, resource.target, reference) or resource.target)
    await asyncio.wait(
        [
            provider.tasks.start(provider.cache.forget(changed))
            for target in targets
            for changed in provider.every_resource(host, target)
        ]
    )
