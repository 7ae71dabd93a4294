import asyncio
import json
import socket

import pytest
from aiohttp import web
from click.testing import CliRunner

from opencache.admin.status import (
    CertificateStatus,
    OperatorStatus,
    OriginHealth,
    ReloadStatus,
    SealedStatus,
)
from opencache.cli import main
from opencache.origin.stats import OriginStats
from tests.admin.served import NOW, listening, provider, serving_admin


@pytest.fixture
async def served():
    async with serving_admin() as served:
        yield served


async def status(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, main, ["status", *map(str, arguments)])


async def test_it_shows_each_providers_figures(served):
    traffic = {"hits": 30, "misses": 10, "hit_bytes": 2_500_000, "slot_worth_bytes": 2048}
    served.change(providers=[provider("films", slots=80, used_bytes=40 * 1024, **traffic)])
    await served.clock.step(10)
    result = await status("--node", served.url.removeprefix("http://"))
    assert [" ".join(line.split()) for line in result.stdout.splitlines() if "films" in line] == [
        "films 40 KiB 30 10 75.0% 2.4 MiB 0",
        "films 80 +30 50.0% 4.0 75.0% 2.00 0 2 KiB/h",
    ]


async def test_it_shows_what_needs_attention_and_text_stays_text(served):
    served.change(
        providers=[provider("[red]:smile:\x1b[2J")],
        reload=ReloadStatus(error="line 3: bad", needs_restart=("listen",)),
        certificates=[CertificateStatus("control", None, NOW - 1)],
    )
    output = (await status("--node", served.url)).stdout
    assert "[red]:smile:\\x1b[2J" in output
    assert "refused: line 3: bad" in output
    assert "Restart the node to apply: listen" in output
    assert "certificate for control has expired" in output


async def test_what_was_fetched_beyond_the_misses_is_not_saved(served):
    traffic = {"hit_bytes": 5 * 1024, "miss_bytes": 1024, "origin": OriginStats(body_bytes=4096)}
    served.change(providers=[provider("films", **traffic)])
    assert "held, 2 KiB saved" in (await status("--node", served.url)).stdout


async def test_it_marks_a_sealed_provider(served):
    served.change(
        providers=[provider("films", sealed=SealedStatus(41.2, True, 0), refusals=7)],
        operator=OperatorStatus(None, "not reached"),
    )
    output = (await status("--node", served.url)).stdout
    assert "films (sealed, reported 41 s ago)" in output
    assert "films has failed to take 7 clients" in output
    assert "The lease of films has lapsed" in output
    assert "gives no share: not reached" in output


async def test_two_nodes_are_refused(served):
    result = await status("--node", served.url, "--node", "127.0.0.1:1")
    assert (result.exit_code, "--node is given twice" in result.stderr) == (2, True)


async def test_the_token_comes_from_a_file(served, tmp_path):
    served.admin.token = "sesame"
    refused = await status("--node", served.url)
    assert refused.exit_code == 1
    assert "--token-file" in refused.stderr
    (tmp_path / "token").write_text("sesame\r\n", encoding="utf-16")
    result = await status("--node", served.url, "--token-file", tmp_path / "token", "--json")
    assert json.loads(result.stdout)["slots"] == 100


async def test_a_node_that_is_down_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        node = f"http://127.0.0.1:{closed.getsockname()[1]}"
        result = await status("--node", node)
    assert (result.exit_code, result.stderr) == (1, f"{node}: not reached: Connection refused\n")


@pytest.mark.parametrize("body", ["<html>", "[]", '{"slots": 1}'])
async def test_another_service_is_told_apart(body):
    async def answer(request):
        return web.Response(text=body)

    app = web.Application()
    app.router.add_get("/api/status", answer)
    async with listening(app) as url:
        result = await status("--node", url)
    assert result.exit_code == 1
    assert "did not answer with" in result.stderr


@pytest.mark.parametrize("node", ["", "ftp://127.0.0.1", "127.0.0.1:x", "127.0.0.1:1/path", "a..b"])
async def test_a_bad_address_is_refused(node):
    result = await status("--node", node)
    assert result.exit_code == 2
    assert "is not an address" in result.stderr


async def test_it_names_an_origin_that_is_down(served):
    origins = [OriginHealth(False, 3), OriginHealth(True, 0)]
    served.change(providers=[provider("films", origins=origins)])
    assert "! Origin 1 of 2 of films is down." in (await status("--node", served.url)).stdout
