"""The admin listener's routes. They share the loop with hits, so replies render in a thread."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from functools import partial
from importlib import resources

from aiohttp import web

from opencache.admin import metrics
from opencache.admin.access import carries_token, names_no_domain
from opencache.admin.history import SAMPLE_SECONDS, SPANS, History, Reading, chart
from opencache.admin.report import report
from opencache.admin.status import NodeStatus
from opencache.clock import Clock
from opencache.logs import log_fault

MAX_WAITING = 32

JSON = "application/json"
TEXT = "text/plain; charset=utf-8"
SCRIPT = "text/javascript; charset=utf-8"
FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/dashboard/style.css": ("style.css", "text/css; charset=utf-8"),
    "/dashboard/icon.svg": ("icon.svg", "image/svg+xml"),
    "/dashboard/main.js": ("main.js", SCRIPT),
    "/dashboard/chart.js": ("chart.js", SCRIPT),
    "/dashboard/figures.js": ("figures.js", SCRIPT),
    "/dashboard/text.js": ("text.js", SCRIPT),
}
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}

Route = Callable[[web.Request], Awaitable[web.Response]]
# Runs in a thread, so it may touch nothing that the loop changes.
Render = Callable[[], bytes]


class Admin:
    def __init__(self, read_status: Callable[[], NodeStatus], clock: Clock) -> None:
        self.token: str | None = None
        self.draining = False
        self._read_status = read_status
        self._clock = clock
        self._history = History()
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._routes: dict[str, Route] = {
            "/healthz": self._health,
            "/metrics": self._metrics,
            "/api/status": self._status,
            "/api/history": self._chart,
            **{path: _file(name, kind) for path, (name, kind) in FILES.items()},
        }
        self.app = web.Application()
        # One route for all, so that no refusal or interim reply comes before the token's check.
        self.app.router.add_route("*", "/{path:(?s:.*)}", self._answer, expect_handler=self._answer)

    async def run(self) -> None:
        """Sample the history until cancelled."""
        while True:
            now = self._clock.monotonic()
            try:
                self._history.add(Reading.of(self._read_status(), now))
            except Exception as error:
                log_fault("history", error)
            while self._clock.monotonic() // SAMPLE_SECONDS == now // SAMPLE_SECONDS:
                await self._clock.sleep(SAMPLE_SECONDS - self._clock.monotonic() % SAMPLE_SECONDS)

    async def _answer(self, request: web.Request) -> web.Response:
        if request.path != "/healthz" and (refusal := self._refuse_stranger(request)) is not None:
            return refusal
        if not (route := self._routes.get(request.path)):
            return _text(404, "no such route; try /, /api/status, /metrics or /healthz")
        if request.method not in ("GET", "HEAD"):
            return _text(405, "only GET and HEAD", {"Allow": "GET, HEAD"})
        try:
            return await route(request)
        except Exception as error:
            log_fault("admin", error)
            return _text(500, "the node could not make this reply; see its log")

    def _refuse_stranger(self, request: web.Request) -> web.Response | None:
        if self.token is None:
            if not names_no_domain(request.headers.get("Host", "localhost")):
                return _text(403, "use an IP address or localhost, or set admin.token_file")
        elif not carries_token(request.headers.get("Authorization", ""), self.token):
            challenge = {"WWW-Authenticate": 'Basic realm="OpenCache", charset="UTF-8"'}
            return _text(401, "needs the admin token, as a bearer token or a password", challenge)
        return None

    async def _health(self, request: web.Request) -> web.Response:
        return _text(503, "draining") if self.draining else _text(200, "ok")

    async def _metrics(self, request: web.Request) -> web.Response:
        def snapshot() -> Render:
            return metrics.Scrape(self._read_status(), self.draining).render

        return await self._rendered(snapshot, metrics.CONTENT_TYPE)

    async def _status(self, request: web.Request) -> web.Response:
        def snapshot() -> Render:
            moments = self._clock.monotonic(), self._history.start_of_recent
            return _as_json(partial(report, self._read_status(), *moments, draining=self.draining))

        return await self._rendered(snapshot, JSON)

    async def _chart(self, request: web.Request) -> web.Response:
        if (span := request.query.get("span", "5m")) not in SPANS:
            return _text(400, f"span should be one of {', '.join(SPANS)}")

        def snapshot() -> Render:
            epoch = self._clock.time() - self._clock.monotonic()
            return _as_json(partial(chart, self._history.points(span), epoch))

        return await self._rendered(snapshot, JSON)

    async def _rendered(self, snapshot: Callable[[], Render], kind: str) -> web.Response:
        """One at a time: each more thread would take its share of the interpreter from hits."""
        if self._waiting >= MAX_WAITING:
            return _text(503, "too many admin requests are waiting", {"Retry-After": "1"})
        self._waiting += 1
        try:
            async with self._turn:
                return _reply(200, await asyncio.to_thread(snapshot()), kind)
        finally:
            self._waiting -= 1


def _as_json(make: Callable[[], object]) -> Render:
    return lambda: json.dumps(make(), separators=(",", ":"), allow_nan=False).encode()


def _file(name: str, kind: str) -> Route:
    content = (resources.files("opencache.admin") / "dashboard" / name).read_bytes()

    async def serve(request: web.Request) -> web.Response:
        return _reply(200, content, kind)

    return serve


def _text(status: int, line: str, headers: dict[str, str] | None = None) -> web.Response:
    response = _reply(status, f"{line}\n".encode(), TEXT)
    response.headers.update(headers or {})
    return response


def _reply(status: int, body: bytes, kind: str) -> web.Response:
    return web.Response(status=status, body=body, headers={**HEADERS, "Content-Type": kind})
