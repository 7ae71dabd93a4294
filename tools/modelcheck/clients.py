"""What clients and providers do to a node. Each act judges the answer that it gets."""

import asyncio
import random
import re
import ssl
import time
from contextlib import AbstractAsyncContextManager, suppress

import aiohttp

from opencache.lab.stage.processes import Child
from tools.modelcheck.http2 import Http2Response, Http2Session
from tools.modelcheck.model import USERS, Item, Model

# Most requests go to a few items, so that they meet each other and meet changes.
FAVOURITES = 6
# No stall of the origin's lasts a tenth as long, whatever the node's `read_timeout` is.
LONGEST_REQUEST = 20.0
MOST_WATCHED = 2 * 2**20

Response = aiohttp.ClientResponse | Http2Response


class Clients:
    def __init__(
        self,
        node: Child,
        session: aiohttp.ClientSession,
        tls: ssl.SSLContext,
        http2_tls: ssl.SSLContext,
        model: Model,
        chance: random.Random,
    ) -> None:
        self._node = node
        self._session = session
        self._tls = tls
        self._model = model
        self._chance = chance
        self._http2 = Http2Session(node.addresses["https"][0], http2_tls)
        self._favourites = chance.sample(model.items, FAVOURITES)

    def close(self) -> None:
        self._http2.close()

    async def act(self) -> None:
        chance = self._chance
        if chance.random() < 0.05:
            self._favourites[chance.randrange(FAVOURITES)] = chance.choice(self._model.items)
        weights = {
            self.get: 30,
            self.get_range: 25,
            self.get_if_changed: 10,
            self.leave_early: 15,
            self.change: 4,
            self.change_and_purge: 4,
            self.put: 3,
            self.watch_a_little: 1,
        }
        [act] = chance.choices(list(weights), list(weights.values()))
        await act(chance.choice(self._favourites if chance.random() < 0.8 else self._model.items))

    async def get(self, item: Item) -> None:
        await self._read(item, {})

    async def get_range(self, item: Item) -> None:
        first = self._chance.randrange(item.least_size)
        last = self._chance.choice(["", first + self._chance.randrange(item.least_size)])
        await self._read(item, {"Range": f"bytes={first}-{last}"})

    async def get_if_changed(self, item: Item) -> None:
        await self._read(item, {}, holding=max(0, item.version - self._chance.randrange(3)))

    async def leave_early(self, item: Item) -> None:
        """At any stage: the handshake, the wait for a head, or the body."""
        act = self._chance.choice([self.get, self.get_range, self.put])
        try:
            await asyncio.wait_for(act(item), self._chance.expovariate(1 / 0.005))
        except TimeoutError:
            self._model.counts["departures"] += 1

    async def watch_a_little(self, _: Item) -> None:
        film = self._chance.choice(self._model.films)
        start = self._chance.choice([0, self._chance.randrange(film.least_size)])
        headers = {"Range": f"bytes={start}-"} if start else {}
        await self._read(film, headers, at_most=self._chance.randrange(MOST_WATCHED))

    async def change(self, item: Item) -> None:
        item.version += 1

    async def change_and_purge(self, item: Item) -> None:
        item.version += 1
        kind = self._chance.choice(["purge", "invalidate"])
        # The node keeps each pattern, so only a few items are purged in that way.
        await self.erase([item], kind, by_pattern=item.path.endswith("7"))

    async def put(self, item: Item) -> None:
        with suppress(aiohttp.ClientError):
            async with self._ask("PUT", item, {}, b"new") as response:
                if response.status == 204:
                    version = int(response.headers["X-Version"])
                    item.erased_before = max(item.erased_before, version)

    async def erase(self, items: list[Item], kind: str, *, by_pattern: bool = False) -> None:
        """The items must be one provider's."""
        versions = [item.version for item in items]
        urls = [f"http://{item.host}{item.path}" for item in items]
        targets = {"content.patterns": [{"pattern": url} for url in urls]}
        trigger = {"type": kind, **(targets if by_pattern else {"content.urls": urls})}
        headers = {
            "Authorization": f"Bearer {items[0].provider}-token",
            "Content-Type": "application/cdni; ptype=ci-trigger-command",
        }
        command = {"trigger": trigger, "cdn-path": ["AS0:check"]}
        triggers = self._node.url("control") + "/OC/CMI/triggers"
        async with self._session.post(triggers, json=command, headers=headers) as created:
            place, state = created.headers["Location"], await created.json(content_type=None)
        while state["status"] in ("pending", "active"):
            async with self._session.get(place, headers=headers) as found:
                state = await found.json(content_type=None)
        (await self._session.delete(place, headers=headers)).release()
        if self._model.require(state["status"] in ("complete", "processed"), "a purge failed"):
            self._model.counts["purges"] += 1
            for item, version in zip(items, versions, strict=True):
                item.erased_before = max(item.erased_before, version)

    async def abandon_a_connection(self) -> None:
        """After a whole hello, a part of one, or a part of a request."""
        outgoing = ssl.MemoryBIO()
        with suppress(ssl.SSLWantReadError):
            self._tls.wrap_bio(ssl.MemoryBIO(), outgoing, False, "https.example").do_handshake()
        hello, upload = outgoing.read(), b"PUT /0 HTTP/1.1\r\nHost: http.example\r\n"
        openings = [("https", hello)] * 3 + [("https", hello[:100]), ("http", upload)]
        openings.append(("http", upload + b"Content-Length: 9\r\n\r\npart"))
        kind, opening = self._chance.choice(openings)
        address = self._node.addresses[kind][0]
        _, writer = await asyncio.open_connection(address.host, address.port)
        writer.write(opening)
        await asyncio.sleep(self._chance.uniform(0, 0.6))
        writer.close()
        self._model.counts["departures"] += 1

    async def _read(
        self,
        item: Item,
        headers: dict[str, str],
        *,
        holding: int | None = None,
        at_most: int | None = None,
    ) -> None:
        """`holding` is a version that the client has already."""
        model, user, oldest = self._model, self._chance.choice(USERS), item.oldest_allowed
        headers = headers.copy()
        if user:
            headers[self._chance.choice(["X-User", "X-User", "X_User"])] = user
        if holding is not None:
            headers["If-None-Match"] = f'"{item.body(holding, user).tag}"'
        began = time.monotonic()
        try:
            async with self._ask("GET", item, headers) as response:
                if response.status in (502, 504):
                    raise aiohttp.ClientError(await response.text())
                if self._judge_head(item, response, oldest, holding):
                    await self._judge_body(item, user, response, at_most)
        except aiohttp.ClientError as error:
            model.require(not model.is_calm, f"a request failed in a calm: {error!r}")
            model.counts["failures"] += 1
        model.require(time.monotonic() - began < LONGEST_REQUEST, "a request hung")

    def _ask(
        self, method: str, item: Item, headers: dict[str, str], body: bytes | None = None
    ) -> AbstractAsyncContextManager[Response]:
        scheme = self._chance.choice(["http", "http", "https", "h2", "h2"])
        if scheme == "h2":
            self._model.counts["requests over HTTP/2"] += 1
            return self._http2.request(method, item.host, item.path, headers, body)
        return self._session.request(
            method,
            self._node.url(scheme) + item.path,
            headers=headers | {"Host": item.host},
            data=body,
            server_hostname=item.host if scheme == "https" else None,
        )

    def _judge_head(self, item: Item, response: Response, oldest: int, holding: int | None) -> bool:
        """True if there is a body to judge."""
        require = self._model.require
        if response.status == 304:
            require(holding is not None and holding >= oldest, "an old version was confirmed")
            return False
        is_answer = response.status in (200, 206) and "X-Version" in response.headers
        if not require(is_answer, f"a {response.status} answered no request"):
            return False
        require(int(response.headers["X-Version"]) >= oldest, "an old version was served")
        return True

    async def _judge_body(
        self, item: Item, user: str, response: Response, at_most: int | None
    ) -> None:
        model, body = self._model, item.body(int(response.headers["X-Version"]), user)
        first, end = 0, body.size
        if response.status == 206:
            first, last, *size = map(int, re.findall(r"\d+", response.headers["Content-Range"]))
            end = last + 1
            model.require(size in ([], [body.size]), "a part was of another object")
        position = first
        async for piece in response.content.iter_any():
            if not model.require(piece == body.read(position, len(piece)), "a byte was wrong"):
                return
            position += len(piece)
            if at_most is not None and position - first >= at_most:
                response.close()
                model.counts["departures"] += 1
                return
        model.require(position == end, "a body ended early as if it were whole")
        model.counts["answers"] += 1
        model.counts["hits"] += "; hit" in response.headers["Cache-Status"]
