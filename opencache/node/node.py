"""A running cache: start, reload and stop.

The node has the store, the allocator and the APIs. Clients are served by its own worker or, with
several, by those of a supervisor.
"""

import asyncio
import os
from contextlib import ExitStack
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from opencache.admin.app import Admin
from opencache.admin.status import NodeStatus, ReloadStatus
from opencache.cache.bans import BanBook
from opencache.cdni.app import Control
from opencache.cdni.capabilities import OwnTotals
from opencache.clock import Clock
from opencache.config.addresses import Address
from opencache.config.settings import MAX_WORKERS
from opencache.errors import UserError
from opencache.fill.forward import new_loop_id
from opencache.logs import log, log_fault
from opencache.node import report
from opencache.node.allocating import Allocating
from opencache.node.apis import Apis
from opencache.node.child import spawn
from opencache.node.cores import usable_cores
from opencache.node.crew import Crew, Lone
from opencache.node.leasing import Leasing
from opencache.node.listeners import Listeners
from opencache.node.renting import Renting
from opencache.node.setup import Setup
from opencache.node.snapshot import Snapshot
from opencache.node.supervisor import Launch, Supervisor
from opencache.node.timeline import Timeline
from opencache.node.trimmer import Trimmer
from opencache.node.worker import Identity
from opencache.store.disk import DiskStore
from opencache.store.folder import SECRET_SIZE, Folder
from opencache.tasks import Tasks

# A small store is indexed before the first request, a large one while the node serves.
INDEX_HEAD_START = 0.5
TEND_SECONDS = 60.0
NEED_A_RESTART = ("listen", "workers", "storage.path", "storage.secret_file", "storage.eviction")


