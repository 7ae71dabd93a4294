"""Where every request starts: find its provider and key, then answer it now or in a task."""

from collections.abc import Callable, Coroutine, Sequence
from time import perf_counter
from typing import Any

from opencache.cache.keys import Resource
from opencache.cache.record import Record
from opencache.clock import Clock
from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.fill.forward import Forwarder
from opencache.limits import LimitReached
from opencache.proxy.exchange import Exchange
from opencache.proxy.hits import Hits
from opencache.proxy.provider import Site, SlowCheck
from opencache.proxy.router import Router
from opencache.store.memory import Store

Work = Coroutine[Any, Any, None] | None

# About what a miss costs the loop in its tasks, where it is not timed.
MISS_SECONDS = 0.0002


class Proxy:
    def __init__(self, store: Store, clock: Clock) -> None:
        self.forwarder = Forwarder()
        self.router = Router(())
        # Takes the requests for the operator's own host.
        self.redirected: Callable[[Request, Responder], Work] | None = None
        self._store = store
        self._answer_at_once = Hits(store, clock).answer

    def handle(self, request: Request, responder: Responder) -> Work:
        peer = responder.peer
        site = None if peer.trusted else self.router.known.get((request.host, peer.server_name))
        if site := site or self.router.find(request, peer):
            return self.serve(site, request, responder)
        assert self.redirected
        return self.redirected(request, responder)

    def serve(
        self,
        site: Site,
        request: Request,
        responder: Responder,
        bases: Sequence[bytes] = (),
        has_waited: bool = False,
    ) -> Work:
        """`bases` are what the URL starts with to a signer, if not the scheme and Host."""
        provider, began = site.provider, perf_counter()
        try:
            if responder.place.limits is not provider.limits:
                responder.place.claim(provider.limits)
            if provider.turns.is_up and not has_waited:
                return self._serve_in_turn(site, request, responder, bases)
            target = _screen(site, request, bases) if provider.screens_targets else request.target
            work = self._answer(site, target, request, responder)
        except SlowCheck as check:
            work = self._serve_after(check.finish, site, request, responder)
        except Refusal:
            provider.totals.refusals += 1
            provider.turns.charge(began)
            raise
        provider.turns.charge(began, MISS_SECONDS if work else 0.0)
        return work

    def _answer(self, site: Site, target: bytes, request: Request, responder: Responder) -> Work:
        hasher = site.hasher.copy()
        hasher.update(target)
        key, store, partition = hasher.digest(), self._store, site.provider.partition
        record = store.peek(key)
        if record is None and store.holds(partition, key):
            record = store.load_at_once(partition, key, site.secret_of(target), Record.unpack)
        if record and self._answer_at_once(site.provider, key, record, request, responder):
            return None
        return Exchange(site, Resource(site, target, key), self.forwarder, request, responder).run()

    async def _serve_in_turn(
        self, site: Site, request: Request, responder: Responder, bases: Sequence[bytes]
    ) -> None:
        await site.provider.turns.wait()
        if work := self.serve(site, request, responder, bases, has_waited=True):
            await work

    async def _serve_after(
        self, check: Callable[[], bytes], site: Site, request: Request, responder: Responder
    ) -> None:
        provider = site.provider
        try:
            target = provider.screen(await provider.turns.run_aside(check))
        except (Refusal, LimitReached) as error:
            provider.totals.refusals += 1
            raise error if isinstance(error, Refusal) else Refusal(503, str(error)) from None
        if work := self._answer(site, target, request, responder):
            await work


def _screen(site: Site, request: Request, bases: Sequence[bytes]) -> bytes:
    """Raises Refusal or SlowCheck."""
    provider, target = site.provider, request.target
    if provider.verifier:
        own = b"%b://%b" % (site.scheme.encode(), request.host)
        target = provider.verifier.verify(bases or (own,), target)
    return provider.screen(target)
