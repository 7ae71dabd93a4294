import asyncio
import json
import socket

import pytest
from aiohttp import web

from opencache.config.addresses import Address
from opencache.errors import UserError
from opencache.lab.load import generator as loadgen
from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.load.tally import Tally, is_hit
from opencache.lab.load.target import Target
from opencache.lab.stage.bodies import Body
from opencache.lab.stage.certificates import write_certificate
from opencache.lab.stage.processes import running_origin
from opencache.lab.stage.stub import Stub, server_context, serving
from tests.support.lab import opencache, traffic_of, write_workload
from tests.support.node import certificate_for

ANY_PORT = Address("127.0.0.1", 0)
BRIEF = {"rate": 1000, "duration": "0.1s"}
REQUESTS = sum(len(batch.times) for batch in traffic_of(**BRIEF).batches(1))


class HitsForFilms(Stub):
    async def answer(self, request):
        response = await super().answer(request)
        films = request.host == "films.example"
        response.headers["Cache-Status"] = "edge; hit" if films else "edge; fwd=miss"
        return response


class Altering(Stub):
    def __init__(self, alter):
        super().__init__()
        self.alter = alter

    async def answer(self, request):
        return web.Response(body=self.alter((await super().answer(request)).body))


async def summary_from(stub, **options):
    async with serving(stub, ANY_PORT) as address:
        generator = LoadGenerator(
            MadeUp(traffic_of(**BRIEF)), Target(f"http://{address}"), **options
        )
        await generator.run()
    return generator.summary()


@pytest.mark.parametrize("flat_out", [False, True])
async def test_every_request_is_sent_and_counted_for_its_provider(flat_out):
    summary = await summary_from(HitsForFilms(), flat_out=flat_out)
    films, news = summary["providers"]
    assert (films["hit_ratio"], news["hit_ratio"]) == (1, 0)
    assert films["hits"] + news["misses"] == summary["requests"] == REQUESTS


@pytest.mark.parametrize(
    "alter", [lambda body: body[:-1], lambda body: body + b"x", lambda body: body[:-1] + b"!"]
)
async def test_wrong_bodies_are_caught(alter):
    assert (await summary_from(Altering(alter), flat_out=True))["wrong_bodies"] == REQUESTS


async def test_failures_are_counted_by_cause():
    summary = await summary_from(Stub(failure_rate=1), flat_out=True)
    assert summary["error_causes"] == {"status 503": REQUESTS}


async def test_latency_counts_from_the_schedule_and_a_rate_not_held_is_said(monkeypatch):
    class EachTakesASecond(Stub):
        now = 0.0

        @classmethod
        def monotonic(cls):
            return cls.now

        async def answer(self, request):
            EachTakesASecond.now += 1
            return await super().answer(request)

    monkeypatch.setattr(loadgen, "time", EachTakesASecond)
    summary = await summary_from(EachTakesASecond(), connections=1, timeout=20)

    assert summary["rate_held"] is False
    assert (summary["requests"], summary["unsent"]) == (21, REQUESTS - 21)
    assert summary["latency_ms"]["max"] == pytest.approx(21_000, rel=0.02)


async def test_certificates_are_checked_for_every_provider(tmp_path):
    certificate, key = write_certificate(["films.example"], tmp_path / "films")
    async with serving(Stub(), ANY_PORT, server_context(certificate, key)) as address:
        generator = LoadGenerator(
            MadeUp(traffic_of(**BRIEF)), Target(f"https://{address}", [certificate])
        )
        with pytest.raises(UserError, match=r"certificate for news\.example is not trusted"):
            await generator.run()


def test_the_commands_work_together_over_https(tmp_path):
    opencache("certificate", "films.example", "news.example", "--out", tmp_path / "both")
    certificate, key = str(tmp_path / "both.pem"), str(tmp_path / "both.key")
    stub = running_origin("--certificate", certificate, "--key", key)
    # The command runs a loop of its own, so this one stands still meanwhile.
    with asyncio.Runner() as runner:
        url = runner.run(stub.__aenter__()).url("https")
        try:
            arguments = "loadgen", write_workload(tmp_path, **BRIEF), "--target", url
            as_json = opencache(*arguments, "--ca", certificate, "--json")
            as_table = opencache(*arguments, "--insecure", "--flat-out")
        finally:
            runner.run(stub.__aexit__(None, None, None))

    assert (as_json.exit_code, json.loads(as_json.stdout)["misses"]) == (0, REQUESTS)
    assert "films" in as_table.stdout and "0 errors, 0 wrong bodies" in as_table.stdout


async def test_a_target_that_is_still_starting_is_waited_for(monkeypatch):
    with socket.socket() as late:
        late.bind(("127.0.0.1", 0))

        async def start_listening(seconds):
            late.listen()

        monkeypatch.setattr(asyncio, "sleep", start_listening)
        await Target(f"http://127.0.0.1:{late.getsockname()[1]}").check(["films.example"])
        assert late.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)


def test_a_target_that_is_down_or_no_url_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("opencache.lab.load.target.START_SECONDS", 0.1)
    workload = write_workload(tmp_path)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        down = opencache("loadgen", workload, "--target", f"http://{address}")
        no_url = opencache("loadgen", workload, "--target", address)
    assert down.exit_code == 2 and "Connection refused" in down.stderr
    assert no_url.exit_code == 2 and "is not a URL" in no_url.stderr


@pytest.mark.parametrize(
    ("cache_status", "expected"),
    [
        ("edge; hit", True),
        ("edge; fwd=uri-miss; collapsed", True),
        ("edge; fwd=uri-miss; collapsed=?0", False),
        ("parent; hit, edge; fwd=stale", False),
        ("", False),
        ("; hit", False),
    ],
)
def test_a_hit_is_what_the_nearest_cache_says(cache_status, expected):
    assert is_hit(cache_status.encode()) is expected


def test_percentiles_are_right_to_one_percent():
    tally = Tally()
    for milliseconds in range(1, 1001):
        tally.add_latency(milliseconds / 1000)
    expected = {"p50": 500, "p90": 900, "p99": 990, "max": 1000}
    assert tally.summary(1)["latency_ms"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("streams", [100, 3])
async def test_it_drives_a_node_over_http_2(start, origin, tmp_path, streams):
    def as_the_stub(asked):
        path, _, size = asked.target.partition("?size=")
        asked.respond(Body(path, int(size)).read(0, int(size)))

    origin.answer, names = as_the_stub, traffic_of().workload.names
    tls = certificate_for(tmp_path, *(f"{name}.example" for name in names))
    settings = {"providers": {name: {"tls": tls} for name in names}, "limits": {"streams": streams}}
    node = await start(**settings)
    target = Target(f"https://{node.addresses['https'][0]}", insecure=True, http2=True)
    await (generator := LoadGenerator(MadeUp(traffic_of(**BRIEF)), target, flat_out=True)).run()
    total = Tally.sum(generator.tallies)
    assert (total.hits + total.misses, total.errors, total.wrong_bodies) == (REQUESTS, {}, 0)
    assert {asked.headers["via"] for asked in origin.requests} == {"2 opencache"}

    await node.reload(**settings, http2=False)
    with pytest.raises(UserError, match="does not offer HTTP/2"):
        await LoadGenerator(MadeUp(traffic_of(**BRIEF)), target).run()
    with pytest.raises(UserError, match="--http2 needs an https target"):
        Target("http://127.0.0.1:1", http2=True)
