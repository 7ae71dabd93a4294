"""Calling a node's API, and naming the cause when that fails."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import aiohttp

from opencache.config.text import printable

CONNECT_TIMEOUT = 10.0
MAX_REPLY_BYTES = 64 * 1024 * 1024
MAX_CAUSE_LENGTH = 300


class NodeError(Exception):
    """A node was not reached, or did not do what was asked."""

    def __init__(self, cause: str, *, see: str | None = None) -> None:
        """`see` is what the caller may have set wrongly: `ca` or `token`."""
        self._cause, self._see = cause, see
        super().__init__(self.naming({"ca": "--ca", "token": "--token-file"}))

    def naming(self, settings: Mapping[str, str]) -> str:
        return f"{self._cause}; see {settings[self._see]}" if self._see else self._cause


@contextlib.contextmanager
def naming_the_cause() -> Iterator[None]:
    """Turns a failure to talk to a node into a NodeError."""
    try:
        yield
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", "unknown cause")
        raise NodeError(
            f"not reached: its certificate is not trusted ({cause})", see="ca"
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
        see = "token" if response.status == 401 else None
        raise NodeError(f"answered {response.status}: {printable(cause)}", see=see)
    if not isinstance(reply, dict):
        raise NodeError("did not answer with a JSON object; is this the right listener?")
    return reply
