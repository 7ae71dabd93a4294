"""Serving the operator's app and the providers' on their listeners."""

import socket
import ssl
from collections.abc import Callable

from aiohttp import web

from opencache.admin.doorway import Doorway
from opencache.admin.runner import DiscreetRunner
from opencache.node.certificates import Certificate
from opencache.tasks import Tasks


class Apis:
    def __init__(self) -> None:
        self._doorways = Tasks()
        self._runners: list[web.AppRunner] = []

    async def serve(
        self,
        app: web.Application,
        listeners: list[socket.socket],
        certificate: Callable[[], Certificate | None] = lambda: None,
    ) -> None:
        """Each handshake goes to the `certificate` that is then in force."""
        if not listeners:
            return
        runner = DiscreetRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
        await runner.setup()
        self._runners.append(runner)
        assert runner.server
        doorway = Doorway(runner.server, _switching(certificate) if certificate() else None)
        for listener in listeners:
            self._doorways.start(doorway.admit_from(listener))

    async def stop(self) -> None:
        await self._doorways.cancel()
        for runner in self._runners:
            await runner.cleanup()


def _switching(certificate: Callable[[], Certificate | None]) -> ssl.SSLContext:
    def switch(connection: ssl.SSLObject, name: str | None, context: ssl.SSLContext) -> None:
        in_force = certificate()
        assert in_force
        connection.context = in_force.context

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = switch
    return context
