"""How long admin replies hold up a node with many providers: python -m tools.bench_admin"""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import click
import uvloop
import yaml

from opencache.lab.processes import running_node, running_origin

ROUTES = ("/healthz", "/metrics", "/api/status", "/api/history")
PROBE_PAUSE = 0.001


async def _timed(client: aiohttp.ClientSession, url: str) -> float:
    start = time.perf_counter()
    async with client.get(url, raise_for_status=True) as response:
        async for _ in response.content.iter_any():
            pass
    return 1000 * (time.perf_counter() - start)


async def _repeat(url: str, seconds: float, pause: float, host: str) -> list[float]:
    times: list[float] = []
    end = time.monotonic() + seconds
    async with aiohttp.ClientSession(headers={"Host": host}) as client:
        await _timed(client, url)
        while not times or time.monotonic() < end:
            times.append(await _timed(client, url))
            await asyncio.sleep(pause)
    return times


async def _measure(folder: Path, providers: int, seconds: float) -> None:
    async with running_origin() as origin:
        settings = {
            "listen": {"http": "127.0.0.1:0", "admin": "127.0.0.1:0"},
            "providers": [
                {"name": f"p{number}", "hosts": f"p{number}.example", "origin": origin.url("http")}
                for number in range(providers)
            ],
        }
        (folder / "node.yaml").write_text(yaml.safe_dump(settings))
        async with running_node(folder / "node.yaml") as node:
            for route in ROUTES:
                replies, hits = await asyncio.gather(
                    _repeat(node.url("admin") + route, seconds, 0.1, "localhost"),
                    _repeat(node.url("http") + "/object", seconds, PROBE_PAUSE, "p0.example"),
                )
                click.echo(
                    f"{route:13} median reply {statistics.median(replies):6.1f} ms, "
                    f"slowest of {len(hits):,} hits meanwhile {max(hits):5.1f} ms"
                )


@click.command(context_settings={"show_default": True})
@click.option("--providers", type=click.IntRange(1), default=1000)
@click.option("--seconds", type=click.IntRange(1), default=10, help="For each route.")
def main(providers: int, seconds: int) -> None:
    """Ask for each admin route again and again, and time hits meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        uvloop.run(_measure(Path(folder), providers, seconds))


if __name__ == "__main__":
    main()
