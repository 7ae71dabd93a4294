"""A real node in the test's own process, on free loopback ports."""

import asyncio
import json
import ssl
from contextlib import suppress
from itertools import count
from types import SimpleNamespace

import trustme
import yaml

from opencache.fill.mirror import Mirror
from opencache.node.node import Node
from opencache.store.hot import weigh
from opencache.store.shared.clerk import Clerk
from tests.support.client import HOST, Client
from tests.support.clock import until
from tests.support.http2 import Http2Client
from tests.support.workers import InProcess

AUTHORITY = trustme.CA()
LISTEN = dict.fromkeys(("http", "https", "admin", "control"), "127.0.0.1:0")
USUAL = {"listen": LISTEN}
# Under --http2, what a test would send as plain HTTP/1.1 goes as HTTP/2 over TLS, with no SNI.
OVER = SimpleNamespace(http2=False)
COMMAND = "application/cdni; ptype=ci-trigger-command"
TRIGGERS = "/OC/CMI/triggers"


def certificate_for(folder, *hosts, stem=None):
    """Writes a certificate and its key, and gives their `tls` block."""
    issued, stem = AUTHORITY.issue_cert(*hosts), stem or hosts[0]
    issued.cert_chain_pems[0].write_to_path(folder / f"{stem}.pem")
    issued.private_key_pem.write_to_path(folder / f"{stem}.key")
    return {"certificate": f"{stem}.pem", "key": f"{stem}.key"}


def trusting(*protocols):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if protocols:
        context.set_alpn_protocols(protocols)
    AUTHORITY.configure_trust(context)
    return context


def hello_for(name):
    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        trusting().wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=name).do_handshake()
    return outgoing.read()


def serving_as(host):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    AUTHORITY.issue_cert(host).configure_cert(context)
    return context


def write_settings(folder, origin_url, providers=None, provider=None, **settings):
    """Each provider NAME serves NAME.example, and its token is NAME-token."""
    listed = []
    for name, own in (providers or {"films": provider or {}}).items():
        (folder / f"{name}.token").write_text(f"{name}-token\n")
        usual = {"hosts": [f"{name}.example"], "origin": origin_url, "token_file": f"{name}.token"}
        if origin_url.startswith("https"):
            AUTHORITY.cert_pem.write_to_path(folder / "ca.pem")
            usual["origin_ca"] = "ca.pem"
        if OVER.http2:
            usual["tls"] = certificate_for(folder, "*.example", stem="any")
        listed.append({"name": name, **usual, **own})
    path = folder / "opencache.yaml"
    path.write_text(yaml.safe_dump({**USUAL, **settings, "providers": listed}))
    return path


