"""Whether a shared cache may keep a response (RFC 9111 §3)."""

from enum import StrEnum

from opencache.rules.directives import Directives
from opencache.rules.fields import Headers
from opencache.rules.freshness import CACHEABLE_BY_DEFAULT, Freshness
from opencache.rules.variants import is_matchable

COOKIE_SETTERS = frozenset({b"set-cookie", b"set-cookie2"})

_UNDERSTOOD = CACHEABLE_BY_DEFAULT | {302, 303, 307, 400, 403, 451, 500, 502, 503, 504}
# These answer one request or one client, not the resource.
_NEVER_STORED = frozenset({304, 401, 407, 408, 411, 412, 413, 416, 417, 428, 429, 431, 511})


class NotStored(StrEnum):
    """Sent as `detail` in `Cache-Status`."""

    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    SET_COOKIE = "set-cookie"
    VARY = "vary"
    NO_LIFETIME = "no-lifetime"
    NO_VALIDATOR = "no-validator"
    METHOD = "method"
    REQUEST = "request"
    RULE = "rule"
    TOO_LARGE = "too-large"
    FIRST_REQUEST = "first-request"
    NO_ROOM = "no-room"
    FILL_MEMORY = "fill-memory"
    PURGED = "purged"
    SUPERSEDED = "superseded"
    DISK = "disk-unavailable"


def why_not_storable(
    request: Headers,
    status: int,
    response: Headers,
    directives: Directives,
    freshness: Freshness,
    *,
    has_expires: bool,
    allow_cookies: bool,
) -> NotStored | None:
    if status in _NEVER_STORED or not 200 <= status <= 599:
        return NotStored.STATUS
    if b"must-understand" in directives:  # §5.2.2.3: it overrides no-store
        if status not in _UNDERSTOOD:
            return NotStored.STATUS
    elif b"no-store" in directives:
        return NotStored.NO_STORE
    if b"private" in directives:
        return NotStored.PRIVATE
    if b"authorization" in request and not freshness.for_authorized:
        return NotStored.AUTHORIZATION
    if not allow_cookies and not COOKIE_SETTERS.isdisjoint(response):
        return NotStored.SET_COOKIE
    if not is_matchable(response):
        return NotStored.VARY
    stated = has_expires or not directives.keys().isdisjoint((b"public", b"max-age", b"s-maxage"))
    if not stated and status not in CACHEABLE_BY_DEFAULT:
        return NotStored.STATUS
    revalidates = b"etag" in response or b"last-modified" in response
    serves_stale = freshness.may_be_stale and (freshness.while_revalidating or freshness.if_error)
    if not (freshness.lifetime or revalidates or serves_stale):
        return NotStored.NO_LIFETIME
    return None
