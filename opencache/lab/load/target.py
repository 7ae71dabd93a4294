"""Where load is sent. Every connection goes there, whichever host it asks for."""

import asyncio
import os
import ssl
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from yarl import URL

from opencache.errors import UserError

CONNECT_TIMEOUT = 10.0
START_SECONDS, RETRY_SECONDS = 5.0, 0.1
# OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH.
_HOSTNAME_MISMATCH = 62


class Target:
    def __init__(
        self, written: str, ca: Sequence[Path] = (), *, insecure: bool = False, http2: bool = False
    ) -> None:
        try:
            url = URL(written)
        except ValueError:
            url = URL()
        if url.scheme not in ("http", "https") or not url.host or url.user or url.path_qs != "/":
            raise UserError(f"--target: {written!r} is not a URL like http://127.0.0.1:8080")
        if ca and insecure:
            raise UserError("--ca and --insecure exclude each other")
        if http2 and url.scheme != "https":
            raise UserError("--http2 needs an https target")
        self.url = url.origin()
        self.http2 = http2
        self.tls = _client_context(ca, insecure) if url.scheme == "https" else None
        if self.tls and http2:
            self.tls.set_alpn_protocols(["h2", "http/1.1"])

    async def connect(self, host: str, protocol: asyncio.Protocol) -> None:
        await asyncio.get_running_loop().create_connection(
            lambda: protocol,
            self.url.raw_host or "",
            self.url.port or 0,
            ssl=self.tls,
            server_hostname=self.server_name(host),
        )

    def server_name(self, host: str) -> str | None:
        return host.strip("[]") if self.tls else None

    async def check(self, hosts: Iterable[str]) -> None:
        """Fail now, with the cause, and not once for every request."""
        for name in dict.fromkeys(map(self.server_name, hosts)):
            try:
                async with asyncio.timeout(CONNECT_TIMEOUT):
                    writer = await self._open_once_started(name)
                tls = writer.get_extra_info("ssl_object")
                is_declined = self.http2 and tls.selected_alpn_protocol() != "h2"
                writer.close()
                if is_declined:
                    raise UserError(f"{self.url}: does not offer HTTP/2 for {name}")
            except ssl.SSLCertVerificationError as error:
                raise UserError(
                    f"{self.url}: the certificate for {name} is not trusted: "
                    f"{error.verify_message.rstrip('.')}; {_remedy(error)}"
                ) from None
            except ssl.SSLError as error:
                raise UserError(
                    f"{self.url}: no TLS for {name}: {error.reason}; is this listen.https?"
                ) from None
            except (OSError, UnicodeError) as error:
                hint = "; has any provider tls?" * bool(
                    self.tls and isinstance(error, ConnectionResetError)
                )
                raise UserError(f"{self.url}: cannot connect: {cause_of(error)}{hint}") from None

    async def _open_once_started(self, name: str | None) -> asyncio.StreamWriter:
        """A node that was started on the line before may not be listening yet."""
        address = self.url.raw_host, self.url.port
        open_it = partial(asyncio.open_connection, *address, ssl=self.tls, server_hostname=name)
        for _ in range(round(START_SECONDS / RETRY_SECONDS)):
            with suppress(ConnectionRefusedError):
                return (await open_it())[1]
            await asyncio.sleep(RETRY_SECONDS)
        return (await open_it())[1]


def _remedy(error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code == _HOSTNAME_MISMATCH:
        return "no provider with tls has that host, or its certificate is for another"
    return "give every provider's certificate with --ca, or use --insecure"


def cause_of(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS: {error.reason}"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or "no answer"


def _client_context(ca: Sequence[Path], insecure: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if ca else ssl.create_default_context()
    for path in ca:
        try:
            context.load_verify_locations(path)
        except OSError:
            raise UserError(f"{path}: holds no PEM certificate") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
