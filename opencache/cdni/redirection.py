"""HTTP redirection (RFC 8804): a provider's content under the operator's own host."""

import re
from collections.abc import Coroutine
from functools import partial
from typing import Any

from opencache.config.settings import RedirectionSettings
from opencache.edge.refusal import Refusal
from opencache.edge.request import Request
from opencache.edge.responder import Responder
from opencache.proxy.handler import Proxy, Work
from opencache.proxy.router import scheme_of
from opencache.rules.fields import deserialise, serialise, without
from opencache.rules.hosts import normalise_host
from opencache.rules.targets import has_dot_segments

CANNOT_SERVE = frozenset({502, 503, 504})
# To a browser every provider is one origin here, and these would act on all of it.
_ORIGIN_WIDE = frozenset(
    b"set-cookie set-cookie2 service-worker-allowed clear-site-data alt-svc "
    b"strict-transport-security www-authenticate nel report-to".split()
)
_HOST_AND_REST = re.compile(rb"([^/?]*)/?(.*)", re.DOTALL)


def split_redirected(settings: RedirectionSettings, target: bytes) -> tuple[str, bytes] | None:
    """The provider's host and its own target."""
    prefix = settings.prefix.encode()
    parts = _HOST_AND_REST.fullmatch(target, len(prefix)) if target.startswith(prefix) else None
    return (host, b"/" + parts[2]) if parts and (host := normalise_host(parts[1])) else None


def without_redirection(settings: RedirectionSettings, pattern: str) -> str:
    """A pattern of redirected URLs, as one of the provider's own."""
    edge = rf"^([^/]*://){re.escape(settings.host)}\.?(?::\d+)?{re.escape(settings.prefix)}"
    return re.sub(edge, r"\1", pattern, flags=re.IGNORECASE)


class Redirection:
    def __init__(self, settings: RedirectionSettings, proxy: Proxy) -> None:
        self._settings = settings
        self._proxy = proxy

    def handle(self, request: Request, responder: Responder) -> Work:
        router = self._proxy.router
        host, target = split_redirected(self._settings, request.target) or ("", b"")
        if not (provider := router.owner_of(host)) or provider.settings.sealed:
            raise Refusal(404, "the path names no host that is served here")
        if has_dot_segments(target) and not provider.settings.signing:
            raise Refusal(400, "the path has dot segments")
        request.target = target
        if request.headers.pop(b"cookie", None) is not None:
            request.fields = without(request.fields, {b"cookie"})

        scheme, folder = scheme_of(request, responder.peer), (self._settings.prefix + host).encode()
        responder.rewrites.append(partial(_confine, folder))
        # The provider may have signed the URL that it redirects to, or its own.
        bases = [f"{scheme}://".encode() + each for each in (request.host + folder, host.encode())]
        work = self._proxy.serve(router.site(provider, scheme, host), request, responder, bases)
        fallback = provider.settings.fallback
        return _or_fall_back(work, fallback, request, responder) if work and fallback else work


async def _or_fall_back(
    work: Coroutine[Any, Any, None], fallback: str, request: Request, responder: Responder
) -> None:
    try:
        await work
    except Refusal as refusal:
        if refusal.status not in CANNOT_SERVE or responder.started:
            raise
        location = b"Location: %b%b\r\n" % (fallback.encode(), request.target)
        status = 302 if request.method in (b"GET", b"HEAD") else refusal.status
        raise Refusal(status, refusal.cause, location if status == 302 else b"") from None


def _confine(folder: bytes, head: bytes) -> bytes:
    status_line, _, block = head.partition(b"\r\n")
    fields = without(deserialise(block), _ORIGIN_WIDE)
    for place, (name, value) in enumerate(fields):
        is_rooted = value.startswith(b"/") and not value.startswith(b"//")
        if is_rooted and name.lower() in (b"location", b"content-location"):
            fields[place] = name, folder + value
    return b"%b\r\n%bContent-Security-Policy: sandbox\r\n" % (status_line, serialise(fields))
