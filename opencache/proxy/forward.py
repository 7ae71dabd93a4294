"""The fields that the origin gets."""

import secrets

from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request
from opencache.proxy.provider import Site
from opencache.rules.fields import HOP_BY_HOP, Fields, members
from opencache.rules.variants import shared_accept_encoding

_NEVER = HOP_BY_HOP | {b"host", b"expect", b"content-length"}
_EXTENDED = frozenset({b"via", b"cdn-loop", b"x-forwarded-for"})
# The cache asks its own questions, and an origin that obeyed these would answer another.
_NOT_FOR_A_FILL = frozenset(
    b"range if-range if-none-match if-modified-since accept-encoding x-http-method-override "
    b"x-http-method x-method-override".split()
)
_FORWARDING = frozenset(
    b"forwarded x-forwarded x-real-ip x-host x-original-host x-original-url x-rewrite-url".split()
)
_DROPPED = {False: _NEVER | _EXTENDED, True: _NEVER | _EXTENDED | _NOT_FOR_A_FILL}


class Forwarder:
    def __init__(self) -> None:
        # Its own in each node, so that one node may be another's origin.
        self._loop_id = b"opencache-" + secrets.token_hex(6).encode()

    def fields(self, request: Request, peer: Peer, site: Site, *, to_fill: bool) -> Fields:
        """Raises Refusal."""
        headers = request.headers
        passed = headers.get(b"cdn-loop", b"")
        if passed and self._loop_id in (hop.partition(b";")[0].strip() for hop in members(passed)):
            raise Refusal(508, "the request has been through this cache already")
        _require_utf8(b"\n".join([request.target, *headers.values()]))

        dropped = _DROPPED[to_fill]
        fields = []
        for field in request.fields:
            # To a CGI-style origin, an underscore and a hyphen are the same.
            name = field[0].lower().replace(b"_", b"-")
            if name not in dropped and (peer.trusted or not _is_forwarding(name)):
                fields.append(field)
        if to_fill and b"accept-encoding" in headers:
            fields.append((b"Accept-Encoding", shared_accept_encoding(headers[b"accept-encoding"])))
        if request.body and request.body.length is not None:
            fields.append((b"Content-Length", b"%d" % request.body.length))

        believed = headers if peer.trusted else {}
        if peer.address:
            earlier = believed.get(b"x-forwarded-for")
            fields.append((b"X-Forwarded-For", _extend(earlier, peer.address.encode())))
        if b"x-forwarded-proto" not in believed:
            fields.append((b"X-Forwarded-Proto", site.scheme.encode()))
        if b"x-forwarded-host" not in believed:
            fields.append((b"X-Forwarded-Host", site.host.encode()))
        hop = request.version.encode() + b" opencache"
        fields.append((b"Via", _extend(headers.get(b"via"), hop)))
        fields.append((b"CDN-Loop", _extend(passed, self._loop_id)))
        return fields


def _is_forwarding(name: bytes) -> bool:
    return name in _FORWARDING or name.startswith(b"x-forwarded-")


def _extend(earlier: bytes | None, ours: bytes) -> bytes:
    return earlier + b", " + ours if earlier else ours


def _require_utf8(text: bytes) -> None:
    """aiohttp would drop other bytes silently, and the origin would see another request."""
    try:
        text.decode()
    except UnicodeDecodeError:
        raise Refusal(400, "the request's target or a header value is not UTF-8") from None
