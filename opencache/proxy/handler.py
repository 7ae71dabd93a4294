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
from opencache.proxy.policies import Screened
from opencache.proxy.provider import Route, Site, SlowCheck
from opencache.proxy.router import Router
from opencache.rules.policy import forget_client_directives
from opencache.rules.targets import has_dot_segments
from opencache.rules.variants import MARK
from opencache.store.memory import Store

Work = Coroutine[Any, Any, None] | None

# About what a miss costs the loop in its tasks, where it is not timed.
MISS_SECONDS = 0.0002


class Proxy:
    def __init__(self, store: Store, forwarder: Forwarder, clock: Clock) -> None:
        self.forwarder = forwarder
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
            screened = None
            if site.screens_requests:
                screened = _screen(site, _verified(site, request, bases), request, responder)
            work = self._answer(site, screened, request, responder)
        except SlowCheck as check:
            work = self._serve_after(check.finish, site, request, responder)
        except Refusal:
            provider.totals.refusals += 1
            provider.turns.charge(began)
            raise
        provider.turns.charge(began, MISS_SECONDS if work else 0.0)
        return work

    def _answer(
        self, site: Site, screened: Screened | None, request: Request, responder: Responder
    ) -> Work:
        target = screened.for_key if screened else request.target
        hasher = site.hasher.copy()
        hasher.update(target)
        key, store, partition = hasher.digest(), self._store, site.provider.partition
        record = store.peek(key)
        if record is None and store.holds(partition, key):
            record = store.load_at_once(partition, key, site.secret_of(target), Record.unpack)
        may_be_hit = record and not (
            request.wants_websocket or (screened and screened.policy.bypass)
        )
        if may_be_hit and self._answer_at_once(site.provider, key, record, request, responder):
            return None
        policy, for_origin, _ = screened or (site.policies.default, target, target)
        route = Route(site, Resource(site, target, key), policy, for_origin)
        return Exchange(route, self.forwarder, request, responder).run()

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
            screened = _screen(site, await provider.turns.run_aside(check), request, responder)
        except (Refusal, LimitReached) as error:
            provider.totals.refusals += 1
            raise error if isinstance(error, Refusal) else Refusal(503, str(error)) from None
        if work := self._answer(site, screened, request, responder):
            await work


def _verified(site: Site, request: Request, bases: Sequence[bytes]) -> bytes:
    """The target without its token. Raises Refusal or SlowCheck."""
    if not (verifier := site.provider.verifier):
        return request.target
    own = b"%b://%b" % (site.scheme.encode(), request.host)
    return verifier.verify(bases or (own,), request.target)


def _screen(site: Site, target: bytes, request: Request, responder: Responder) -> Screened:
    """Apply the rules that act before the cache is looked at. Raises Refusal."""
    if site.provider.has_prefix and has_dot_segments(target):
        raise Refusal(400, "the path has dot segments")
    policy = (screened := site.policies.screen(target)).policy
    if policy.mark:
        request.headers[MARK] = policy.mark
    if policy.ignores_client_directives:
        forget_client_directives(request.headers)
    if policy.response_headers:
        responder.rewrites.append(policy.response_headers.apply)
    return screened
