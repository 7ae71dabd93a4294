"""A provider as the proxy knows it: its cache, its fetches, its limits and its hosts' sites."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, Protocol

from opencache.cache.bans import Bans
from opencache.cache.cache import Cache
from opencache.cache.keys import Keys, Namespace, Resource
from opencache.cache.uncacheable import own_marks
from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.config.settings import Settings
from opencache.fill.claims import Peers
from opencache.fill.fetches import Fetches
from opencache.origin.client import Origin
from opencache.origin.stats import OriginStats
from opencache.proxy.policies import Policies, Screened
from opencache.proxy.tally import Traffic
from opencache.rules.policy import Policy
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns, TurnStats


class SlowCheck(Exception):
    """The URL's signature is good. Whether it covers this URL may take long to find out."""

    def __init__(self, finish: Callable[[], bytes]) -> None:
        # Gives the target without its token, or raises Refusal. Any thread may call it.
        self.finish = finish


class Verifier(Protocol):
    def verify(self, bases: Sequence[bytes], target: bytes) -> bytes:
        """The target without its token, if it is signed under one of these URL beginnings.

        Raises Refusal or SlowCheck.
        """

    def without_token(self, target: bytes) -> bytes: ...


class Counters(NamedTuple):
    """Where this worker counts for one provider."""

    traffic: Traffic
    origin: OriginStats
    turns: TurnStats


class Provider:
    """It lasts for as long as its name is configured. A reload calls `configure` again."""

    def __init__(
        self,
        partition: Partition,
        store: Store,
        keys: Keys,
        bans: Bans,
        *,
        counters: Counters,
        peers: Peers | None,
        tasks: Tasks,
        clock: Clock,
    ) -> None:
        self.name = partition.name
        self.partition = partition
        self.totals = counters.traffic
        self.limits = partition.limits
        self.tasks = tasks
        self.turns = Turns(self.limits.slow_matches, counters.turns)
        self.origin = Origin(self.limits, counters.origin, clock, self._is_bypassed)
        self.cache = Cache(
            store,
            partition,
            keys,
            bans,
            turns=self.turns,
            tasks=tasks,
            clock=clock,
            uncacheable=peers.uncacheable if peers else own_marks(clock),
            flags=peers.flags if peers else None,
        )
        self.fetches = Fetches(self.cache, self.origin, tasks, peers)
        partition.on_erase = self.fetches.void

    def configure(self, node: Settings, own: ProviderSettings, verifier: Verifier | None) -> None:
        """The origin must be configured first."""
        self.settings = own
        self.max_ranges = node.limits.ranges
        self.cache.configure(node)
        self.limits.fill_memory.fix(own.fill_memory)
        self.verifier = verifier
        self.policies = Policies(own)
        self.has_prefix = any(server.prefix for server in self.origin.servers)

    def _is_bypassed(self, target: bytes) -> bool:
        return self.policies.screen(target).policy.bypass

    def screen_own(self, target: bytes) -> Screened:
        """For a URL that the provider itself names, signed or not."""
        return self.policies.screen(
            self.verifier.without_token(target) if self.verifier else target
        )

    def every_resource(self, host: str, target: bytes) -> list[Resource]:
        """Wherever a URL may be stored: under either scheme, and under earlier settings."""
        keys, hosts = self.cache.keys, self.settings.hosts
        return [
            Namespace(keys, scheme, host, with_cookies=cookies, shared_by=shared).resource(spelling)
            for spelling in {target, *self.screen_own(target)[1:]}
            for scheme, cookies, shared in product(("http", "https"), (False, True), ((), hosts))
        ]


class Site(Namespace):
    """One scheme and host of a provider, under the settings that its keys are made with."""

    __slots__ = ("policies", "provider", "screens_requests")

    def __init__(self, provider: Provider, scheme: str, host: str) -> None:
        self.provider, self.policies, settings = provider, provider.policies, provider.settings
        checks_targets = provider.verifier is not None or provider.has_prefix
        self.screens_requests = checks_targets or not self.policies.are_idle
        super().__init__(
            provider.cache.keys,
            scheme,
            host,
            with_cookies=settings.set_cookie == "store",
            shared_by=settings.hosts if settings.share_hosts else (),
        )


class Route(NamedTuple):
    """What one request is for, and under which rules."""

    site: Site
    resource: Resource
    policy: Policy
    # As the origin gets it.
    target: bytes
