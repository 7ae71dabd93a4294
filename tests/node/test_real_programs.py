"""nginx as the origin, and ffmpeg, curl, h2load, Chromium, zsync and zckdl as the clients."""

import asyncio
import os
from collections import namedtuple

import pytest

from tests.support.node import AUTHORITY, certificate_for
from tests.support.origin import content
from tests.support.programs import ffmpeg, nginx_serving, require, run
from tools.browser import running_browser, watch

Site = namedtuple("Site", "direct cached plain")


@pytest.fixture
async def site(start, tmp_path, clock):
    """The base URLs of nginx, and of a node in front of it."""
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    clock.now = (tmp_path / "ca.pem").stat().st_mtime
    async with nginx_serving(
        tmp_path, more="expires 1h; access_log access.log brief; access_log via.log via;"
    ) as (direct, _):
        tls = certificate_for(tmp_path, "127.0.0.1")
        node = await start(
            provider={"hosts": "127.0.0.1", "origin": direct, "tls": tls},
            storage={"slice_size": "16KiB"},
        )
        yield Site(direct, *(f"{kind}://{node.addresses[kind][0]}" for kind in ("https", "http")))


async def film(*output):
    source = "testsrc2=duration=8:size=320x180:rate=10"
    await ffmpeg("-f", "lavfi", "-i", source, "-preset", "ultrafast", "-g", 10, *output)


async def frames(url, *before_input):
    printed = await ffmpeg(*before_input, "-i", url, "-f", "framemd5", "-")
    return [line for line in printed.splitlines() if not line.startswith("#")]


async def test_ffmpeg_plays_hls_and_a_second_play_fetches_nothing(site, tmp_path):
    direct, cached, _ = site
    await film("-hls_time", 1, "-hls_list_size", 0, tmp_path / "film.m3u8")
    plays = [await frames(f"{cached}/film.m3u8") for _ in range(2)]
    fetched = (tmp_path / "access.log").read_text().split()
    assert plays[0] == plays[1] == await frames(f"{direct}/film.m3u8")
    assert len(plays[0]) == 80
    assert len(fetched) == len(set(fetched)) == 9


async def test_ffmpeg_seeks_in_an_mp4(site, tmp_path):
    direct, cached, _ = site
    await film(tmp_path / "film.mp4")
    for second, count in ((6, 20), (2, 60), (6, 20)):
        seen = await frames(f"{cached}/film.mp4", "-ss", second)
        assert seen == await frames(f"{direct}/film.mp4", "-ss", second)
        assert len(seen) == count


@pytest.mark.parametrize("version", ["1.1", "2"])
async def test_curl_gets_a_miss_and_then_a_hit(site, tmp_path, version):
    (tmp_path / "page").write_text("text")
    curl = (
        "curl",
        "-sSi",
        f"--http{version}",
        "--cacert",
        tmp_path / "ca.pem",
        f"{site.cached}/page",
    )
    assert "OpenCache; fwd=uri-miss; stored" in await run(*curl)
    hit = await run(*curl)
    assert (hit.split()[:2], "OpenCache; hit" in hit) == ([f"HTTP/{version}", "200"], True)


async def test_h2load_gets_every_byte_on_many_streams(site, tmp_path):
    (tmp_path / "large").write_bytes(content(300_000))
    printed = await run("h2load", "-n400", "-c4", "-m50", "-w16", f"{site.cached}/large")
    assert "protocol: h2" in printed and "400 2xx" in printed and "(120000000) data" in printed
    assert (tmp_path / "access.log").read_text().split() == ["/large"]


async def test_chromium_plays_and_seeks_over_http_2(site, tmp_path):
    await film("-pix_fmt", "yuv420p", tmp_path / "film.mp4")

    def play():
        with running_browser(require("chromium"), require("chromedriver")) as browser:
            watch(browser, f"{site.cached}/film.mp4", [6, 2], 0.3)

    await asyncio.to_thread(play)
    assert set((tmp_path / "via.log").read_text().splitlines()) == {"2 opencache"}


@pytest.mark.parametrize("warm", [False, True])
async def test_zsync_mends_a_file_by_many_ranges(site, tmp_path, warm):
    new = content(600_000)
    old = b"".join(new[at : at + 8192] + bytes(2048) for at in range(0, len(new), 10_240))
    (tmp_path / "image").write_bytes(new)
    (tmp_path / "old").write_bytes(old)
    control, image = tmp_path / "image.zsync", f"{site.plain}/image"
    await run("zsyncmake", "-u", image, "-o", control, tmp_path / "image")
    if warm:
        await run("curl", "-sSo", os.devnull, image)
    await run("zsync", "-q", "-i", tmp_path / "old", "-o", tmp_path / "mended", control)
    assert (tmp_path / "mended").read_bytes() == new


async def test_zckdl_mends_a_file_by_hundreds_of_ranges(site, tmp_path):
    for name, changed in (("old", 0), ("new", 1)):
        chunks = (content(300, seed=n + 1000 * (n % 2) * changed).hex() for n in range(600))
        (tmp_path / name).write_text("".join(f"<chunk>{chunk}" for chunk in chunks))
        await run("zck", "-m", "-s", "<chunk>", "-o", tmp_path / f"{name}.zck", tmp_path / name)
    (folder := tmp_path / "download").mkdir()
    await run("zckdl", "-q", "-s", tmp_path / "old.zck", f"{site.plain}/new.zck", folder=folder)
    assert (folder / "new.zck").read_bytes() == (tmp_path / "new.zck").read_bytes()


async def test_curl_follows_nginxs_redirect_of_a_folder_on_the_nodes_port(site, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "index.html").write_text("index")
    curl = ("curl", "-sSL", "-w", " %{url_effective}", "--cacert", tmp_path / "ca.pem")
    assert await run(*curl, f"{site.cached}/folder") == f"index {site.cached}/folder/"
