"""config/recipes, with only their addresses changed."""

import asyncio
from collections import Counter
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from opencache.cli import main
from tests.support.client import Cut
from tests.support.clock import until
from tests.support.origin import File, ScriptedOrigin, content
from tests.support.process import serving
from tests.support.programs import ffmpeg, nginx_serving

RECIPES = Path(__file__).parents[2] / "config" / "recipes"


def recipe(name, **changed):
    [provider] = yaml.safe_load((RECIPES / f"{name}.yaml").read_text())["providers"]
    return provider | {"name": "films"} | changed


@pytest.mark.parametrize("path", sorted(RECIPES.iterdir()), ids=lambda path: path.stem)
def test_each_is_good_as_it_stands(path):
    result = CliRunner().invoke(main, ["check", "--config", str(path)])
    assert (result.exit_code, result.stderr) == (0, "")


async def test_s3(start, origin):
    def bucket(asked):
        assert asked.headers["host"] == "assets.s3.eu-west-1.amazonaws.com"
        cors = {"Access-Control-Allow-Origin": "*", "Vary": "Origin"}
        File(asked.target.encode(), headers=cors if "origin" in asked.headers else {})(asked)

    origin.answer = bucket
    node = await start(provider=recipe("s3", origin=origin.url, hosts="films.example"))
    assert (await node.get("/font?acl")).body == b"/font"
    assert (await node.get("/font")).outcome == "hit"
    assert "access-control-allow-origin" in (await node.get("/font", {"Origin": "a"})).headers


async def test_a_game_cdn(start, origin):
    storage = await ScriptedOrigin().start(host="127.0.0.2")
    storage.answer = chunk = File(content(300_000), headers={"Cache-Control": "max-age=0"})
    origin.answer = lambda asked: asked.respond(b"", {"Location": storage.url + "/blob"}, 302)
    node = await start(provider=recipe("game-cdn", origin=origin.url, follow_redirects="127.0.0.2"))
    first = await node.get("/depot/1?token=a&expires=1", host="cdn1.games.example")
    second = await node.get(
        "/depot/1?token=b&expires=2", {"Cache-Control": "no-cache"}, host="x.edge.games.example"
    )
    assert (first.body, second.body, second.outcome) == (chunk.body, chunk.body, "hit")
    account = await node.get("/account/me", host="cdn2.games.example")
    assert account.outcome == "fwd=bypass; detail=rule"
    await storage.stop()


async def test_eight_viewers_of_live_hls_cause_one_fetch_of_each_segment(tmp_path, origin):
    source = "-re -f lavfi -i testsrc2=duration=7:size=160x90:rate=10 -preset ultrafast -g 10"
    packaging = "-hls_time 1 -hls_list_size 0 -hls_flags temp_file"
    async with nginx_serving(tmp_path) as (url, _):
        provider = recipe("live-hls", origin=url, hosts="127.0.0.1")
        async with serving(tmp_path, origin, provider=provider) as (child, _):
            playlist = tmp_path / "live.m3u8"
            live = asyncio.create_task(ffmpeg(*source.split(), *packaging.split(), playlist))
            await until(playlist.exists)
            watch = "-live_start_index", 0, "-i", f"{child.url('http')}/live.m3u8"
            plays = [ffmpeg(*watch, "-c", "copy", "-f", "framemd5", "-") for _ in range(8)]
            *seen, _ = await asyncio.gather(*plays, live)
    fetched = Counter((tmp_path / "access.log").read_text().split())
    assert fetched.pop("/live.m3u8") > 1
    assert fetched == {f"/live{number}.ts": 1 for number in range(7)}
    assert len(set(seen)) == 1 and seen[0].count("\n0, ") == 70


@pytest.mark.parametrize("stop", ["terminate", "kill"])
async def test_stopping_the_first_of_two_origins_under_load_fails_no_new_request(
    start, tmp_path, stop
):
    (tmp_path / "segment.ts").write_bytes(segment := content(20_000))
    answered = []

    async def view(viewer):
        client = await node.connect()
        while len(answered) < 1000:
            is_new = process.returncode is not None
            try:
                answer = await client.ask(f"/segment.ts?{viewer}-{len(answered)}").response()
                assert answer.body == segment
                answered.append(is_new)
            except Cut:
                assert not is_new  # its body was on its way
                client = await node.connect()

    async with (
        nginx_serving(tmp_path, "a") as (first, process),
        nginx_serving(tmp_path, "b") as (second, _),
    ):
        node = await start(
            provider=recipe("live-hls", origin=[first, second], hosts="films.example")
        )
        viewers = asyncio.gather(*map(view, range(16)))
        await until(lambda: len(answered) >= 200)
        getattr(process, stop)()
        await until(lambda: process.poll() is not None)
        await viewers
    assert sum(answered) > 100
    assert all(len((tmp_path / f"{name}.log").read_text().split()) > 100 for name in "ab")