class Node:
    def __init__(self, config: Path, clock: Clock | None = None, launch: Launch = spawn) -> None:
        """Raises UserError, as `start` does."""
        self._config = config
        self._clock = clock or Clock()
        self._launch = launch
        self._setup = Setup(Snapshot(config), self._clock.time())
        self._at_start = self._setup.settings
        self._started = self._clock.time()
        self._tasks = Tasks()
        self._apis = Apis()
        self._allocator_task: asyncio.Task[None] | None = None
        self._reload = ReloadStatus()
        self.addresses: dict[str, list[Address]] = {}

    async def start(self) -> None:
        clock, tasks = self._clock, self._tasks
        listeners = self._assemble()
        crew, self.store = self.crew, self.crew.store
        self._disk = self.store if isinstance(self.store, DiskStore) else None
        self._timeline = Timeline(self.store, clock)
        await self._timeline.resume()
        self._bans = BanBook(self.store, crew.spread_bans)
        self._trimmer = trimmer = Trimmer(self.store, tasks)
        self._leasing = leasing = Leasing(crew.board, trimmer, clock)
        is_tenant = bool(self._at_start.operator)
        self._renting = Renting(self.store, crew.board, trimmer, clock) if is_tenant else None
        self._role = role = self._renting or leasing
        self._allocating = Allocating(
            self.store, crew.partitions.gather, role.make_resizer, trimmer.trim, clock
        )
        self._admin = Admin(self.status, clock)
        self._control = Control(
            crew.worker.proxy, self._bans, self._own_totals, leasing.renew, clock
        )
        crew.board.enrol(self._setup.settings.providers)
        await self._apply(self._setup)
        if self._renting:
            await self._renting.report()  # before it serves, since counting starts from here
        self._watching = tasks.start(role.watch())
        if self._disk:
            await asyncio.wait([tasks.start(self._index(self._disk))], timeout=INDEX_HEAD_START)
            tasks.start(self._tend(self._disk))
        try:
            await crew.start()
        except UserError:
            listeners.close()
            await self._close()
            raise
        tasks.start(self._admin.run())
        await self._apis.serve(self._admin.app, listeners.of_kind("admin"))
        await self._apis.serve(
            self._control.app, listeners.of_kind("control"), lambda: self._setup.control_certificate
        )
        self.addresses |= listeners.addresses
        bound = {kind: list(map(str, addresses)) for kind, addresses in self.addresses.items()}
        log.info("ready", listen=bound, workers=len(crew.board.workers))

    async def reload(self) -> None:
        """A bad file changes nothing."""
        async with self.crew.changing:
            status = replace(self._reload, time=self._clock.time())
            try:
                setup = await asyncio.to_thread(Setup, Snapshot(self._config), self._clock.time())
                self._check_safe_until_restart(setup)
                self.crew.board.enrol(setup.settings.providers)
                await self.crew.prepare(setup)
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
        log.info("draining", connections=self.crew.board.census(0).total())
        await self.crew.drain()
        await self._apis.stop()
        await self._close()
        log.info("stopped")

    def status(self) -> NodeStatus:
        settings, board = self._setup.settings, self.crew.board
        storage, allocator = settings.storage, settings.allocator
        partitions, worths = self.crew.partitions.current, self._allocating.slot_worth()
        providers = report.provider_statuses(
            settings, board, partitions, worths, self._leasing.leases
        )
        budget = self.store.budget
        # No tenant's word may spoil the whole node's figure.
        sealed = [min(p.used_bytes, p.slots * storage.slot_size) for p in providers if p.sealed]
        return NodeStatus(
            time=self._clock.time(),
            started=self._started,
            slots=budget.capacity // storage.slot_size if self._renting else storage.slots,
            slot_size=storage.slot_size,
            used_bytes=budget.used + sum(sealed),
            policy=allocator.policy,
            probe=allocator.probe,
            objective=allocator.objective,
            period=allocator.period,
            allocator_faults=self._allocating.faults,
            connections=board.census(0).total(),
            reload=self._reload,
            disk=report.disk_status(self._disk) if self._disk else None,
            certificates=report.certificate_statuses(self._setup),
            providers=providers,
            workers=report.worker_statuses(board),
            lag=board.lag.totals([0])[0],
            operator=self._renting.status() if self._renting else None,
        )

    def _own_totals(self, provider: str) -> OwnTotals:
        partition = self.crew.partitions.by_name[provider]
        lease = self._leasing.leases.get(provider)
        return report.own_totals(self._setup.settings, self.crew.board, partition, lease)

    def _assemble(self) -> Listeners:
        """Raises UserError, with nothing left open."""
        settings, clock = self._at_start, self._clock
        storage, count = settings.storage, settings.workers
        workers = min(usable_cores(), MAX_WORKERS) if count == "auto" else count
        with ExitStack() as undo:
            undo.callback((listeners := Listeners(self._setup, workers)).close)
            if folder := self._open_folder(storage.path) if storage.path else None:
                undo.callback(folder.close)
            secret = folder.secret if folder else os.urandom(SECRET_SIZE)
            parts = folder, storage.eviction, Identity(secret, new_loop_id()), listeners, clock
            self.crew: Crew = (
                Supervisor(workers, self._launch, *parts) if workers > 1 else Lone(*parts)
            )
            undo.pop_all()
        return listeners

    def _open_folder(self, path: Path) -> Folder:
        try:
            return Folder(path, self._at_start.storage.secret_file)
        except UserError as error:
            raise UserError(
                self._setup.document.describe(("storage", "path"), str(error))
            ) from None

    async def _apply(self, setup: Setup) -> None:
        settings, crew = setup.settings, self.crew
        await self._bans.open(each.name for each in settings.providers)
        # No await until all is in force here.
        self._setup = setup
        is_in_force_everywhere = crew.commit(setup, self._bans)
        self._admin.token = setup.admin_token
        self._control.configure(
            settings.model_copy(update={"listen": self._at_start.listen}),
            crew.worker.providers,
            setup.tokens,
        )
        self._role.configure(setup, crew.partitions.current)
        if self._allocating.configure(settings, crew.partitions.current):
            if self._allocator_task:
                self._allocator_task.cancel()
            self._allocator_task = self._tasks.start(self._allocating.run())
        await is_in_force_everywhere
        for warning in setup.warnings:
            log.warning("check the settings", cause=warning)
        await self._bans.retire_all_but({each.name for each in settings.providers})

    async def _close(self) -> None:
        await self._tasks.cancel()
        await self.crew.stop()
        if self._renting:
            await self._renting.close()
        if self._disk:
            await self._save_notes()
            await self._disk.close()
        self.crew.close()

    def _check_safe_until_restart(self, setup: Setup) -> None:
        """The listeners and the store stay as they were, whatever the file now says."""
        at_start, describe = self._at_start, setup.document.describe
        storage = setup.settings.storage
        if (
            storage.path
            and not self._disk
            and storage.capacity > self._setup.settings.storage.capacity
        ):
            cause = "needs a restart; until then the larger capacity would be taken from memory"
            raise UserError(describe(("storage", "path"), cause))
        if bool(setup.operator) != bool(at_start.operator):
            raise UserError(describe(("operator",), "needs a restart to turn on or off"))
        if not setup.admin_token and not all(a.is_loopback for a in at_start.listen.admin):
            raise UserError(describe(("admin",), "needs token_file until the next restart"))
        if at_start.listen.control and bool(at_start.control.tls) != bool(
            setup.control_certificate
        ):
            raise UserError(describe(("control", "tls"), "needs a restart to turn on or off"))

    async def _index(self, disk: DiskStore) -> None:
        await disk.load_index()
        log.info("store indexed", entries=sum(len(each.order) for each in disk.budget.partitions))
        await self._trimmer.trim()

    async def _tend(self, disk: DiskStore) -> None:
        while True:
            await self._clock.sleep(TEND_SECONDS)
            await disk.tend()
            await self._save_notes()

    async def _save_notes(self) -> None:
        await self._allocating.save()
        await self._timeline.save()
        if self._renting:
            await self._renting.save()
