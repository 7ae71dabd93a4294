"""From an origin's response to a variant, and the verdict on storing it."""

import os
from dataclasses import replace
from typing import NamedTuple

from opencache.cache.record import OF_ONE_EXTENT, Variant
from opencache.fill.order import Order
from opencache.origin.framing import MAX_FIELDS, MAX_HEAD_BYTES
from opencache.origin.response import OriginResponse
from opencache.rules.directives import response_directives
from opencache.rules.fields import Fields, Headers, deserialise, index, members, serialise, without
from opencache.rules.freshness import Freshness, assess
from opencache.rules.policy import Policy
from opencache.rules.storable import COOKIE_SETTERS, NotStored, why_not_storable
from opencache.rules.validators import merge, version_of
from opencache.rules.variants import selector, vary_names

SALT_SIZE = 32
TRAILED = frozenset({b"via", b"cache-status"})

_OK = b"HTTP/1.1 200 OK\r\n"
_PLAIN_TRAIL = b"Via: 1.1 opencache\r\nCache-Status: OpenCache; "
_AGE = frozenset({b"age"})
_NOT_IN_EVERY_BLOCK = _AGE | COOKIE_SETTERS | TRAILED


class Reading(NamedTuple):
    variant: Variant
    # Why it must be neither stored nor shared.
    objection: NotStored | None
    # Field lines for the client whose request this answered, and for no other.
    personal: bytes


def trail_of(response: Headers) -> bytes:
    if TRAILED.isdisjoint(response):
        return _PLAIN_TRAIL
    via, status = (
        response[name] + b", " if response.get(name) else b"" for name in (b"via", b"cache-status")
    )
    return b"Via: %b1.1 opencache\r\nCache-Status: %bOpenCache; " % (via, status)


def add_vary(response: OriginResponse, policy: Policy) -> None:
    """A 304 that lists nothing leaves the stored list as it is."""
    if policy.vary and (response.status != 304 or b"vary" in response.headers):
        listed = members(response.headers.get(b"vary", b"").lower())
        if more := [name for name in policy.vary if name.lower() not in listed]:
            response.set_fields([*response.fields, (b"Vary", b", ".join(more))])


def read_response(
    order: Order, response: OriginResponse, length: int | None, slice_size: int, checked: int
) -> Reading:
    """A 206 becomes the 200 that it is a part of."""
    request, policy = order.headers, order.policy
    status, status_line, fields = response.status, response.status_line, response.fields
    if status == 206:
        status, status_line, fields = 200, _OK, without(fields, OF_ONE_EXTENT)
    headers = response.headers
    freshness, objection = _assess(request, status, headers, response, policy)
    if fields is response.fields and _NOT_IN_EVERY_BLOCK.isdisjoint(headers):
        block, personal = response.block, b""
    else:
        block, personal = _divide(fields, policy)
    vary = vary_names(headers)
    variant = Variant(
        status=status,
        status_line=_OK if status_line == _OK else status_line,
        block=block,
        trail=trail_of(headers),
        length=length,
        body=None,
        salt=os.urandom(SALT_SIZE),
        slice_size=slice_size,
        vary=vary,
        selector=selector(vary, request),
        freshness=freshness,
        validator=version_of(headers) if status == 200 and not objection else b"",
        requested=response.requested,
        checked=checked,
        describes_whole=response.status != 206 and not OF_ONE_EXTENT.isdisjoint(headers),
    )
    return Reading(variant, objection, personal)


def read_update(order: Order, stale: Variant, update: OriginResponse, checked: int) -> Reading:
    """The stale variant as a 304 leaves it."""
    request, policy = order.headers, order.policy
    fields = merge(deserialise(stale.block), update.fields)
    headers = index(fields)
    freshness, objection = _assess(request, stale.status, headers, update, policy)
    if vary_names(headers) != stale.vary:
        objection = objection or NotStored.VARY
    block, personal = _divide(fields, policy)
    if len(block) > MAX_HEAD_BYTES or len(fields) > MAX_FIELDS:  # each 304 may add fields
        objection = objection or NotStored.TOO_LARGE
    variant = replace(
        stale, block=block, freshness=freshness, requested=update.requested, checked=checked
    )
    return Reading(variant, objection, personal)


def _assess(
    request: Headers,
    status: int,
    headers: Headers,
    timing: OriginResponse,
    policy: Policy,
) -> tuple[Freshness, NotStored | None]:
    directives, expires = response_directives(headers)
    freshness = assess(
        status,
        headers,
        directives,
        expires,
        requested=timing.requested,
        received=timing.received,
        calendar=timing.calendar,
        policy=policy,
    )
    followed = timing.followed
    if followed and followed.lifetime < freshness.lifetime and policy.force_ttl is None:
        freshness = freshness._replace(lifetime=followed.lifetime, may_be_stale=False)
    objection = why_not_storable(
        request,
        status,
        headers,
        directives,
        freshness.under(policy),
        has_expires=expires is not None,
        allow_cookies=policy.set_cookie != "bypass",
    )
    return freshness, objection


def _divide(fields: Fields, policy: Policy) -> tuple[bytes, bytes]:
    """The field lines that are for everyone, and those for the first client alone."""
    personal = _AGE if policy.set_cookie == "store" else _AGE | COOKIE_SETTERS
    own = [field for field in fields if field[0].lower() in personal]
    return serialise(without(fields, personal | TRAILED)), serialise(own)
