"""A provider as the proxy knows it: its cache, its fetches, its limits and its hosts' sites."""

from collections.abc import Callable, Sequence
from typing import Protocol

from opencache.cache.bans import Bans
from opencache.cache.cache import Cache
from opencache.cache.keys import Keys, Namespace, Resource
from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.config.settings import Settings
from opencache.edge.refusal import Refusal
from opencache.fill.fetches import Fetches
from opencache.origin.client import Origin
from opencache.rules.targets import drop_parameters, has_dot_segments
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import Turns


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


class Provider:
    """It lasts for as long as its name is configured. A reload calls `configure` again."""

    def __init__(
        self, partition: Partition, store: Store, keys: Keys, bans: Bans, tasks: Tasks, clock: Clock
    ) -> None:
        self.name = partition.name
        self.partition = partition
        self.totals = partition.totals
        self.limits = partition.limits
        self.tasks = tasks
        self.turns = Turns(self.limits.slow_matches)
        self.origin = Origin(self.limits, clock)
        self.cache = Cache(
            store,
            partition,
            keys,
            bans,
            turns=self.turns,
            tasks=tasks,
            clock=clock,
            on_erase=lambda key: self.fetches.void(key),
        )
        self.fetches: Fetches = Fetches(self.cache, self.origin, tasks)

    def configure(self, node: Settings, own: ProviderSettings, verifier: Verifier | None) -> None:
        """The origin must be configured first."""
        self.settings = own
        self.max_ranges = node.limits.ranges
        self.cache.configure(node)
        self.limits.fill_memory.fix(own.fill_memory)
        self.verifier = verifier
        names = [name.encode() for name in own.ignore_query]
        self._ignored = frozenset(names)
        self._ignored_prefixes = tuple(name[:-1] for name in names if name.endswith(b"*"))
        self.screens_targets = bool(verifier or names or self.origin.prefix)

    def screen(self, unsigned: bytes) -> bytes:
        """The target that the key and the origin get. Raises Refusal."""
        if self.origin.prefix and has_dot_segments(unsigned):
            raise Refusal(400, "the path has dot segments")
        return self._without_ignored(unsigned)

    def as_keyed(self, target: bytes) -> bytes:
        """For a URL that the provider itself names, signed or not."""
        unsigned = self.verifier.without_token(target) if self.verifier else target
        return self._without_ignored(unsigned)

    def every_resource(self, host: str, target: bytes) -> list[Resource]:
        """Wherever a URL may be stored: under either scheme, and under earlier settings."""
        return [
            Namespace(self.cache.keys, scheme, host, with_cookies=with_cookies).resource(spelling)
            for spelling in {target, self.as_keyed(target)}
            for scheme in ("http", "https")
            for with_cookies in (False, True)
        ]

    def _without_ignored(self, target: bytes) -> bytes:
        if not self._ignored:
            return target
        return drop_parameters(target, self._ignored, self._ignored_prefixes)


class Site(Namespace):
    """One scheme and host of a provider, under the settings that its keys are made with."""

    __slots__ = ("provider", "settings")

    def __init__(self, provider: Provider, scheme: str, host: str) -> None:
        self.provider = provider
        self.settings = provider.settings
        with_cookies = provider.settings.set_cookie == "store"
        super().__init__(provider.cache.keys, scheme, host, with_cookies=with_cookies)
