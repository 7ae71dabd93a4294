"""The shipped HAProxy file, in front of servers that report what they were sent."""

import asyncio
import contextlib
import json
import ssl
from collections import Counter

import aiohttp
import pytest
from aiohttp import web
from yarl import URL

from tests.admin.served import listening
from tests.support.programs import require
from tools.haproxy import running_haproxy


class Front:
    def __init__(self):
        self.unhealthy = set()

    def node(self, number):
        async def report(request):
            if request.path == "/healthz":
                return web.Response(status=503 if number in self.unhealthy else 200)
            headers = [[name.lower(), value] for name, value in request.headers.items()]
            return web.json_response(
                {"node": number, "target": request.raw_path, "headers": headers}
            )

        app = web.Application()
        app.router.add_get("/{path:.*}", report)
        return app

    def get(self, target, host="films.example", name="films.example", headers=()):
        """With no `name` for SNI, over plain HTTP."""
        scheme, port = (
            ("https", self.balancer.https_port) if name else ("http", self.balancer.http_port)
        )
        url = URL(f"{scheme}://127.0.0.1:{port}{target}", encoded=True)
        return self.client.get(url, headers=[("Host", host), *headers], server_hostname=name)

    async def seen(self, target, **how):
        async with self.get(target, **how) as response:
            return await response.json()

    async def owners(self, count, **how):
        return [(await self.seen(f"/film-{number}", **how))["node"] for number in range(count)]


@pytest.fixture
async def front(tmp_path):
    front, haproxy = Front(), require("haproxy")
    async with contextlib.AsyncExitStack() as stack:
        urls = [await stack.enter_async_context(listening(front.node(n))) for n in range(3)]
        ports = [(URL(url).port,) * 2 for url in urls]
        running = running_haproxy(haproxy, tmp_path, ["films.example", "news.example"], ports)
        front.balancer = await stack.enter_async_context(running)
        tls = ssl.create_default_context(cafile=front.balancer.ca)
        client = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls))
        front.client = await stack.enter_async_context(client)
        yield front


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("films.example", 200),
        ("Films.Example.:8443", 200),
        ("news.example", 421),
        ("news.example, films.example", 421),
        ("films.example.news.example", 421),
    ],
)
async def test_the_host_must_match_the_sni_name(front, host, status):
    assert (await front.get("/a", host=host)).status == status


async def test_an_unknown_name_gets_no_certificate(front):
    with pytest.raises(aiohttp.ClientConnectorSSLError, match="UNRECOGNIZED_NAME"):
        await front.get("/a", host="other.example", name="other.example")


@pytest.mark.parametrize(("name", "scheme"), [("films.example", "https"), (None, "http")])
async def test_forwarding_headers_are_overwritten(front, name, scheme):
    names = "Forwarded X-Forwarded-For X-Forwarded-Proto X-Forwarded-Host X-Real-IP".split()
    forged = [(each, "forged") for each in names * 2]
    seen = await front.seen("/a%2Fb?c=d", name=name, headers=forged)
    assert seen["target"] == "/a%2Fb?c=d"
    assert "forged" not in str(seen)
    assert ["host", "films.example"] in seen["headers"]
    assert ["x-forwarded-proto", scheme] in seen["headers"]
    assert ["x-forwarded-for", "127.0.0.1"] in seen["headers"]


async def test_one_object_has_one_node_however_it_is_asked_for(front):
    for number, owner in enumerate(await front.owners(20)):
        path = f"/film-{number}"
        assert (await front.seen(f"{path}?token=1"))["node"] == owner
        assert (await front.seen(f"{path};token=2"))["node"] == owner
        assert (await front.seen(path, host="FILMS.example.:80", name=None))["node"] == owner


async def test_keys_spread_by_path_and_by_host(front):
    owners = await front.owners(300)
    assert all(70 <= Counter(owners)[node] <= 130 for node in range(3))
    assert await front.owners(20, host="news.example", name=None) != owners[:20]


async def test_an_unhealthy_node_gives_up_its_keys_and_no_others_move(front):
    before = await front.owners(60)
    front.unhealthy.add(1)
    async with asyncio.timeout(30):
        while "node2 is DOWN" not in front.balancer.log.read_text():
            await asyncio.sleep(0.05)
    after = await front.owners(60)
    assert {old for old, new in zip(before, after, strict=True) if old != new} == {1}
    assert 1 not in after
    assert "film" not in front.balancer.log.read_text()


async def test_clients_get_http2(front):
    port = front.balancer.https_port
    curl = await asyncio.create_subprocess_exec(
        *(require("curl"), "--silent", "--http2", "--noproxy", "*", "--cacert", front.balancer.ca),
        *("--resolve", f"films.example:{port}:127.0.0.1", "--write-out", "\n%{http_version}"),
        f"https://films.example:{port}/a?b",
        stdout=asyncio.subprocess.PIPE,
    )
    body, version = (await curl.communicate())[0].splitlines()
    assert (json.loads(body)["target"], version) == ("/a?b", b"2")
