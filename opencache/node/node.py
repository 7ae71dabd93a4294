"""A running cache: start, reload and stop."""

import asyncio
import os
import socket
import ssl
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from aiohttp import web

from opencache.admin.app import Admin
from opencache.admin.doorway import Doorway
from opencache.admin.runner import DiscreetRunner
from opencache.admin.status import NodeStatus, ReloadStatus
from opencache.cdni.app import Control
from opencache.cdni.redirection import Redirection
from opencache.clock import Clock
from opencache.config.addresses import Address
from opencache.edge.server import Admission, Edge
from opencache.errors import UserError
from opencache.logs import log, log_fault
from opencache.node.allocating import Allocating
from opencache.node.listeners import close_listeners, open_listeners
from opencache.node.providers import Providers
from opencache.node.report import certificate_statuses, disk_status, provider_status
from opencache.node.setup import Setup
from opencache.node.timeline import Timeline
from opencache.proxy.handler import Proxy
from opencache.proxy.router import Router
from opencache.store.disk import DiskStore
from opencache.store.folder import SECRET_SIZE, Folder
from opencache.store.memory import Store
from opencache.tasks import Tasks

# A small store is indexed before the first request, a large one while the node serves.
INDEX_HEAD_START = 0.5
TEND_SECONDS = 60.0
NEED_A_RESTART = ("listen", "storage.path", "storage.secret_file", "storage.eviction")


