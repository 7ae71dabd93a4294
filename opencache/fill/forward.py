"""The fields that the origin gets."""

import secrets

from opencache.cache.keys import Namespace
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request
from opencache.rules.fields import (
    HOP_BY_HOP,
    Fields,
    Headers,
    is_set_by_proxies,
    members,
    spelled_plainly,
)
from opencache.rules.variants import as_selected

_NEVER = HOP_BY_HOP | {b"host", b"expect", b"content-length"}
_EXTENDED = frozenset({b"via", b"cdn-loop", b"x-forwarded-for"})
# An origin that obeyed these would answer for another URL or client. No proxy is believed on them.
_MISLEADING = frozenset(
    b"x-forwarded x-host x-original-host x-http-host-override x-original-url x-original-uri "
    b"x-rewrite-url x-rewrite-uri x-envoy-original-path x-scheme x-url-scheme "
    b"front-end-https".split()
)
# The cache asks its own questions, and an origin that obeyed these would answer another.
_NOT_FOR_A_FILL = frozenset(
    b"range if-range if-match if-none-match if-modified-since if-unmodified-since accept-encoding "
    b"accept-language x-http-method-override x-http-method x-method-override".split()
)
_NOT_FOR_A_RELAY = _NEVER | _EXTENDED | _MISLEADING
_DROPPED = {False: _NOT_FOR_A_RELAY, True: _NOT_FOR_A_RELAY | _NOT_FOR_A_FILL}


def new_loop_id() -> bytes:
    """Each node has its own, so that one node may be another's origin."""
    return b"opencache-" + secrets.token_hex(6).encode()


class Forwarder:
    def __init__(self, loop_id: bytes) -> None:
        self._loop_id = loop_id

    def fields(self, request: Request, peer: Peer, site: Namespace, *, to_fill: bool) -> Fields:
        """Raises Refusal."""
        headers = request.headers
        passed = headers.get(b"cdn-loop", b"")
        if passed and self._loop_id in (hop.partition(b";")[0].strip() for hop in members(passed)):
            raise Refusal(508, "the request has been through this cache already")

        dropped = _DROPPED[to_fill]
        fields = []
        for field in request.fields:
            name = spelled_plainly(field[0])
            is_vouched_for = peer.trusted and is_set_by_proxies(field[0].lower())
            if name not in dropped and (is_vouched_for or not is_set_by_proxies(name)):
                fields.append(field)
        if to_fill:
            fields += as_selected(headers)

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


def rewritten_for_a_fill(request: Headers) -> list[bytes]:
    """The names of the client's fields that the origin would not get as they are."""
    kept = {(name.lower(), value) for name, value in as_selected(request)}
    return [
        field[0] for field in request.items() if field[0] in _NOT_FOR_A_FILL and field not in kept
    ]


def _extend(earlier: bytes | None, ours: bytes) -> bytes:
    return earlier + b", " + ours if earlier else ours
