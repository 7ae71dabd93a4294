"""The configured providers. Each keeps its partition, totals and bans over a reload."""

from opencache.cdni.signing import UrlVerifier
from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.node.setup import Setup
from opencache.origin.client import Origin
from opencache.origin.stats import OriginStats
from opencache.proxy.bans import BanBook
from opencache.proxy.provider import Provider
from opencache.store.memory import Store
from opencache.store.orders import Eviction
from opencache.store.partition import Partition


class Providers:
    def __init__(self, store: Store, secret: bytes, eviction: Eviction, clock: Clock) -> None:
        self.current: list[Provider] = []
        self.bans = BanBook(store)
        self._store = store
        self._secret = secret
        self._eviction: Eviction = eviction
        self._clock = clock
        # The current ones, and removed ones whose space is still being freed.
        self._known: dict[str, Provider] = {}

    def configure(self, setup: Setup) -> None:
        """`bans` must be open for every provider."""
        before = {provider.name: provider for provider in self.current}
        self.current = [
            self._configure(each, setup, before.pop(each.name, None))
            for each in setup.settings.providers
        ]
        for removed in before.values():
            removed.origin.retire()
        names = {provider.name for provider in self.current}
        self._known = {
            name: provider
            for name, provider in self._known.items()
            if name in names or provider.partition.used or self._store.loading
        }
        budget = self._store.budget
        budget.partitions = [provider.partition for provider in self._known.values()]
        budget.resize((removed.partition, 0, 0, 0) for removed in before.values())

    def close(self) -> None:
        for provider in self.current:
            provider.origin.retire()

    def _configure(
        self, settings: ProviderSettings, setup: Setup, running: Provider | None
    ) -> Provider:
        name = settings.name
        if name not in self._known:
            partition = Partition(name, self._eviction)
            self._known[name] = Provider(name, partition, self.bans.of(name), self._secret)
        if running and running.settings == settings and not settings.origin_ca:
            origin = running.origin
        else:
            stats = running.origin.stats if running else OriginStats()
            origin = Origin(settings, setup.trusts.get(name), stats, self._clock)
            if running:
                running.origin.retire()
        signing = settings.signing
        verifier = UrlVerifier(signing, setup.signing_keys[name], self._clock) if signing else None
        self._known[name].configure(settings, origin, verifier)
        return self._known[name]