class Node:
    def __init__(self, config: Path, clock: Clock | None = None) -> None:
        """Raises UserError, as `start` does."""
        self._config = config
        self._clock = clock or Clock()
        self._setup = Setup(config, self._clock.time())
        self._at_start = self._setup.settings
        self._started = self._clock.time()
        self._tasks = Tasks()
        self._doorways = Tasks()
        self._runners: list[web.AppRunner] = []
        self._allocator_task: asyncio.Task[None] | None = None
        self._reloading = asyncio.Lock()
        self._reload = ReloadStatus()
        self.addresses: dict[str, list[Address]] = {}

    async def start(self) -> None:
        listeners = open_listeners(self._setup)
        try:
            secret = self._open_store()
        except UserError:
            close_listeners(listeners)
            raise
        clock, tasks, eviction = self._clock, self._tasks, self._at_start.storage.eviction
        self._timeline = Timeline(self.store, clock)
        await self._timeline.resume()
        self._providers = Providers(self.store, secret, eviction, tasks, clock)
        self._allocating = Allocating(self.store, clock)
        self._proxy = Proxy(self.store, clock)
        self._edge = Edge(self._proxy.handle, _admission(self._setup), clock)
        self._admin = Admin(self.status, clock)
        self._control = Control(self._proxy, self._providers.bans, clock)
        await self._apply(self._setup)
        if self._disk:
            await asyncio.wait([tasks.start(self._index(self._disk))], timeout=INDEX_HEAD_START)
            tasks.start(self._tend(self._disk))
        tasks.start(self._edge.enforce_deadlines())
        tasks.start(self._admin.run())
        await self._listen(listeners)
        bound = {kind: list(map(str, addresses)) for kind, addresses in self.addresses.items()}
        log.info("ready", listen=bound)

    async def reload(self) -> None:
        """A bad file changes nothing."""
        async with self._reloading:
            status = replace(self._reload, time=self._clock.time())
            try:
                setup = await asyncio.to_thread(Setup, self._config, self._clock.time())
                self._check_safe_until_restart(setup)
            except Exception as error:
                if not isinstance(error, UserError):
                    log_fault("reload", error)
                cause = str(error) if isinstance(error, UserError) else type(error).__name__
                self._reload = replace(status, refused=status.refused + 1, error=cause)
                log.error("reload refused; the settings in force stay", cause=cause)
                return
            await self._apply(setup)
            held_back = tuple(
                name
                for name in NEED_A_RESTART
                if attrgetter(name)(setup.settings) != attrgetter(name)(self._at_start)
            )
            self._reload = replace(
                status, applied=status.applied + 1, error=None, needs_restart=held_back
            )
            if held_back:
                log.warning("these settings need a restart", settings=list(held_back))
            log.info("reloaded")

    async def stop(self) -> None:
        self._admin.draining = True
        log.info("draining", connections=self._edge.connection_count)
        await self._edge.drain(self._setup.settings.limits.drain_timeout)
        await self._doorways.cancel()
        for runner in self._runners:
            await runner.cleanup()
        await self._tasks.cancel()
        self._providers.close()
        if self._disk:
            await self._allocating.save()
            await self._timeline.save()
            await self._disk.close()
        log.info("stopped")

    def status(self) -> NodeStatus:
        storage, allocator = self._setup.settings.storage, self._setup.settings.allocator
        worths = zip(self._providers.current, self._allocating.slot_worth(), strict=True)
        return NodeStatus(
            time=self._clock.time(),
            started=self._started,
            slots=storage.slots,
            slot_size=storage.slot_size,
            used_bytes=self.store.budget.used,
            policy=allocator.policy,
            probe=allocator.probe,
            objective=allocator.objective,
            period=allocator.period,
            allocator_faults=self._allocating.faults,
            connections=self._edge.connection_count,
            reload=self._reload,
            disk=disk_status(self._disk) if self._disk else None,
            certificates=certificate_statuses(self._setup),
            providers=[provider_status(each, storage.slot_size, worth) for each, worth in worths],
        )

    def _open_store(self) -> bytes:
        """Gives the node's secret."""
        storage = self._at_start.storage
        if not storage.path:
            self.store, self._disk = Store(), None
            return os.urandom(SECRET_SIZE)
        try:
            folder = Folder(storage.path, storage.secret_file)
        except UserError as error:
            cause = self._setup.document.describe(("storage", "path"), str(error))
            raise UserError(cause) from None
        self.store = self._disk = DiskStore(folder, self._clock)
        return folder.secret

    async def _apply(self, setup: Setup) -> None:
        settings, proxy = setup.settings, self._proxy
        await self._providers.bans.open(each.name for each in settings.providers)
        # No await until all is in force: a request sees all of the old settings or all of the new.
        self._setup = setup
        self._providers.configure(setup)
        providers, redirection = self._providers.current, settings.redirection
        proxy.router = Router(providers, redirection.host if redirection else None)
        proxy.redirected = Redirection(redirection, proxy).handle if redirection else None
        self._edge.admit(_admission(setup))
        self._admin.token = setup.admin_token
        self._control.configure(
            settings.model_copy(update={"listen": self._at_start.listen}), providers, setup.tokens
        )
        if self._disk:
            self._disk.hot_limit = settings.storage.memory
        if self._allocating.configure(settings, [each.partition for each in providers]):
            if self._allocator_task:
                self._allocator_task.cancel()
            self._allocator_task = self._tasks.start(self._allocating.run())
        for warning in setup.warnings:
            log.warning("check the settings", cause=warning)
        await self._providers.bans.retire_all_but({each.name for each in providers})

    def _check_safe_until_restart(self, setup: Setup) -> None:
        """The listeners and the store stay as they were, whatever the file now says."""
        at_start, describe = self._at_start, setup.document.describe
        storage = setup.settings.storage
        if storage.path and not self._disk and storage.capacity > self.store.budget.capacity:
            cause = "needs a restart; until then the larger capacity would be taken from memory"
            raise UserError(describe(("storage", "path"), cause))
        if not setup.admin_token and not all(a.is_loopback for a in at_start.listen.admin):
            raise UserError(describe(("admin",), "needs token_file until the next restart"))
        if at_start.listen.control and bool(at_start.control.tls) != bool(
            setup.control_certificate
        ):
            raise UserError(describe(("control", "tls"), "needs a restart to turn on or off"))

    async def _listen(self, listeners: dict[str, list[socket.socket]]) -> None:
        for kind, sockets in listeners.items():
            self.addresses[kind] = [Address(*each.getsockname()[:2]) for each in sockets]
            if kind == "admin":
                await self._run_app(self._admin.app, sockets, None)
            elif kind == "control":
                await self._run_app(self._control.app, sockets, self._control_context())
            else:
                for listener in sockets:
                    self._edge.listen(listener, tls=kind == "https")

    async def _run_app(
        self, app: web.Application, sockets: list[socket.socket], tls: ssl.SSLContext | None
    ) -> None:
        runner = DiscreetRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
        await runner.setup()
        self._runners.append(runner)
        assert runner.server
        doorway = Doorway(runner.server, tls)
        for listener in sockets:
            self._doorways.start(doorway.admit_from(listener))

    def _control_context(self) -> ssl.SSLContext | None:
        """One that hands each handshake to the certificate in force."""
        if not self._setup.control_certificate:
            return None

        def switch(connection: ssl.SSLObject, name: str | None, context: ssl.SSLContext) -> None:
            assert self._setup.control_certificate
            connection.context = self._setup.control_certificate.context

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.sni_callback = switch
        return context

    async def _index(self, disk: DiskStore) -> None:
        await disk.load_index()
        log.info("store indexed", entries=sum(len(each.order) for each in disk.budget.partitions))
        await self._allocating.trim()

    async def _tend(self, disk: DiskStore) -> None:
        while True:
            await self._clock.sleep(TEND_SECONDS)
            await disk.tend()
            await self._allocating.save()
            await self._timeline.save()


def _admission(setup: Setup) -> Admission:
    settings = setup.settings
    return Admission(
        settings.limits, setup.context_for, settings.trusted_proxies, settings.proxy_protocol
    )
