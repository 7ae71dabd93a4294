"""Loading a cache with wrk, and checking what it answered."""

import asyncio
import itertools
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

from tools.benchmark.contenders import Contender
from tools.benchmark.processes import cpu_seconds, program
from tools.benchmark.rig import OBJECTS, Rig, body_of, host_of

CIPHER = "TLS_AES_256_GCM_SHA384"
_labels = (f"run{number}-" for number in itertools.count())


@dataclass(frozen=True)
class Load:
    size: int
    scheme: str = "https"
    misses: bool = False
    objects: int = OBJECTS
    providers: int = 4
    connections: int = 32
    # The first byte and the length of a range.
    part: tuple[int, int] | None = None

    @property
    def headers(self) -> dict[str, str]:
        return {"Range": f"bytes={self.part[0]}-{sum(self.part) - 1}"} if self.part else {}


@dataclass(frozen=True)
class Result:
    per_second: float
    per_cpu_second: float
    p99_ms: float


async def measure(
    rig: Rig, cache: Contender, load: Load, seconds: int | None = None, label: str | None = None
) -> Result:
    label = label or (next(_labels) if load.misses else "-")
    lines = "".join(f"{name}: {value}\r\n" for name, value in load.headers.items())
    fetched_before, cpu_before = await rig.origin_requests(), cpu_seconds(cache.pids)
    wrk = await asyncio.create_subprocess_exec(
        *(program("wrk"), "-t1", f"-c{load.connections}", f"-d{seconds or rig.seconds}s"),
        *("-s", Path(__file__).with_name("load.lua"), cache.urls[load.scheme], "--"),
        *map(str, (load.size, load.objects, load.providers, label, lines)),
        stdout=subprocess.PIPE,
    )
    printed = (await wrk.communicate())[0].decode()
    cpu = cpu_seconds(cache.pids) - cpu_before
    requests, microseconds, received, p99, errors = map(int, printed.partition("RESULT")[2].split())
    fetched = await rig.origin_requests() - fetched_before
    expected_bytes = requests * (load.part[1] if load.part else load.size)
    if errors or received < expected_bytes or (fetched < requests if load.misses else fetched):
        counts = f"{requests} requests, {errors} errors, {received} bytes, {fetched} fetches"
        raise RuntimeError(f"{cache.name} failed {load}: {counts}")
    return Result(requests / microseconds * 1e6, requests / cpu, p99 / 1000)


async def check_bodies(rig: Rig, cache: Contender, load: Load) -> None:
    """Fetch every object and compare it with the origin's. This also warms the cache."""
    rig.make_objects(load.size)
    first, length = load.part or (0, load.size)
    for number in range(min(load.objects, OBJECTS)):
        url = f"{cache.urls[load.scheme]}/{load.size}/{number}"
        headers = {"Host": host_of(number, load.providers), **load.headers}
        async with rig.client.get(url, headers=headers) as response:
            if await response.read() != body_of(load.size, number)[first : first + length]:
                raise RuntimeError(f"{cache.name} served a wrong body for {url}")


async def check_cipher(rig: Rig, cache: Contender) -> None:
    port = cache.port("https")
    _, writer = await asyncio.open_connection("127.0.0.1", port, ssl=rig.tls)
    cipher = writer.get_extra_info("cipher")[0]
    writer.close()
    if cipher != CIPHER:
        raise RuntimeError(f"{cache.name} chose {cipher}, not {CIPHER}")


async def alternate(rig: Rig, cases: list[tuple[Contender, Load]]) -> list[Result]:
    """Each case's medians. The cases take turns, so that drift in the machine hits all alike."""
    rounds = [[await measure(rig, *case) for case in cases] for _ in range(rig.rounds)]
    return [median(list(results)) for results in zip(*rounds, strict=True)]


def median(results: list[Result]) -> Result:
    columns = zip(*((r.per_second, r.per_cpu_second, r.p99_ms) for r in results), strict=True)
    return Result(*map(statistics.median, columns))
