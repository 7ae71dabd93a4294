"""Starting a node's workers, keeping them alike, and replacing those that die."""

import asyncio
import signal
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeVar

from opencache import __version__
from opencache.cache.bans import BanBook
from opencache.clock import Clock
from opencache.errors import UserError
from opencache.ipc.channel import Channel, Unreachable
from opencache.logs import log
from opencache.node.crew import Crew
from opencache.node.listeners import FOR_CLIENTS, Listeners
from opencache.node.member import Briefing, Member, Seating
from opencache.node.partitions import Partitions
from opencache.node.setup import Setup
from opencache.node.shared_files import SharedFiles
from opencache.node.worker import Identity
from opencache.store.folder import Folder
from opencache.store.partition import Eviction
from opencache.store.shared.clerk import Clerk
from opencache.store.shared.stores import SharedDisk, SharedMemory, SharedStore
from opencache.tasks import Tasks

# Between one start of a worker and the next, growing while it fails to come up.
LEAST_REST, MOST_REST = 0.5, 30.0
EXIT_SECONDS = 5.0

Result = TypeVar("Result")


class Process(Protocol):
    def kill(self) -> None: ...

    async def wait(self) -> int: ...


# Starts a `Member` on its end of a channel, with these descriptors open.
Launch = Callable[[socket.socket, Sequence[int]], Awaitable[Process]]


@dataclass(eq=False)
class Hire:
    """One process in one column."""

    column: int
    process: Process
    channel: Channel
    was_killed: bool = False

    async def ask(self, answer: Awaitable[Result]) -> Result | None:
        """A worker that fails to answer could not be trusted to be like the others."""
        try:
            return await answer
        except Unreachable:
            self.was_killed |= not self.channel.is_closed
            self.kill()
            return None

    def kill(self) -> None:
        if not self.channel.is_closed:
            with suppress(ProcessLookupError):
                self.process.kill()
            self.channel.close()


