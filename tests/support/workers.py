"""Workers in the test's own process, where its clock and its patches reach them."""

import asyncio
import socket

from opencache.config.addresses import Address
from opencache.node.member import Member


class InProcess:
    """A `Launch`. Each worker also gets listeners of its own, so that a test can choose it."""

    def __init__(self, clock):
        self._clock = clock
        self._started = []

    async def __call__(self, connection, descriptors):
        self._started.append(hired := _Hired(Member(connection.dup(), self._clock)))
        return hired

    @property
    def members(self):
        running = [each.member for each in self._started if not each.member.has_ended.is_set()]
        return sorted(running, key=lambda member: member.board.column)

    def open_doors(self, kinds):
        """By kind, an address for each worker."""
        addresses = {kind: [] for kind in kinds}
        for member in self.members:
            for kind in kinds:
                listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
                listener.setblocking(False)
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                member.worker.listen(kind, listener)
                addresses[kind].append(Address(*listener.getsockname()))
        return addresses

    def guests(self):
        """How many places at fetches are held for other workers' mirrors."""
        channels = [channel for each in self.members for channel in each._mesh._incoming]
        return sum(len(channel._receiver._readers) for channel in channels)


class _Hired:
    def __init__(self, member):
        self.member = member

    def kill(self):
        raise AssertionError("a worker in the test's process was killed")

    async def wait(self):
        await self.member.has_ended.wait()
        await asyncio.sleep(0)
        return 0
