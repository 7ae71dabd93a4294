"""`opencache estimate` on a week's log of ten million lines: its time, memory and error."""

import json
import os
import subprocess
import sys
import time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from opencache.lab.workloads.catalogues import Zipf
from tools.benchmark.rig import Rig

LINES, SECONDS, BATCH = 10_000_000, 7 * 86400, 100_000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0"
# Host, its part of the requests, its catalogue, and the median size of an object.
SITES = [
    ("films.example", 0.6, Zipf(3_000_000, 0.9), 700_000),
    ("news.example", 0.3, Zipf(500_000, 1.0), 40_000),
    ("archive.example", 0.1, Zipf(100_000_000, 0.5), 300_000),
]
UNSAMPLED = (
    "from opencache.cli import estimate, main; "
    "estimate.MAX_PLAYED = estimate.MAX_SAMPLE = 10**9; main()"
)


async def ten_million_lines(rig: Rig) -> None:
    """Unless `--only` is given, it then plays every line, which takes gigabytes of memory."""
    _write(log := rig.folder / "access.log")
    sampled = _run(["-m", "opencache"], log)
    print(f"One in {1 / sampled['sample']:.0f} was played.")
    if rig.only:
        return
    exact = _run(["-c", UNSAMPLED], log)
    print("| Capacity | Bytes missed | Sampled | Stated error | 95th Mbit/s saved | Sampled |")
    for whole, part in zip(exact["capacities"], sampled["capacities"], strict=True):
        one, other = whole["policies"]["sdcp"], part["policies"]["sdcp"]
        print(
            f"| {whole['bytes']:.0e} | {one['byte_miss_ratio']:.4f} "
            f"| {other['byte_miss_ratio']:.4f} | {part['byte_miss_ratio_margin']:.4f} "
            f"| {one['p95_mbps']:.1f} | {other['p95_mbps']:.1f} |"
        )


def _run(launcher: list[str], log: Path) -> Any:
    began = time.monotonic()
    command = [sys.executable, *launcher, "estimate", str(log), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout
        result = json.load(child.stdout)
        peak = os.wait4(child.pid, 0)[2].ru_maxrss * 1024
    seconds = time.monotonic() - began
    print(f"{result['lines']['read']:,} lines: {seconds:.0f} s, {peak / 1e6:.0f} MB", flush=True)
    return result


def _write(path: Path) -> None:
    """Evenings are three times as busy as mornings."""
    random = np.random.default_rng(1)
    stamp = lru_cache(maxsize=4)(lambda at: time.strftime("%d/%b/%Y:%T +0000", time.gmtime(at)))
    with path.open("w") as log:
        for start in range(0, LINES, BATCH):
            even = np.arange(start, start + BATCH) * SECONDS / LINES
            times = 1_700_000_000 + even + 6900 * np.sin(2 * np.pi * even / 86400)
            sites = random.choice(len(SITES), BATCH, p=[site[1] for site in SITES])
            objects = np.choose(sites, [site[2].sample(random, BATCH) for site in SITES])
            spread = np.exp(3 * (objects * 0.6180339887 % 1 - 0.5))
            sizes = np.array([site[3] for site in SITES])[sites] * spread
            columns = (each.astype(np.int64).tolist() for each in (times, sites, objects, sizes))
            log.writelines(
                f'192.0.2.{number % 250} - - [{stamp(at)}] "GET /media/{number}/part.ts HTTP/1.1" '
                f'200 {size} "-" "{AGENT}" "{SITES[site][0]}" "-"\n'
                for at, site, number, size in zip(*columns, strict=True)
            )
