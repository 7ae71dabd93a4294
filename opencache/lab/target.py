"""Where load is sent. Every connection goes there, whichever host it asks for."""

import asyncio
import os
import ssl
from collections.abc import Iterable
from pathlib import Path

from yarl import URL

from opencache.errors import UserError

CONNECT_TIMEOUT = 10.0


class Target:
    def __init__(
        self, written: str, ca: Path | None = None, *, insecure: bool = False, http2: bool = False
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
                    _, writer = await asyncio.open_connection(
                        self.url.raw_host, self.url.port, ssl=self.tls, server_hostname=name
                    )
                tls = writer.get_extra_info("ssl_object")
                is_declined = self.http2 and tls.selected_alpn_protocol() != "h2"
                writer.close()
                if is_declined:
                    raise UserError(f"{self.url}: does not offer HTTP/2 for {name}")
            except ssl.SSLCertVerificationError as error:
                raise UserError(
                    f"{self.url}: the certificate for {name} is not trusted: "
                    f"{error.verify_message}; give --ca FILE or --insecure"
                ) from None
            except ssl.SSLError as error:
                raise UserError(f"{self.url}: no TLS for {name}: {error.reason}") from None
            except (OSError, UnicodeError) as error:
                raise UserError(f"{self.url}: cannot connect: {cause_of(error)}") from None


def cause_of(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):
        return f"TLS: {error.reason}"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return str(error) or "no answer"


def _client_context(ca: Path | None, insecure: bool) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError:
        raise UserError(f"{ca}: holds no PEM certificate") from None
    if insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
