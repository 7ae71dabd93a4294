"""The configured providers. Each keeps its partition, totals and bans over a reload."""

from opencache.cache.bans import BanBook
from opencache.cache.keys import Keys
from opencache.cdni.signing import UrlVerifier
from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.limits import divide
from opencache.node.setup import Setup
from opencache.origin.client import Trust
from opencache.proxy.provider import Provider
from opencache.store.memory import Store
from opencache.store.partition import Eviction, Partition
from opencache.tasks import Tasks
from opencache.turns import LONE_TURN_SECONDS, TURN_SECONDS


class Providers:
    def __init__(
        self, store: Store, secret: bytes, eviction: Eviction, tasks: Tasks, clock: Clock
    ) -> None:
        self.current: list[Provider] = []
        self.bans = BanBook(store)
        self._store = store
        self._secret = secret
        self._eviction: Eviction = eviction
        self._tasks = tasks
        self._clock = clock
        # The current ones, and removed ones whose space is still being freed.
        self._known: dict[str, Provider] = {}

    def configure(self, setup: Setup) -> None:
        """`bans` must be open for every provider."""
        names = {each.name for each in setup.settings.providers}
        removed = [provider for provider in self.current if provider.name not in names]
        self.current = [self._configure(each, setup) for each in setup.settings.providers]
        for provider in removed:
            provider.origin.retire()
        self._known = {
            name: provider
            for name, provider in self._known.items()
            if name in names or provider.partition.used or self._store.loading
        }
        budget, limits = self._store.budget, setup.settings.limits
        budget.partitions = [provider.partition for provider in self._known.values()]
        budget.resize((provider.partition, 0, 0, 0) for provider in removed)
        self._store.serve([provider.partition for provider in self.current])
        divide(limits.connections, [provider.limits.connections for provider in self.current])
        divide(limits.unsent, [provider.limits.unsent for provider in self.current])

    def close(self) -> None:
        for provider in self.current:
            provider.origin.retire()

    def _configure(self, settings: ProviderSettings, setup: Setup) -> Provider:
        name, signing, clock = settings.name, settings.signing, self._clock
        if not (provider := self._known.get(name)):
            partition, keys = Partition(name, self._eviction), Keys(name, self._secret)
            provider = Provider(
                partition, self._store, keys, self.bans.of(name), self._tasks, clock
            )
            self._known[name] = provider
        provider.origin.configure(settings, setup.trusts.get(name, Trust()))
        verifier = UrlVerifier(signing, setup.signing_keys[name], clock) if signing else None
        provider.configure(setup.settings, settings, verifier)
        has_rivals = len(setup.settings.providers) > 1
        provider.turns.length = TURN_SECONDS if has_rivals else LONE_TURN_SECONDS
        return provider
