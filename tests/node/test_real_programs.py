"""nginx as the origin, and ffmpeg, curl, zsync and zckdl as the clients."""

import asyncio
import os
import socket
import subprocess
from collections import namedtuple

import pytest

from tests.support.clock import until
from tests.support.node import AUTHORITY, certificate_for
from tests.support.origin import content
from tests.support.programs import require

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {{}}
http {{
    log_format brief $request_uri; access_log access.log brief;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t;
    uwsgi_temp_path t; scgi_temp_path t;
    server {{ listen 127.0.0.1:{port}; root .; expires 1h; }}
}}
"""


Site = namedtuple("Site", "direct cached plain")


async def run(program, *arguments, folder=None):
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    process = await asyncio.create_subprocess_exec(
        require(program), *map(str, arguments), stdout=subprocess.PIPE, env=direct, cwd=folder
    )
    printed, _ = await process.communicate()
    assert process.returncode == 0
    return printed.decode()


def ffmpeg(*arguments):
    return run("ffmpeg", "-nostdin", "-loglevel", "error", *arguments)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
async def site(start, tmp_path, clock):
    """The base URLs of nginx, and of a node in front of it."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "nginx.conf").write_text(NGINX.format(port=port))
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    command = [require("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "error.log"]
    with subprocess.Popen(command) as nginx:
        try:
            await until(lambda: is_listening(port))
            clock.now = (tmp_path / "nginx.conf").stat().st_mtime
            direct, tls = f"http://127.0.0.1:{port}", certificate_for(tmp_path, "127.0.0.1")
            node = await start(
                provider={"hosts": "127.0.0.1", "origin": direct, "tls": tls},
                storage={"slice_size": "16KiB"},
            )
            yield Site(
                direct, *(f"{kind}://{node.addresses[kind][0]}" for kind in ("https", "http"))
            )
        finally:
            nginx.terminate()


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


async def test_curl_gets_a_miss_and_then_a_hit(site, tmp_path):
    (tmp_path / "page").write_text("text")
    curl = ("curl", "-sSi", "--cacert", tmp_path / "ca.pem", f"{site.cached}/page")
    assert "Cache-Status: OpenCache; fwd=uri-miss; stored" in await run(*curl)
    assert "Cache-Status: OpenCache; hit" in await run(*curl)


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
