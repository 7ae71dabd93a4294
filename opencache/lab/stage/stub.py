"""An origin that has every object: `/any/path?size=64KiB`."""

import asyncio
import contextlib
import datetime
import email.utils
import os
import random
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web

from opencache.config.addresses import Address
from opencache.config.units import parse_size
from opencache.errors import UserError
from opencache.lab.stage.bodies import LINE_LENGTH, MAX_SIZE, Body

PIECE = 256 * 1024
MODIFIED = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
LAST_MODIFIED = email.utils.format_datetime(MODIFIED, usegmt=True)


@dataclass(frozen=True)
class Stub:
    max_age: int = 86400
    latency: float = 0.0
    failure_rate: float = 0.0

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if self.latency:
            await asyncio.sleep(self.latency)
        if random.random() < self.failure_rate:
            return _refusal(503, "this stub fails on purpose")
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "only GET and HEAD", {"Allow": "GET, HEAD"})
        try:
            size = parse_size(request.query.get("size", LINE_LENGTH))
        except ValueError as error:
            return _refusal(400, f"size: {error}")
        if size > MAX_SIZE:
            return _refusal(400, "size: at most 1TiB")
        return await self._serve(request, Body(request.rel_url.raw_path, size))

    async def _serve(self, request: web.BaseRequest, body: Body) -> web.StreamResponse:
        headers = {
            "Cache-Control": f"max-age={self.max_age}",
            "ETag": f'"{body.tag}"',
            "Last-Modified": LAST_MODIFIED,
        }
        if _client_has_it(request, body):
            return web.Response(status=304, headers=headers)
        headers |= {"Accept-Ranges": "bytes", "Content-Type": "text/plain"}
        part = _wanted_part(request, body)
        if part is None:
            return await _send(request, 200, headers, body, range(body.size))
        if not part:
            return _refusal(416, "no such range", {"Content-Range": f"bytes */{body.size}"})
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{body.size}"
        return await _send(request, 206, headers, body, part)


def _refusal(status: int, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    headers = {"Cache-Control": "no-store"} | (headers or {})
    return web.Response(status=status, text=cause + "\n", headers=headers)


def _client_has_it(request: web.BaseRequest, body: Body) -> bool:
    if request.if_none_match is not None:
        return any(tag.value in (body.tag, "*") for tag in request.if_none_match)
    return request.if_modified_since is not None and request.if_modified_since >= MODIFIED


def _wanted_part(request: web.BaseRequest, body: Body) -> range | None:
    """None for the whole body, which is also the answer to several ranges or a malformed one."""
    if request.method != "GET" or "Range" not in request.headers:
        return None
    if request.headers.get("If-Range") not in (None, f'"{body.tag}"', LAST_MODIFIED):
        return None
    if request.headers["Range"] == "bytes=-0":  # aiohttp reads this as "from 0"
        return range(0)
    try:
        return range(*request.http_range.indices(body.size))
    except ValueError:
        return None


async def _send(
    request: web.BaseRequest, status: int, headers: dict[str, str], body: Body, part: range
) -> web.StreamResponse:
    if len(part) <= PIECE:
        return web.Response(status=status, headers=headers, body=body.read(part.start, len(part)))
    response = web.StreamResponse(status=status, headers=headers)
    response.content_length = len(part)
    with contextlib.suppress(ConnectionError):
        await response.prepare(request)
        if request.method == "GET":
            for start in part[::PIECE]:
                await response.write(body.read(start, min(PIECE, part.stop - start)))
                # A reader that keeps up never blocks the write, and would starve the others.
                await asyncio.sleep(0)
    return response


def server_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError:
        raise UserError(
            f"{certificate}, {key}: not a PEM certificate and its key with no passphrase"
        ) from None
    return context


@contextlib.asynccontextmanager
async def serving(
    stub: Stub, address: Address, tls: ssl.SSLContext | None = None
) -> AsyncIterator[Address]:
    """Serve in this process. Yields the address, with the port that a 0 became."""
    runner = web.ServerRunner(web.Server(stub.answer, access_log=None), shutdown_timeout=0.5)
    await runner.setup()
    try:
        site = web.TCPSite(runner, address.host, address.port, ssl_context=tls, backlog=1024)
        try:
            await site.start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise UserError(f"cannot listen on {address}: {cause}") from None
        yield Address(address.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()
