"""The flags that name a running node, and the session that they make."""

import ssl
from pathlib import Path

import aiohttp
from yarl import URL

from opencache.config.text import read_text
from opencache.errors import UserError
from opencache.remote import CONNECT_TIMEOUT
from opencache.rules.hosts import is_loopback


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
    if "://" not in written and not is_loopback(url.host):
        url = URL(f"{remote_scheme}://{written}")
    return url.origin()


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
