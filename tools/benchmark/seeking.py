"""What a browser that seeks in a film costs the origin, through a cold node and with no cache."""

import asyncio
import statistics
import subprocess
from pathlib import Path

from tools.benchmark.contenders import node, write_settings
from tools.benchmark.processes import program
from tools.benchmark.rig import MIB, Rig
from tools.browser import running_browser, watch

FILM_SECONDS = 300
SEEKS = (200, 60, 260, 130)
SECONDS_AT_EACH = 2


async def seeking(rig: Rig) -> None:
    film = _make_film(rig.folder / "objects" / "film.mp4")
    origin = {"p0": {"hosts": "127.0.0.1", **rig.secure_origin}}
    direct, cached = [], []
    for _ in range(rig.rounds):
        direct.append(await _cost_of_watching(rig, rig.secure_origin["origin"]))
        async with node(write_settings(rig, 1000 * MIB, 1, origin)) as cache:
            cached.append(await _cost_of_watching(rig, cache.urls["https"]))
    alone, through = statistics.median(direct), statistics.median(cached)
    print(
        f"Of {film.stat().st_size / 1e6:.0f} MB, the origin sent {through / 1e6:.0f} through the "
        f"node and {alone / 1e6:.0f} with no cache: {through / alone:.2f} times as much"
    )


def _make_film(path: Path) -> Path:
    path.parent.mkdir(exist_ok=True)
    source = f"testsrc2=duration={FILM_SECONDS}:size=320x180:rate=25,noise=alls=60:allf=t"
    options = "-preset ultrafast -g 25 -b:v 8M -pix_fmt yuv420p -movflags faststart".split()
    command = [program("ffmpeg"), "-loglevel", "error", "-f", "lavfi", "-i", source, *options]
    subprocess.run([*command, path], check=True)
    return path


async def _cost_of_watching(rig: Rig, base: str) -> int:
    def play() -> None:
        with running_browser(program("chromium"), program("chromedriver")) as browser:
            watch(browser, f"{base}/film.mp4", SEEKS, SECONDS_AT_EACH)

    (log := rig.folder / "film.log").write_text("")
    await asyncio.to_thread(play)
    await asyncio.sleep(2)  # nginx logs a response when it ends
    return sum(map(int, log.read_text().split()))
