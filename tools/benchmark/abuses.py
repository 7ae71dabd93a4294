"""One provider abuses a shared resource, while another's hits, misses and purges are timed."""

import asyncio
import itertools
import json
import os
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from joserfc import jwk, jwt

from tools.benchmark.contenders import Contender, node, write_settings
from tools.benchmark.load import Load, measure, purge
from tools.benchmark.rig import KIB, MIB, Rig, body_of, host_of

ABUSER, VICTIM = host_of(0), host_of(1)
SECONDS = 10
CAPACITY, GUARANTEED = 64 * MIB, 32 * MIB
# The victim holds most of its guarantee. Its misses are purged again, and so evict nothing.
HELD, SIZE = 280, 100 * KIB
CONNECTIONS = 2000
LONG_TARGET = "/small/" + "".join("ab"[byte % 2] for byte in os.urandom(15_000))
KEY = {"kty": "oct", "k": "k" * 43}
ON_A_SLOW_DISK = """
import os, time
os.writev = lambda *arguments, write=os.writev: time.sleep(0.005) or write(*arguments)
from opencache.cli import main
main()
"""


class Abuser:
    """Its origin answers by the first segment of the path."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.cache: Contender
        self.writers: list[asyncio.StreamWriter] = []

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = b'HTTP/1.1 200 OK\r\nCache-Control: max-age=999\r\nETag: "a"\r\nContent-Length: %d'
        with suppress(OSError, RuntimeError, asyncio.IncompleteReadError):
            while not writer.is_closing():
                kind = (await reader.readuntil(b"\r\n\r\n")).split(b"/")[1]
                declared, sent = {
                    b"small": (1, 1),
                    b"stalled": (50 * MIB, 1_000_000),
                    b"huge": (2**40, 1),
                    b"film": (2**30, 2**30),
                }.get(kind, (0, 0))
                if declared:
                    writer.write(head % declared + b"\r\n\r\n")
                for first in range(0, sent, 64 * KIB):
                    writer.write(bytes(min(64 * KIB, sent - first)))
                    await asyncio.sleep(0)
                    await writer.drain()
                if kind == b"huge":
                    break
        writer.close()

    async def ask(self, target: str, *, reads: bool = False) -> asyncio.StreamReader:
        reader, writer = await asyncio.open_connection("127.0.0.1", self.cache.port("http"))
        last = "Connection: close\r\n" if reads else ""
        writer.write(f"GET {target} HTTP/1.1\r\nHost: {ABUSER}\r\n{last}\r\n".encode())
        if not reads:
            self.writers.append(writer)
            return reader
        with suppress(OSError):
            await reader.read()
        writer.close()
        return reader

    async def slow_viewers(self) -> None:
        for number in range(300):
            await (await self.ask(f"/film/{number}")).readuntil(b"\r\n\r\n")
            await asyncio.sleep(0.02)

    async def stalled_fills(self) -> None:
        for number in range(80):
            await (await self.ask(f"/stalled/{number}")).readexactly(1_000_000)

    async def silent_origin(self) -> None:
        for _ in range(CONNECTIONS + 500):
            await self.ask("/silent/")

    async def costly_patterns(self) -> None:
        for number in itertools.count():
            await self.ask(LONG_TARGET, reads=True)
            costly = ("*a" + "?" * 20) * 90
            patterns = [{"pattern": f"https://{ABUSER}/{costly}{number}{end}"} for end in "wxyz"]
            await purge(self.rig, self.cache, "p0", {"content.patterns": patterns})

    async def costly_signatures(self) -> None:
        for number in itertools.count():
            claims = {"cdniuc": "regex:" + ".*a.{20}" * 90 + str(number)}
            token = jwt.encode({"alg": "HS256"}, claims, jwk.import_key(dict(KEY)))
            await self.ask(f"{LONG_TARGET}?URISigningPackage={token}", reads=True)

    async def huge_declarations(self) -> None:
        for number in itertools.count():
            await self.ask(f"/huge/{number}", reads=True)

    async def writes_to_a_slow_disk(self) -> None:
        for number in itertools.count():
            await self.ask(f"/small/{number}", reads=True)

    async def flood_of_hits(self) -> None:
        load = Load(MIB, "http", objects=1, providers=1, connections=256, is_checked=False)
        await measure(self.rig, self.cache, load, seconds=SECONDS - 1)

    async def nothing(self) -> None:
        pass


ABUSES: list[Callable[[Abuser], Awaitable[None]]] = [
    *(Abuser.nothing, Abuser.slow_viewers, Abuser.stalled_fills, Abuser.silent_origin),
    *(Abuser.costly_patterns, Abuser.costly_signatures, Abuser.huge_declarations),
    *(Abuser.writes_to_a_slow_disk, Abuser.flood_of_hits),
]


async def abuses(rig: Rig) -> None:
    rig.make_objects(SIZE)
    rig.make_objects(MIB)
    print("| Abuse | Rounds | Failed | Still held | p99 of hits, ms | Misses | Purges |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for abuse in ABUSES:
        if rig.only in (name := abuse.__name__.replace("_", " ")):
            async with _node_with(rig, abuse) as abuser:
                print(f"| {name} | {await _suffer(rig, abuser, abuse)} |", flush=True)


@asynccontextmanager
async def _node_with(rig: Rig, abuse: object) -> AsyncIterator[Abuser]:
    abuser = Abuser(rig)
    origin = await asyncio.start_server(abuser.serve, "127.0.0.1", 0)
    (rig.folder / "key").write_text(json.dumps(KEY))
    each: dict[str, dict[str, Any]] = {"p0": {}, "p1": {"min_slots": GUARANTEED // MIB}}
    for name, settings in each.items():
        (rig.folder / name).write_text(name)
        settings["token_file"] = name
    if abuse is not Abuser.flood_of_hits:
        each["p0"]["origin"] = f"http://127.0.0.1:{origin.sockets[0].getsockname()[1]}"
    if abuse is Abuser.costly_signatures:
        each["p0"]["signing"] = {"issuers": {"p0": "key"}}
    is_slow = abuse is Abuser.writes_to_a_slow_disk
    with tempfile.TemporaryDirectory(dir=rig.folder) as store:
        storage, limits = {"path": store} if is_slow else {}, {"connections": CONNECTIONS}
        config = write_settings(rig, CAPACITY, 2, each, storage=storage, limits=limits)
        async with node(config, ON_A_SLOW_DISK if is_slow else "") as abuser.cache:
            yield abuser
            for writer in abuser.writers:
                writer.transport.abort()
    origin.close()


async def _suffer(rig: Rig, abuser: Abuser, abuse: Callable[[Abuser], Awaitable[None]]) -> str:
    cache = abuser.cache

    async def get(number: int, outcome: str) -> bool:
        """On a new connection, which must find room."""
        url, headers = (
            f"{cache.urls['http']}/{SIZE}/{number}",
            {"Host": VICTIM, "Connection": "close"},
        )
        async with rig.client.get(url, headers=headers) as response:
            is_right = await response.read() == body_of(SIZE, number)
            return is_right and outcome in response.headers["Cache-Status"]

    async def succeeds(act: Awaitable[bool]) -> bool:
        with suppress(Exception):
            return await act
        return False

    for number in range(HELD):
        await get(number, "")
    abusing = asyncio.ensure_future(abuse(abuser))
    times: list[list[float]] = [[], [], []]
    failed, until = 0, time.monotonic() + SECONDS
    while time.monotonic() < until:
        purged = {"content.urls": [f"http://{VICTIM}/{SIZE}/{HELD}"]}
        acts = get(len(times[0]) % HELD, "hit"), get(HELD, "miss"), purge(rig, cache, "p1", purged)
        for act, taken in zip(acts, times, strict=True):
            began = time.perf_counter()
            failed += not await succeeds(act)
            taken.append(time.perf_counter() - began)
        await asyncio.sleep(0.005)
    held = sum([await succeeds(get(number, "hit")) for number in range(HELD)])
    if not abusing.cancel():
        abusing.result()
    p99s = " | ".join(f"{statistics.quantiles(each, n=100)[-1] * 1000:.1f}" for each in times)
    return f"{len(times[0])} | {failed} | {held} of {HELD} | {p99s}"
