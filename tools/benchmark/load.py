"""Loading a cache with wrk, and checking what it answered."""

import asyncio
import itertools
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.benchmark.contenders import Contender
from tools.benchmark.processes import TICK, cpu_seconds, family_of, program
from tools.benchmark.rig import OBJECTS, Rig, body_of, host_of

CIPHER = "TLS_AES_256_GCM_SHA384"
_labels = (f"run{number}-" for number in itertools.count())


@dataclass(frozen=True)
class Load:
    size: int
    scheme: str = "https"
    # One request in so many is for a new URL. With 0, none is.
    miss_every: int = 0
    objects: int = OBJECTS
    providers: int = 4
    connections: int = 32
    # The first byte and the length of a range.
    part: tuple[int, int] | None = None
    is_checked: bool = True

    @property
    def headers(self) -> dict[str, str]:
        return {"Range": f"bytes={self.part[0]}-{sum(self.part) - 1}"} if self.part else {}


@dataclass(frozen=True)
class Result:
    per_second: float
    per_cpu_second: float


async def measure(
    rig: Rig, cache: Contender, load: Load, seconds: int | None = None, label: str | None = None
) -> Result:
    """The figures leave out the start of the run, which has the handshakes."""
    lines = "".join(f"{name}: {value}\r\n" for name, value in load.headers.items())
    fetched_before = await rig.origin_requests()
    wrk = await asyncio.create_subprocess_exec(
        *(program("wrk"), "-t1", f"-c{load.connections}", f"-d{seconds or rig.seconds}s"),
        *("-s", Path(__file__).with_name("load.lua"), cache.urls[load.scheme], "--"),
        *map(str, (load.size, load.objects, load.providers, label or next(_labels))),
        *map(str, (load.miss_every, lines, list(family_of(cache.pids)))),
        stdout=subprocess.PIPE,
    )
    printed = (await wrk.communicate())[0].decode()
    cpu = cpu_seconds(cache.pids)
    asked_early, warm_at, early_ticks = map(int, printed.partition("WARM")[2].split()[:3])
    requests, microseconds, received, errors = map(int, printed.partition("RESULT")[2].split())
    fetched = await rig.origin_requests() - fetched_before
    expected_bytes = requests * (load.part[1] if load.part else load.size)
    # Beyond the planned misses: requests that the end of the run cut off, and a few evictions.
    planned = requests // load.miss_every if load.miss_every else 0
    most = planned and planned * 1.1 + load.connections
    least = planned - load.connections
    if load.is_checked and (errors or received < expected_bytes or not least <= fetched <= most):
        counts = f"{requests} requests, {errors} errors, {received} bytes, {fetched} fetches"
        raise RuntimeError(f"{cache.name} failed {load}: {counts}")
    steady = requests - (asked_early - load.connections)
    return Result(steady / (microseconds - warm_at) * 1e6, steady / (cpu - early_ticks * TICK))


async def purge(rig: Rig, cache: Contender, token: str, targets: dict[str, Any]) -> bool:
    """Whether it was done by the time of its answer."""
    headers = {
        "Authorization": f"Bearer {token}",
        "Content-Type": "application/cdni; ptype=ci-trigger-command",
    }
    command = {"trigger": {"type": "purge", **targets}, "cdn-path": ["AS1:1"]}
    url = cache.urls["control"] + "/OC/CMI/triggers"
    async with rig.client.post(url, json=command, headers=headers) as made:
        return (await made.json(content_type=None))["status"] in ("complete", "processed")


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
    columns = zip(*((r.per_second, r.per_cpu_second) for r in results), strict=True)
    return Result(*map(statistics.median, columns))