class Supervisor(Crew):
    """Its own worker takes no connections, and reaches the store as the others do."""

    store: SharedStore

    def __init__(
        self,
        workers: int,
        launch: Launch,
        folder: Folder | None,
        eviction: Eviction,
        identity: Identity,
        listeners: Listeners,
        clock: Clock,
    ) -> None:
        """Raises UserError."""
        super().__init__(listeners)
        self._files = files = SharedFiles(workers)
        self.board = files.board
        self.store = SharedDisk(folder, clock, files.shelf) if folder else SharedMemory(files.shelf)
        self.partitions = Partitions(self.store, self.board, eviction)
        skips = bool(folder) and eviction == "adaptive"
        self._briefing = Briefing(
            identity, folder.path if folder else None, skips,
            files.shelf_files, files.board_file, files.flags_file, files.marks_file,
            files.outer_doors,
        )  # fmt: skip
        self._launch = launch
        self._clock = clock
        self._tasks = Tasks()
        self._hires: set[Hire] = set()
        self._serving: set[Hire] = set()
        ours, theirs = socket.socketpair()
        self._own_clerk = Channel(ours, Clerk(self.store), lambda: None)
        self._member = Member(theirs, clock)
        self._member.join(self._briefing, self._seating_of(0))
        self._member.board.rows, self.worker = self.board.rows, self._member.worker

    async def start(self) -> None:
        started = await asyncio.gather(*map(self._hire, self.board.workers), return_exceptions=True)
        for outcome in started:
            if isinstance(outcome, BaseException):
                raise outcome
            self._tasks.start(self._keep(outcome))

    async def prepare(self, setup: Setup) -> None:
        snapshot = setup.snapshot.for_a_worker()
        for cause in await self._ask_all(lambda channel: channel.call(Member.prepare, snapshot)):
            if cause:
                raise UserError(cause)

    def commit(self, setup: Setup, bans: BanBook) -> Awaitable[object]:
        self.partitions.configure(setup.settings)
        self.worker.apply(setup, bans.of)
        self._setup, self._bans = setup, bans
        rows, packed = self.board.rows, self._packed_bans()
        return self._ask_all(lambda channel: channel.call(Member.commit, rows, packed))

    async def spread_bans(self, provider: str, packed: bytes) -> None:
        await self._ask_all(lambda channel: channel.call(Member.learn_bans, provider, packed))

    async def drain(self) -> None:
        """No worker stops until all have drained, since one may be fetching for another."""
        await self._tasks.cancel()
        self._listeners.close(*FOR_CLIENTS)
        for hire in self._hires - self._serving:
            hire.kill()
        await self._ask_all(lambda channel: channel.call(Member.drain))

    async def stop(self) -> None:
        await self._tasks.cancel()
        await self._ask_all(lambda channel: channel.call(Member.stop))
        await asyncio.gather(*map(self._bury, list(self._hires)))
        await self._member.stop()
        self._member.channel.close()
        self._own_clerk.close()

    def close(self) -> None:
        self._files.close()

    async def _hire(self, column: int) -> Hire:
        """A worker that is serving. Raises UserError."""
        seating = self._seating_of(column)
        own = [seating.door, *(descriptor for _, descriptor in seating.listeners)]
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                channel = Channel(ours, Clerk(self.store), lambda: None)
                try:
                    process = await self._launch(theirs, self._briefing.descriptors() + own)
                except BaseException:
                    channel.close()
                    raise
        except OSError as error:
            raise UserError(f"worker {column} cannot be started: {error.strerror}") from None
        self._hires.add(hire := Hire(column, process, channel))
        try:
            await self._brief(hire, seating)
        except (Unreachable, UserError) as error:
            hire.kill()
            ending = await self._bury(hire)
            raise UserError(f"worker {column} did not start: {str(error) or ending}") from None
        return hire

    async def _brief(self, hire: Hire, seating: Seating) -> None:
        channel = hire.channel
        if (version := await channel.call(Member.version)) != __version__:
            raise UserError(f"version {version} has been installed; restart the node")
        await channel.call(Member.join, self._briefing, seating)
        while True:
            setup = self._setup
            if cause := await channel.call(Member.prepare, setup.snapshot.for_a_worker()):
                raise UserError(cause)
            # Not in the middle of a reload, which prepares only those that are serving.
            async with self.changing:
                if setup is self._setup:
                    self._serving.add(hire)
                    await channel.call(Member.commit, self.board.rows, self._packed_bans())
                    return

    def _packed_bans(self) -> dict[str, bytes]:
        names = [each.name for each in self._setup.settings.providers]
        return {name: self._bans.of(name).pack() for name in names}

    async def _keep(self, hire: Hire) -> None:
        loop, rest = asyncio.get_running_loop(), LEAST_REST
        while True:
            earliest = loop.time() + rest
            await hire.ask(hire.channel.call(Member.stay))
            cause = await self._bury(hire)
            log.error("a worker has ended, and is being replaced", worker=hire.column, cause=cause)
            while True:
                await asyncio.sleep(earliest - loop.time())
                try:
                    hire, rest = await self._hire(hire.column), LEAST_REST
                except UserError as error:
                    log.error("a worker could not be replaced", cause=str(error))
                    earliest = loop.time() + (rest := min(2 * rest, MOST_REST))
                else:
                    self.board.vitals.cell(0, hire.column).restarts += 1
                    log.info("a worker has been replaced", worker=hire.column)
                    break

    async def _bury(self, hire: Hire) -> str:
        """Take back all that it held, and say how it ended."""
        self._serving.discard(hire)
        hire.channel.close()
        status = None
        for _ in range(2):
            with suppress(TimeoutError):
                status = await asyncio.wait_for(hire.process.wait(), EXIT_SECONDS)
                break
            with suppress(ProcessLookupError):
                hire.process.kill()
        self._hires.discard(hire)
        self._files.give_back_all(hire.column)
        if hire.was_killed or status is None:
            return "it stopped answering"
        return signal.strsignal(-status) or "a signal" if status < 0 else f"exit status {status}"

    def _ask_all(
        self, call: Callable[[Channel], Awaitable[Result]]
    ) -> Awaitable[list[Result | None]]:
        return asyncio.gather(*[hire.ask(call(hire.channel)) for hire in self._serving])

    def _seating_of(self, column: int) -> Seating:
        shelf = self.store.shelf
        own = self._listeners.of_worker(column - 1) if column else ()
        return Seating(
            column,
            self._files.inner_doors[column],
            [(kind, listener.fileno()) for kind, listener in own],
            shelf.arenas.ends[column],
            shelf.erasures.count,
            self._clock.steady_offset,
        )
