"""aiohttp's runner, without the refusals that quote a request before any route has seen it."""

import asyncio

from aiohttp import web


class DiscreetRunner(web.AppRunner):
    async def _make_server(self) -> web.Server:
        plain = await super()._make_server()

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            try:
                return await plain.request_handler(request)
            except web.HTTPExpectationFailed:
                return web.Response(status=417, text="unknown expectation\n")

        return _Server(handle, request_factory=plain.request_factory, **self._kwargs)


class _Server(web.Server):
    def __call__(self) -> web.RequestHandler:
        return _Connection(self, loop=asyncio.get_running_loop(), **self._kwargs)


class _Connection(web.RequestHandler):
    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        return super().handle_error(request, status, exc, "the request is not valid HTTP\n")
