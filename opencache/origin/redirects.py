"""Following an origin's redirects, to its own host and to those that its settings list."""

import math
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import urljoin

from cachetools import LRUCache
from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.origin.errors import OriginError
from opencache.origin.framing import Followed, Head
from opencache.origin.pool import Pool
from opencache.origin.question import Question
from opencache.origin.servers import Server
from opencache.origin.stats import OriginStats
from opencache.rules.directives import Directives, parse_directives
from opencache.rules.fields import Fields, index, parse_seconds, serialise, without
from opencache.rules.freshness import ALLOW_AUTHORIZED
from opencache.rules.hosts import find_owner, normalise_host
from opencache.rules.targets import port_of, split_url

MAX_REDIRECTS = 5
MAX_OTHER_HOSTS = 64

_REDIRECTS = frozenset({301, 302, 303, 307, 308})
# Any other field might be a credential, or tell who the client is.
_FOR_ANOTHER_HOST = frozenset(
    b"accept accept-encoding accept-language cdn-loop if-match if-modified-since if-none-match "
    b"if-range if-unmodified-since origin range user-agent via".split()
)
_VISIBLE = bytes(range(0x21, 0x7F))


@dataclass
class Journey:
    """Where a request has got to, and what the redirects on its way said of who may share it."""

    server: Server
    question: Question
    # The target on the origin, or else the whole URL on another host.
    own_target: bytes
    elsewhere: bytes | None = None
    hops: int = 0
    lifetime: float = math.inf
    restrictions: Fields = field(default_factory=list)


class Redirects:
    def __init__(
        self,
        settings: ProviderSettings,
        trust: ssl.SSLContext | None,
        stats: OriginStats,
        clock: Clock,
        is_bypassed: Callable[[bytes], bool],
    ) -> None:
        self._is_bypassed = is_bypassed
        self._listed = dict.fromkeys(settings.follow_redirects, True)
        self._new_pool = partial(Pool, settings=settings, trust=trust, stats=stats, clock=clock)
        self._pools: LRUCache[URL, Pool] = LRUCache(MAX_OTHER_HOSTS)

    def follow(self, journey: Journey, head: Head) -> tuple[Pool, bytes] | None:
        """The pool and the request for the next hop, or None if this is the client's answer.

        Raises OriginError.
        """
        server, question = journey.server, journey.question
        location = head.headers.get(b"location", b"").partition(b"#")[0]
        if head.status not in _REDIRECTS or not location or location.translate(None, _VISIBLE):
            return None
        try:
            url = urljoin(journey.elsewhere or journey.own_target, location)
        except ValueError:
            return None
        if target := server.own_target_in(url, question):
            journey.own_target, journey.elsewhere = target, None
            hop = server.pool, server.head_for(question, target)
            if self._is_bypassed(server.as_public(target, question)):
                journey.restrictions.append((b"Cache-Control", b"private"))
        elif other := self._to_another_host(journey, url):
            journey.elsewhere, hop = url, other
        else:
            if journey.hops:  # it may be relative to a URL that the client never saw
                head.set_fields([*without(head.fields, {b"location"}), (b"Location", url)])
            return None
        if journey.hops == MAX_REDIRECTS:
            raise OriginError(502, "the origin redirected too many times", answered=True)
        journey.hops += 1
        headers = head.headers
        told = parse_directives(
            headers.get(b"cdn-cache-control") or headers.get(b"cache-control", b"")
        )
        journey.restrictions += _restrictions(head, told, question)
        journey.lifetime = min(journey.lifetime, _lifetime(told))
        return hop

    def retire(self) -> None:
        for pool in self._pools.values():
            pool.retire()

    def _to_another_host(self, journey: Journey, url: bytes) -> tuple[Pool, bytes] | None:
        if url.startswith(b"//"):
            url = journey.server.url.scheme.encode() + b":" + url
        if not (parts := split_url(url)) or not (host := normalise_host(parts[1])):
            return None
        (scheme, authority, target), port = parts, port_of(parts[1])
        is_secure = (journey.elsewhere or str(journey.server.url).encode()).startswith(b"https:")
        is_downgrade = is_secure and scheme == "http"
        if is_downgrade or not find_owner(self._listed, host) or (port or 0) > 65535:
            return None
        base = URL.build(scheme=scheme, host=host.strip("[]"), port=port)
        if base not in self._pools:
            if len(self._pools) == MAX_OTHER_HOSTS:
                self._pools.popitem()[1].retire()
            self._pools[base] = self._new_pool(base)
        fields = [each for each in journey.question.fields if each[0].lower() in _FOR_ANOTHER_HOST]
        return self._pools[base], journey.question.head(authority, target, serialise(fields))


def restrict(head: Head, journey: Journey) -> None:
    """A public file behind a private redirect is private."""
    if journey.hops:
        head.followed = Followed(journey.lifetime, is_on_origin=not journey.elsewhere)
    if journey.restrictions:
        is_directed = b"cache-control" in index(journey.restrictions)
        overruling = {b"cdn-cache-control"} if is_directed else set()
        head.set_fields(without(head.fields, overruling) + journey.restrictions)


def _lifetime(told: Directives) -> float:
    stated = told.get(b"s-maxage", told.get(b"max-age"))
    if b"no-cache" in told:
        return 0
    return math.inf if stated is None else parse_seconds(stated) or 0


def _restrictions(redirect: Head, told: Directives, question: Question) -> Fields:
    fields = [each for each in redirect.fields if each[0].lower() in (b"vary", b"set-cookie")]
    is_authorized = b"authorization" in index(question.fields) and ALLOW_AUTHORIZED.isdisjoint(told)
    if b"no-store" in told:
        fields.append((b"Cache-Control", b"no-store"))
    elif b"private" in told or is_authorized:
        fields.append((b"Cache-Control", b"private"))
    return fields
