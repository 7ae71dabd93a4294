"""What the commands that call a running node share."""

import contextlib
import ipaddress
import json
import os
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import aiohttp
from yarl import URL

from opencache.config.text import read_text
from opencache.errors import UserError

CONNECT_TIMEOUT = 10.0
MAX_REPLY_BYTES = 64 * 1024 * 1024
MAX_CAUSE_LENGTH = 300


class NodeError(Exception):
    """A node was not reached, or did not do what was asked."""


def parse_node(written: str, *, remote_scheme: str) -> URL:
    """An address with no scheme is plain HTTP on loopback, and `remote_scheme` elsewhere."""
    try:
        url = URL(written if "://" in written else f"http://{written}")
        if url.scheme not in ("http", "https") or not url.host or url.user or url.path_qs != "/":
            raise ValueError
        url.host.encode("idna")
    except ValueError:
        raise UserError(
            f"--node: {written!r} is not an address like 127.0.0.1:9090 or https://edge.example:9443"
        ) from None
    if "://" not in written and not is_loopback(url):
        url = URL(f"{remote_scheme}://{written}")
    return url.origin()


def is_loopback(node: URL) -> bool:
    try:
        return ipaddress.ip_address(node.host or "").is_loopback
    except ValueError:
        return node.host == "localhost"


def open_session(token_file: Path | None, ca: Path | None) -> aiohttp.ClientSession:
    headers = {"Authorization": f"Bearer {_read_token(token_file)}"} if token_file else {}
    try:
        tls = ssl.create_default_context(cafile=ca)
    except OSError:
        raise UserError(f"{ca}: cannot be read as PEM certificates") from None
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=tls),
        headers=headers,
        timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_TIMEOUT),
    )


def _read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not token or not token.isprintable():
        raise UserError(f"{path}: should hold a token, on one line")
    return token


@contextlib.contextmanager
def naming_the_cause() -> Iterator[None]:
    """Turns a failure to talk to a node into a NodeError."""
    try:
        yield
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", "unknown cause")
        raise NodeError(
            f"not reached: its certificate is not trusted ({cause}); see --ca"
        ) from None
    except aiohttp.ClientSSLError:
        raise NodeError("not reached: the TLS handshake failed; is it plain HTTP?") from None
    except aiohttp.ClientConnectorDNSError:
        raise NodeError("not reached: the name does not resolve") from None
    except aiohttp.ClientConnectorError as error:
        cause = os.strerror(error.errno) if error.errno else "cannot connect"
        raise NodeError(f"not reached: {cause}") from None
    except aiohttp.ConnectionTimeoutError:
        raise NodeError(f"not reached: no connection within {CONNECT_TIMEOUT:g} s") from None
    except aiohttp.ClientError:
        raise NodeError("closed the connection without a full HTTP reply; is it HTTPS?") from None


async def read_object(response: aiohttp.ClientResponse) -> dict[str, Any]:
    """The JSON object of a successful reply. Any other reply is a NodeError."""
    body = bytearray()
    while piece := await response.content.readany():
        body += piece
        if len(body) > MAX_REPLY_BYTES:
            raise NodeError(f"sent a reply of more than {MAX_REPLY_BYTES >> 20} MiB")
    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        reply = None
    if response.status >= 300:
        cause = reply.get("error") if isinstance(reply, dict) else None
        if cause is None and response.content_type == "text/plain":
            cause = body.decode(errors="replace").strip()
        cause = str(cause or response.reason)[:MAX_CAUSE_LENGTH]
        hint = "; see --token-file" if response.status == 401 else ""
        raise NodeError(f"answered {response.status}: {printable(cause)}{hint}")
    if not isinstance(reply, dict):
        raise NodeError("did not answer with a JSON object; is this the right listener?")
    return reply


def printable(text: object) -> str:
    """Text from elsewhere, with nothing that a terminal would act on."""
    return re.sub(r"[^ -~]", lambda c: c[0] if c[0].isprintable() else ascii(c[0])[1:-1], str(text))