class Caller:
    """Talks to a node whose `addresses` are known."""

    def __init__(self, addresses):
        self.addresses = addresses
        # By kind, an address for each worker. Connections go to them in turn, or to the `worker`.
        self.doors = {}
        self._turns = count()
        self._clients = []

    async def connect(self, kind="http", *, sni=None, tls=None, source=None, worker=None, **h2):
        """Any option of `Http2Client`, or `http2=True`, makes it one."""
        if OVER.http2 and kind in ("http", "https") and not tls:
            kind, h2 = "https", h2 | {"http2": True}
        if h2:
            (tls := trusting("h2")).check_hostname = False
            sni = sni or ""
        doors = self.doors.get(kind) or self.addresses[kind][:1]
        address = doors[(next(self._turns) if worker is None else worker) % len(doors)]
        options = {"ssl": tls or trusting(), "server_hostname": sni} if sni is not None else {}
        streams = await asyncio.open_connection(
            address.host, address.port, local_addr=source and (source, 0), **options
        )
        self._clients.append(client := Http2Client(*streams, **h2) if h2 else Client(*streams))
        return client

    async def ask(self, target="/a", headers=(), *, kind="http", sni=None, worker=None, **options):
        kind = "https" if sni and kind == "http" else kind
        client = await self.connect(kind, sni=sni, worker=worker)
        return client.ask(target, headers, **options)

    async def get(self, target="/a", headers=(), **options):
        client = await self.ask(target, headers, **options)
        try:
            return await client.response()
        finally:
            client.close()

    async def admin(self, path="/api/status"):
        return await self.get(path, kind="admin", host="localhost")

    async def api(self, path=TRIGGERS, body=None, *, method=None, token="films-token", headers=()):
        fields = {"Authorization": f"Bearer {token}", "Content-Type": COMMAND, **dict(headers)}
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        method = method or ("GET" if body is None else "POST")
        host = str(self.addresses["control"][0])
        return await self.get(path, fields, kind="control", host=host, method=method, body=body)

    async def submit(self, kind, *urls, patterns=(), token="films-token"):
        """The path of the new trigger's status."""
        listed = [each if isinstance(each, dict) else {"pattern": each} for each in patterns]
        trigger = {"type": kind, "content.urls": urls, "content.patterns": listed}
        created = await self.api(body={"trigger": trigger, "cdn-path": ["AS1:1"]}, token=token)
        assert created.status == 201, created.body
        return TRIGGERS + created.headers["location"].partition(TRIGGERS)[2]

    async def outcome_of(self, path, token="films-token"):
        async with asyncio.timeout(20):
            while True:
                status = (await self.api(path, token=token)).json()
                if status["status"] not in ("pending", "active"):
                    return status

    async def trigger(self, kind, *urls, patterns=(), token="films-token"):
        path = await self.submit(kind, *urls, patterns=patterns, token=token)
        return await self.outcome_of(path, token)

    def hang_up(self):
        for client in self._clients:
            client.close()


class RunningNode(Caller):
    def __init__(self, config, origin_url, clock):
        self.config, self.origin_url = config, origin_url
        self.launch = InProcess(clock)
        self.node = Node(config, clock, self.launch)
        self.is_running = False
        super().__init__(self.node.addresses)

    async def start(self):
        await self.node.start()
        self.store, self.is_running = self.node.store, True
        self.doors = self.launch.open_doors({"http", "https"} & set(self.addresses))
        return self

    def totals(self, name="films"):
        return next(each for each in self.node.status().providers if each.name == name)

    @property
    def workers(self):
        """Those that serve clients."""
        return [each.worker for each in self.launch.members] or [self.node.crew.worker]

    def connections(self):
        return [each for worker in self.workers for each in worker.edge._connections]

    def fetches(self):
        providers = [
            each for worker in {*self.workers, self.node.crew.worker} for each in worker.providers
        ]
        return [
            fetch
            for each in providers
            for listed in each.fetches.by_key.values()
            for fetch in listed
        ]

    async def readers(self, count):
        """A barrier: so many clients are waiting on fetches."""

        def are_there():
            fetches, guests = self.fetches(), self.launch.guests()
            mirrors = sum(isinstance(fetch, Mirror) for fetch in fetches)
            readers = sum(len(fetch.window.readers) for fetch in fetches)
            return guests == mirrors and readers - guests == count

        await until(are_there)

    async def quiet(self):
        await until(lambda: not self.fetches())
        for member in self.launch.members:
            member.worker.store._report()
            await member.channel.call(Clerk.take_notes, [], [], [])
        await until(lambda: not getattr(self.store, "backlog", 0))

    async def reload(self, **settings):
        write_settings(self.config.parent, self.origin_url, **settings)
        await self.node.reload()

    async def stop(self, hang_up=True):
        if self.is_running:
            self.is_running = False
            if hang_up:
                self.hang_up()
            workers = self.workers
            await self.node.stop()
            await asyncio.sleep(0)  # for the connections that it aborted to be lost
            self.audit(workers)

    def audit(self, workers):
        budget = self.store.budget
        assert budget.used == sum(each.used for each in budget.partitions) <= budget.capacity
        held = [
            (limit.name, limit.total()) for each in budget.partitions for limit in each.limits.all()
        ]
        assert [name for name, used in held if used] == []
        for store in (worker.store for worker in workers):
            held = getattr(store, "hot", store.values)
            in_memory = sum(weigh(value) for shard in held.shards for value in shard.values())
            assert in_memory == getattr(held, "size", budget.used)


def url(target="/a", host=HOST):
    return f"https://{host}{target}"
