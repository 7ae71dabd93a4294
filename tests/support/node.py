"""A real node in the test's own process, on free loopback ports."""

import asyncio
import json
import ssl
from contextlib import suppress

import trustme
import yaml

from opencache.node.node import Node
from opencache.store.memory import weigh
from tests.support.client import HOST, Client
from tests.support.clock import until

AUTHORITY = trustme.CA()
LISTEN = dict.fromkeys(("http", "https", "admin", "control"), "127.0.0.1:0")
COMMAND = "application/cdni; ptype=ci-trigger-command"
TRIGGERS = "/OC/CMI/triggers"


def certificate_for(folder, *hosts, stem=None):
    """Writes a certificate and its key, and gives their `tls` block."""
    issued, stem = AUTHORITY.issue_cert(*hosts), stem or hosts[0]
    issued.cert_chain_pems[0].write_to_path(folder / f"{stem}.pem")
    issued.private_key_pem.write_to_path(folder / f"{stem}.key")
    return {"certificate": f"{stem}.pem", "key": f"{stem}.key"}


def trusting():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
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
        listed.append({"name": name, **usual, **own})
    path = folder / "opencache.yaml"
    path.write_text(yaml.safe_dump({"listen": LISTEN, **settings, "providers": listed}))
    return path


class Caller:
    """Talks to a node whose `addresses` are known."""

    def __init__(self, addresses):
        self.addresses = addresses
        self._clients = []

    async def connect(self, kind="http", *, sni=None, tls=None, source=None):
        address = self.addresses[kind][0]
        options = {"ssl": tls or trusting(), "server_hostname": sni} if sni is not None else {}
        streams = await asyncio.open_connection(
            address.host, address.port, local_addr=source and (source, 0), **options
        )
        self._clients.append(client := Client(*streams))
        return client

    async def ask(self, target="/a", headers=(), *, kind="http", sni=None, **options):
        client = await self.connect("https" if sni and kind == "http" else kind, sni=sni)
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
        self.node = Node(config, clock)
        self.is_running = False
        super().__init__(self.node.addresses)

    async def start(self):
        await self.node.start()
        self.store, self.is_running = self.node.store, True
        return self

    def totals(self, name="films"):
        return next(each for each in self.node.status().providers if each.name == name)

    def fetches(self):
        providers = self.node._providers.current
        return [
            fetch
            for each in providers
            for listed in each.fetches.by_key.values()
            for fetch in listed
        ]

    async def readers(self, count):
        """A barrier: so many clients are waiting on fetches."""
        await until(lambda: sum(len(fetch.window.readers) for fetch in self.fetches()) == count)

    async def quiet(self):
        await until(lambda: not self.fetches() and not getattr(self.store, "backlog", 0))

    async def reload(self, **settings):
        write_settings(self.config.parent, self.origin_url, **settings)
        await self.node.reload()

    async def stop(self):
        if self.is_running:
            self.is_running = False
            self.hang_up()
            await self.node.stop()
            await asyncio.sleep(0)  # for the connections that it aborted to be lost
            self.audit()

    def audit(self):
        budget = self.store.budget
        assert budget.used == sum(each.used for each in budget.partitions) <= budget.capacity
        held = [
            (limit.name, limit.used) for each in budget.partitions for limit in each.limits.all()
        ]
        assert [name for name, used in held if used] == []
        in_memory = sum(weigh(value) for shard in self.store._values for value in shard.values())
        assert in_memory == getattr(self.store, "_hot_bytes", budget.used)


def url(target="/a", host=HOST):
    return f"https://{host}{target}"
