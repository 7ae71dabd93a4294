"""Where every request starts: find its provider and key, then answer it now or in a task."""

from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.proxy.cache import Cache
from opencache.proxy.exchange import Exchange
from opencache.proxy.forward import Forwarder
from opencache.proxy.hits import Hits
from opencache.proxy.provider import Resource, Site
from opencache.proxy.router import Router

Work = Coroutine[Any, Any, None] | None


class Proxy:
    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self.forwarder = Forwarder()
        self.router = Router(())
        # Takes the requests for the operator's own host.
        self.redirected: Callable[[Request, Responder], Work] | None = None
        self._peek = cache.store.peek
        self._answer_at_once = Hits(cache).answer

    def handle(self, request: Request, responder: Responder) -> Work:
        peer = responder.peer
        site = None if peer.trusted else self.router.known.get((request.host, peer.server_name))
        if site := site or self.router.find(request, peer):
            return self.serve(site, request, responder)
        assert self.redirected
        return self.redirected(request, responder)

    def serve(
        self, site: Site, request: Request, responder: Responder, bases: Sequence[bytes] = ()
    ) -> Work:
        """`bases` are what the URL starts with to a signer, if not the scheme and Host."""
        provider = site.provider
        target = _screen(site, request, bases) if provider.screens_targets else request.target
        hasher = site.hasher.copy()
        hasher.update(target)
        key = hasher.digest()
        record = self._peek(key) or self.cache.record_at_hand(site, target, key)
        if record and self._answer_at_once(provider, key, record, request, responder):
            return None
        resource = Resource(site, target, key)
        return Exchange(self.cache, self.forwarder, resource, request, responder).run()


def _screen(site: Site, request: Request, bases: Sequence[bytes]) -> bytes:
    try:
        own = b"%b://%b" % (site.scheme.encode(), request.host)
        return site.provider.screen(bases or (own,), request.target)
    except Refusal:
        site.provider.totals.refusals += 1
        raise
