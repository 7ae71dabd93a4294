"""What serves clients in one process: its edge, its proxy and its providers.

A node of one process has one, on the store itself. With more, each has one on a remote store.
"""

import mmap
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from opencache.cache.bans import Bans
from opencache.cache.keys import Keys
from opencache.cdni.redirection import Redirection
from opencache.cdni.signing import UrlVerifier
from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.edge.passage import Tenant
from opencache.edge.server import Admission, Edge
from opencache.fill.claims import Peers
from opencache.fill.forward import Forwarder
from opencache.limits import divide
from opencache.logs import SparingLog
from opencache.node.board import Board
from opencache.node.partitions import Partitions
from opencache.node.setup import Setup
from opencache.origin.client import Trust
from opencache.proxy.handler import Proxy
from opencache.proxy.provider import Provider
from opencache.proxy.router import Router
from opencache.store.memory import Store
from opencache.store.partition import Partition
from opencache.tasks import Tasks
from opencache.turns import LONE_TURN_SECONDS, TURN_SECONDS

LAG_PROBE_SECONDS = 0.1


class Identity(NamedTuple):
    """What makes several workers one cache to the store and to an origin."""

    secret: bytes
    loop_id: bytes


class Worker:
    def __init__(
        self,
        store: Store,
        partitions: Partitions,
        board: Board,
        identity: Identity,
        clock: Clock,
        peers: Peers | None = None,
    ) -> None:
        self.store = store
        self.providers: list[Provider] = []
        self.proxy = Proxy(store, Forwarder(identity.loop_id), clock)
        self.edge = Edge(self.proxy.handle, board.census(board.column), clock)
        self.tasks = Tasks()
        self._partitions = partitions
        self._board = board
        self._secret = identity.secret
        self._clock = clock
        self._peers = peers
        self._log = SparingLog(clock.monotonic)
        self._known: dict[Partition, Provider] = {}
        self._vitals = board.vitals.cell(0, board.column)
        self._vitals.pid = os.getpid()
        self._note_vitals()
        self.tasks.start(self.edge.enforce_deadlines())
        self.tasks.start(self._watch_the_loop())

    def apply(self, setup: Setup, bans_of: Callable[[str], Bans]) -> None:
        """It never waits, so a request sees all of the old settings or all of the new."""
        settings, proxy, partitions = setup.settings, self.proxy, self._partitions
        self._drain_timeout = settings.limits.drain_timeout
        partitions.configure(settings)
        before, self.providers = self.providers, []
        for own, partition in zip(settings.providers, partitions.current, strict=True):
            provider = self._known.get(partition) or self._add(partition, bans_of(own.name))
            self._configure(provider, own, setup)
            self.providers.append(provider)
        for removed in set(before).difference(self.providers):
            removed.origin.retire()
        self._known = {each: self._known[each] for each in partitions.by_name.values()}
        limits, redirection = settings.limits, settings.redirection
        divide(limits.connections, [provider.limits.connections for provider in self.providers])
        divide(limits.unsent, [provider.limits.unsent for provider in self.providers])
        proxy.router = Router(self.providers, redirection.host if redirection else None)
        proxy.redirected = Redirection(redirection, proxy).handle if redirection else None
        self.edge.admit(
            Admission(
                limits,
                setup.context_for,
                self._tenant_for,
                settings.trusted_proxies,
                settings.proxy_protocol,
            )
        )
        if self._board.column in (workers := self._board.workers):
            self.store.limit_hot_set(settings.storage.memory // len(workers))

    def listen(self, kind: str, listener: socket.socket) -> None:
        self.edge.listen(listener, tls=kind == "https")

    async def drain(self) -> None:
        await self.edge.drain(self._drain_timeout)

    async def stop(self) -> None:
        await self.tasks.cancel()
        for provider in self.providers:
            provider.origin.retire()

    def _tenant_for(self, server_name: str) -> Tenant | None:
        provider = self.proxy.router.owner_of(server_name)
        if not provider or not (address := provider.settings.sealed):
            return None
        timeout, on_failure = provider.settings.stream_timeout, partial(self._note_away, provider)
        return Tenant(address, provider.limits, provider.turns, timeout, on_failure)

    def _note_away(self, provider: Provider, cause: str) -> None:
        provider.totals.refusals += 1
        event = "a sealed provider's node did not take a client"
        name, at = provider.name, str(provider.settings.sealed)
        self._log.warning(event, name, provider=name, at=at, cause=cause)

    def _add(self, partition: Partition, bans: Bans) -> Provider:
        provider = self._known[partition] = Provider(
            partition,
            self.store,
            Keys(partition.name, self._secret),
            bans,
            counters=self._board.counters_of(partition.row),
            peers=self._peers,
            tasks=self.tasks,
            clock=self._clock,
        )
        return provider

    def _configure(self, provider: Provider, own: ProviderSettings, setup: Setup) -> None:
        board, name, signing = self._board, own.name, own.signing
        trust = setup.trusts.get(name, Trust())
        provider.origin.configure(own, trust, board.health_of(own), len(board.workers))
        verifier = UrlVerifier(signing, setup.signing_keys[name], self._clock) if signing else None
        provider.configure(setup.settings, own, verifier)
        has_rivals = len(setup.settings.providers) > 1
        provider.turns.length = TURN_SECONDS if has_rivals else LONE_TURN_SECONDS

    async def _watch_the_loop(self) -> None:
        clock, lag = self._clock, self._board.lag.cell(0, self._board.column)
        while True:
            for _ in range(round(1 / LAG_PROBE_SECONDS)):
                due = clock.monotonic() + LAG_PROBE_SECONDS
                await clock.sleep(LAG_PROBE_SECONDS)
                lag.observe(max(0.0, clock.monotonic() - due))
                self.store.tidy()
            self._note_vitals()

    def _note_vitals(self) -> None:
        self._vitals.cpu_seconds = time.process_time()
        with suppress(OSError):
            resident, shared = map(int, Path("/proc/self/statm").read_text().split()[1:3])
            self._vitals.memory_bytes = (resident - shared) * mmap.PAGESIZE
