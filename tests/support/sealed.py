"""An operator's node and its tenants, in the test's own process."""

import json
import socket
from itertools import count

from tests.support.clock import until
from tests.support.node import RunningNode, certificate_for, write_settings

SLOT = 10_000
STORAGE = {"slots": 100, "slot_size": SLOT}
# It takes nearly a slot.
OBJECT = bytes(8500)
LASTING = {"Cache-Control": "max-age=999999"}
_OF_AN_ORDINARY_PROVIDER = dict.fromkeys(("origin", "origin_ca", "tls"))


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"127.0.0.1:{free.getsockname()[1]}"


def sealed_at(door, **more):
    return {**_OF_AN_ORDINARY_PROVIDER, "sealed": door, "max_slots": 100, **more}


def tenant_settings(folder, name, door, control, **more):
    folder.mkdir(exist_ok=True)
    is_relayed = not door.startswith("unix:")
    return {
        "listen": {"https": door, "admin": "127.0.0.1:0", "control": "127.0.0.1:0"},
        "operator": {"url": f"http://{control}", "token_file": f"{name}.token"},
        "storage": STORAGE,
        "providers": {name: {"tls": certificate_for(folder, f"{name}.example")}},
        **({"trusted_proxies": "127.0.0.1", "proxy_protocol": True} if is_relayed else {}),
        **more,
    }


class Site:
    def __init__(self, folder, origin, clock):
        self.folder, self.origin, self.clock = folder, origin, clock
        self.tenants = {}
        self.doors = {}
        self._started = []
        self._listen = dict.fromkeys(("http", "https", "admin", "control"), "127.0.0.1:0")

    async def start_operator(self, sealed, ordinary=("news",), transport="unix", **settings):
        """`sealed` has each tenant's own keys, by name. A second operator has the first's ports."""
        providers = {}
        for name, own in sealed.items():
            door = f"unix:{self.folder}/{name}.sock" if transport == "unix" else free_address()
            providers[name] = sealed_at(self.doors.setdefault(name, door), **own)
        for name in ordinary:
            providers[name] = {"tls": certificate_for(self.folder, f"{name}.example")}
        self.settings = {"listen": self._listen, "storage": STORAGE, "providers": providers}
        self.settings |= settings
        self.operator = await self._start(self.folder, self.settings)
        self._listen = {kind: str(each[0]) for kind, each in self.operator.addresses.items()}
        return self.operator

    async def start_tenant(self, name="films", **settings):
        own = tenant_settings(*self.whereabouts(name), **settings)
        self.tenants[name] = await self._start(self.folder / name, own)
        return self.tenants[name]

    def whereabouts(self, name):
        return self.folder / name, name, self.doors[name], self._listen["control"]

    async def tick(self, seconds=1):
        """Move the clock, and wait until each tenant has reported and trimmed."""
        running = [each for each in self.tenants.values() if each.is_running]
        await self.clock.advance(seconds)
        await until(lambda: all(map(self._has_reported, running)))

    async def connect(self, name="films", **options):
        return await self.operator.connect("https", sni=f"{name}.example", **options)

    async def get(self, target="/a", name="films", headers=(), **options):
        host = f"{name}.example"
        return await self.operator.get(target, headers, sni=host, host=host, **options)

    def shares_in_force(self):
        """In bytes: what each running node would fill."""
        return [each.store.budget.capacity for each in self._started if each.is_running]

    async def stop(self):
        self.operator.hang_up()
        for node in reversed(self._started):
            await node.stop()

    async def _start(self, folder, settings):
        config = write_settings(folder, self.origin.url, **settings)
        self._started.append(node := await RunningNode(config, self.origin.url, self.clock).start())
        return node

    def _has_reported(self, tenant):
        budget = tenant.store.budget
        is_trimmed = budget.used <= budget.capacity or tenant.node._trimmer.is_paused
        return self.clock.is_asleep(tenant.node._watching) and is_trimmed


class Reporter:
    """Another cache that speaks the lease API. It applies each answer, and fills it if told to."""

    def __init__(self, site, name="films", run=1):
        self._site, self._token = site, f"{name}-token"
        self._sequence = count()
        self.figures = dict.fromkeys(
            "share_bytes used_bytes entries hits misses hit_bytes miss_bytes ghost_hits "
            "ghost_bytes".split(),
            0,
        ) | {"run": run, "capacity_bytes": 100 * SLOT}

    async def send(self, **changes):
        body = json.dumps(self.figures | {"sequence": next(self._sequence)} | changes).encode()
        return await self._site.operator.api("/api/lease", body, token=self._token)

    async def report(self, **increases):
        """The slots that it is given."""
        for name, increase in increases.items():
            self.figures[name] += increase
        reply = await self.send()
        assert reply.status == 200, reply.body
        self.figures["share_bytes"] = reply.json()["slots"] * SLOT
        return reply.json()["slots"]

    async def want(self, count):
        """Report that so many more slots would have been of use."""
        size = count * SLOT
        return await self.report(misses=count, miss_bytes=size, ghost_hits=count, ghost_bytes=size)
