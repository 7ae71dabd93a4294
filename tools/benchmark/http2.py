"""Hits from memory over HTTP/2, beside nginx's."""

import asyncio
import re
import statistics
import subprocess

from opencache.config.units import format_size
from tools.benchmark.contenders import Contender, Layout, nginx, opencache
from tools.benchmark.load import Load, check_bodies
from tools.benchmark.processes import cpu_seconds, program
from tools.benchmark.rig import OBJECTS, Rig, host_of
from tools.benchmark.throughput import ROOM_FOR_ALL, SIZES

CONNECTIONS = 32
STREAMS = (1, 10)


async def hits(rig: Rig) -> None:
    print("| Size | Streams on each | To nginx | Requests per CPU-second: OpenCache | nginx |")
    print("|---|--:|--:|--:|--:|")
    for size in SIZES:
        if not re.search(rig.only, format_size(size)):
            continue
        async with (
            opencache(rig, Layout(ROOM_FOR_ALL)) as ours,
            nginx(rig, Layout(ROOM_FOR_ALL)) as theirs,
        ):
            for cache in (ours, theirs):
                await check_bodies(rig, cache, Load(size))
            for streams in STREAMS:
                rounds = [
                    [await _measure(rig, cache, size, streams) for cache in (ours, theirs)]
                    for _ in range(rig.rounds)
                ]
                one, other = map(statistics.median, zip(*rounds, strict=True))
                ratio = statistics.median(a / b for a, b in rounds)
                row = f"{format_size(size)} | {streams} | {ratio:.2f} | {one:,.0f} | {other:,.0f}"
                print(f"| {row} |", flush=True)


async def _measure(rig: Rig, cache: Contender, size: int, streams: int) -> float:
    """Each connection goes through the first provider's objects in turn."""
    port = cache.port("https")
    urls = (f"https://{host_of(0)}/{size}/{number}\n" for number in range(0, OBJECTS, 4))
    (listed := rig.folder / "urls").write_text("".join(urls))
    fetched, before = await rig.origin_requests(), cpu_seconds(cache.pids)
    h2load = await asyncio.create_subprocess_exec(
        *(program("h2load"), f"-c{CONNECTIONS}", f"-m{streams}", f"-D{rig.seconds}"),
        *("-i", listed, f"--connect-to=127.0.0.1:{port}", "--tls13-ciphers=TLS_AES_256_GCM_SHA384"),
        stdout=subprocess.PIPE,
    )
    printed = (await h2load.communicate())[0].decode()
    cpu = cpu_seconds(cache.pids) - before
    done, received = (
        int(re.findall(each, printed)[0]) for each in (r"(\d+) succeeded", r"(\d+)\) data")
    )
    is_clean = "protocol: h2" in printed and " 0 failed" in printed and received >= done * size
    if not is_clean or await rig.origin_requests() != fetched:
        raise RuntimeError(f"{cache.name} failed: {printed}")
    return received / size / cpu
