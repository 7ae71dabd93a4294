"""One provider's pool of connections to its origin."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from opencache.clock import Clock
from opencache.config.provider import ProviderSettings
from opencache.cycles import release_frames
from opencache.origin.errors import OriginError
from opencache.origin.response import OriginResponse, WatchedResponse, malformed
from opencache.origin.stats import OriginStats
from opencache.rules.fields import Fields

# Below the five seconds after which Apache and Node.js close an idle connection.
IDLE_SECONDS = 4.0
DNS_SECONDS = 10
MAX_FIELD_BYTES = 64 * 1024
MAX_FIELDS = 256
READ_BUFFER = 256 * 1024

ReadBody = Callable[[], Awaitable[bytes]]


class Origin:
    def __init__(
        self,
        settings: ProviderSettings,
        trust: ssl.SSLContext | None,
        stats: OriginStats,
        clock: Clock,
    ) -> None:
        base = URL(settings.origin)
        self.prefix = base.raw_path.rstrip("/")
        self._scheme, self._authority = base.scheme, base.raw_authority
        self._settings = settings
        self._trust = trust
        self.stats = stats
        self._clock = clock
        self._session: aiohttp.ClientSession | None = None
        self._open = 0
        self._idle = asyncio.Event()

    async def request(
        self, method: str, host: str, target: bytes, fields: Fields, body: ReadBody | None = None
    ) -> OriginResponse:
        """Raises OriginError. The target and the fields' values must be UTF-8."""
        settings = self._settings
        if self._open >= settings.origin_connections + settings.origin_queue:
            raise OriginError(503, "too many requests are waiting for the origin")
        self._open += 1
        self.stats.requests += 1
        requested, began = self._clock.time(), self._clock.monotonic()
        response = None
        try:
            response = await self._send(method, target, self._headers(host, fields), body)
            answer = OriginResponse(
                response,
                self.stats,
                requested,
                self._clock.time(),
                settings.read_timeout,
                self._closed,
            )
        except BaseException as error:
            self.stats.errors += isinstance(error, OriginError)
            if response:
                response.close()
            self._closed()
            raise
        self.stats.observe_latency(self._clock.monotonic() - began)
        self.stats.errors += answer.status >= 500
        return answer

    async def close_when_idle(self) -> None:
        try:
            while self._open:
                self._idle.clear()
                await self._idle.wait()
        finally:
            await self.close()

    async def close(self) -> None:
        session, self._session = self._session, None
        if session:
            await session.close()

    def _closed(self) -> None:
        self._open -= 1
        if not self._open:
            self._idle.set()

    def _headers(self, host: str, fields: Fields) -> CIMultiDict[str]:
        headers = CIMultiDict(Host=self._settings.origin_host or host)
        # aiohttp drops a repeated field whose name is spelled in two ways.
        spellings: dict[bytes, bytes] = {}
        for name, value in fields:
            headers.add(spellings.setdefault(name.lower(), name).decode(), value.decode())
        headers.update(self._settings.origin_headers)
        return headers

    async def _send(
        self, method: str, target: bytes, headers: CIMultiDict[str], body: ReadBody | None
    ) -> aiohttp.ClientResponse:
        # Query and all go in as the path, so that yarl neither splits nor requotes them.
        path = self.prefix + target.decode()
        url = URL.build(scheme=self._scheme, authority=self._authority, path=path, encoded=True)
        session = self._session or self._open_session()
        try:
            async with asyncio.timeout(self._settings.read_timeout) as deadline:
                upload = _Upload(body, deadline, self._settings.read_timeout) if body else None
                return await session.request(
                    method,
                    url,
                    headers=headers,
                    allow_redirects=False,
                    data=upload.chunks() if upload else None,
                    middlewares=(upload.only_once,) if upload else None,
                )
        except (aiohttp.ClientError, OSError) as error:
            release_frames(error)
            raise _explain(error) from None

    def _open_session(self) -> aiohttp.ClientSession:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=self._settings.origin_connections,
                ssl=self._trust or True,
                keepalive_timeout=IDLE_SECONDS,
                ttl_dns_cache=DNS_SECONDS,
                resolver=aiohttp.ThreadedResolver(),
            ),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=self._settings.connect_timeout),
            response_class=WatchedResponse,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            read_bufsize=READ_BUFFER,
            max_line_size=MAX_FIELD_BYTES,
            max_field_size=MAX_FIELD_BYTES,
            max_headers=MAX_FIELDS,
        )
        return self._session


def _explain(error: Exception) -> OriginError:
    if isinstance(error, TimeoutError):
        return OriginError(504, "the origin did not answer in time")
    if isinstance(error, aiohttp.ClientSSLError):
        return OriginError(502, "the origin's TLS certificate or handshake was refused")
    if isinstance(error, aiohttp.ClientResponseError):
        return malformed()
    return OriginError(502, "the origin cannot be reached")


class _Upload:
    """A client's body on its way. The origin's deadline runs only while the origin is slow."""

    def __init__(self, read: ReadBody, deadline: asyncio.Timeout, patience: float) -> None:
        self._read = read
        self._deadline: asyncio.Timeout | None = deadline
        self._patience = patience
        self._attempted = False

    async def chunks(self) -> AsyncIterator[bytes]:
        while True:
            self._set_deadline(None)
            chunk = await self._read()
            self._set_deadline(asyncio.get_running_loop().time() + self._patience)
            if not chunk:
                return
            yield chunk

    async def only_once(self, request: aiohttp.ClientRequest, send: Any) -> aiohttp.ClientResponse:
        """aiohttp repeats a PUT or DELETE after a disconnect, without the bytes already sent."""
        if self._attempted:
            raise OriginError(502, "the origin closed the connection")
        self._attempted = True
        response: aiohttp.ClientResponse = await send(request)
        self._deadline = None
        return response

    def _set_deadline(self, when: float | None) -> None:
        if self._deadline and not self._deadline.expired():
            self._deadline.reschedule(when)
