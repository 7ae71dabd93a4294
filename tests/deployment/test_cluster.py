"""Real nodes behind the shipped HAProxy file."""

import asyncio
import ssl

import aiohttp
import pytest
from click.testing import CliRunner

from opencache.cli import main
from opencache.config.addresses import Address
from opencache.lab.load.tally import is_hit
from tests.support.node import Caller
from tests.support.programs import require
from tools.cluster import running_cluster, token_file, zipf_load
from tools.haproxy import running_haproxy


async def hits(base, paths):
    async with aiohttp.ClientSession(base, headers={"Host": "films.example"}) as client:
        responses = [await client.get(path, raise_for_status=True) for path in paths]
    return [is_hit(response.headers["Cache-Status"].encode()) for response in responses]


async def run(command, nodes, folder, *arguments):
    line = [command, "--token-file", str(token_file(folder, "films")), *arguments]
    line += [f"--node={node.url('control')}" for node in nodes]
    return await asyncio.to_thread(CliRunner().invoke, main, line)


async def test_a_node_stops_unnoticed_and_a_purge_reaches_the_rest(tmp_path):
    async with running_cluster(require("haproxy"), tmp_path, nodes=3, slots=2000) as cluster:
        *up, stopped = cluster.nodes
        load = zipf_load(cluster.balancer, 2000, seed=1)
        sending = asyncio.create_task(load.run())
        while load.fraction_done < 0.4 and not sending.done():
            await asyncio.sleep(0.005)
        async with aiohttp.ClientSession() as client:
            for node in cluster.nodes:
                status = await (await client.get(f"{node.url('admin')}/api/status")).json()
                assert sum(provider["hits"] for provider in status["providers"]) > 0
        assert not sending.done()
        stopped.process.terminate()
        await sending
        summary = load.summary()
        assert (summary["error_causes"], summary["wrong_bodies"]) == ({}, 0)
        assert summary["requests"] > 1800
        assert await stopped.process.wait() == 0

        paths = ["/by-url", "/by-pattern/1", "/kept"]
        urls = [f"http://films.example{path}" for path in paths]
        assert (await run("preposition", up, tmp_path, *urls)).exit_code == 0
        for node in up:
            assert await hits(node.url("http"), paths) == [True, True, True]

        pattern = "--pattern=https://films.example/by-pattern/*"
        purge = await run("purge", cluster.nodes, tmp_path, urls[0], pattern)
        assert purge.exit_code == 1
        assert f"Not done on 1 of 3: {stopped.url('control')}." in purge.stderr
        for node in up:
            assert await hits(node.url("http"), paths) == [False, False, True]
        assert "films" not in cluster.balancer.log.read_text()


@pytest.mark.parametrize(
    "field",
    [
        *[(name, "/other") for name in ("X-Original-URL", "X-Rewrite-URL", "X_Original_URL")],
        *[(name, "other") for name in ("X-Host", "X_Forwarded_Host", "X_Real_IP", "X-Forwarded")],
        ("Connection", "x-forwarded-proto, x-forwarded-for"),
    ],
    ids=lambda field: field[0],
)
async def test_behind_haproxy_a_client_has_no_more_say_than_at_a_lone_node(
    start, origin, tmp_path, field
):
    origin.always(headers={})
    node = await start(trusted_proxies=["127.0.0.1"])
    ports = [(node.addresses["http"][0].port, node.addresses["admin"][0].port)]
    async with running_haproxy(require("haproxy"), tmp_path, ["films.example"], ports) as balancer:
        front = Caller({"https": [Address("127.0.0.1", balancer.https_port)]})
        tls = ssl.create_default_context(cafile=balancer.ca)
        client = await front.connect("https", sni="films.example", tls=tls)
        await client.ask().response()
        await client.ask(headers=[field]).response()
        client.close()
    plain, meddled = origin.requests
    assert meddled.headers == plain.headers
