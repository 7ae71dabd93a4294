"""How long a response may be reused (RFC 9111 §4.2, RFC 5861)."""

from typing import NamedTuple

from opencache.rules.directives import Directives
from opencache.rules.fields import Headers, parse_date, parse_seconds
from opencache.rules.policy import Policy

CACHEABLE_BY_DEFAULT = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
# A `Date` no further behind than this is put down to the origin's clock, and not to age.
MAX_CLOCK_SKEW = 10
HEURISTIC_FRACTION = 0.1
MAX_HEURISTIC_LIFETIME = 86_400

_FORBID_STALE = frozenset({b"must-revalidate", b"proxy-revalidate", b"s-maxage", b"no-cache"})
ALLOW_AUTHORIZED = frozenset({b"public", b"must-revalidate", b"s-maxage"})  # §3.5


class Freshness(NamedTuple):
    born: float  # when the age was zero, by the steady clock
    lifetime: float
    may_be_stale: bool
    while_revalidating: int
    if_error: int | None
    for_authorized: bool

    def age(self, now: float) -> float:
        return max(0.0, now - self.born)

    def under(self, policy: Policy) -> "Freshness":
        """With the rule `stale_if_error`, which is not stored, since a reload may take it away."""
        if policy.stale_if_error is None or self.if_error is not None:
            return self
        return self._replace(if_error=policy.stale_if_error)

    def invalidated(self) -> "Freshness":
        return self._replace(lifetime=0, may_be_stale=False)


def assess(
    status: int,
    response: Headers,
    directives: Directives,
    expires: bytes | None,
    *,
    requested: float,
    received: float,
    calendar: float,
    policy: Policy,
) -> Freshness:
    """`requested` and `received` are by the steady clock. `calendar` is the date at `received`."""
    date = parse_date(response.get(b"date"))
    if date is None:
        date = int(calendar)
    declared_age = parse_seconds(response.get(b"age", b"").partition(b",")[0].strip()) or 0
    apparent_age = int(calendar) - date
    initial_age = declared_age + received - requested
    if apparent_age > MAX_CLOCK_SKEW:
        initial_age = max(apparent_age, initial_age)  # §4.2.3

    lifetime = _stated_lifetime(directives, expires, date)
    stated = lifetime is not None
    # An event stream has no end, and is often personal without saying so.
    if policy.force_ttl is not None and 200 <= status < 300 and not is_event_stream(response):
        lifetime = policy.force_ttl and policy.force_ttl + initial_age  # it counts from now
    elif b"no-cache" in directives:
        lifetime = 0
    elif lifetime is None:
        guessable = status in CACHEABLE_BY_DEFAULT or b"public" in directives
        lifetime = (
            _guessed_lifetime(response, date, policy.lifetime_for(status)) if guessable else 0
        )
    return Freshness(
        born=received - initial_age,
        lifetime=lifetime,
        # What was never fresh and says nothing of caching may well be personal.
        may_be_stale=_FORBID_STALE.isdisjoint(directives) and (stated or lifetime > 0),
        while_revalidating=parse_seconds(directives.get(b"stale-while-revalidate")) or 0,
        if_error=parse_seconds(directives.get(b"stale-if-error")),
        for_authorized=not ALLOW_AUTHORIZED.isdisjoint(directives),
    )


def is_event_stream(response: Headers) -> bool:
    return response.get(b"content-type", b"")[:17].lower() == b"text/event-stream"


def _stated_lifetime(directives: Directives, expires: bytes | None, date: int) -> float | None:
    """An invalid value means already stale."""
    for name in (b"s-maxage", b"max-age"):
        if name in directives:
            return parse_seconds(directives[name]) or 0
    return None if expires is None else max(0, (parse_date(expires) or date) - date)


def _guessed_lifetime(response: Headers, date: int, default_ttl: float | None) -> float:
    if b"no-cache" in response.get(b"pragma", b"").lower() or is_event_stream(response):
        return 0
    if default_ttl is not None:
        return default_ttl
    modified = parse_date(response.get(b"last-modified"))
    if modified is None:
        return 0
    return min(int(max(0, date - modified) * HEURISTIC_FRACTION), MAX_HEURISTIC_LIFETIME)


def is_fresh(freshness: Freshness, now: float) -> bool:
    return freshness.age(now) < freshness.lifetime


def satisfies(freshness: Freshness, asked: Directives, now: float) -> bool:
    """May it answer a request with these directives, with no word from the origin?"""
    if not asked:
        return is_fresh(freshness, now)
    if _too_old_for(asked, freshness, now):
        return False
    left = freshness.lifetime - freshness.age(now)
    if b"max-stale" in asked and freshness.may_be_stale:
        if not asked[b"max-stale"]:
            return True
        left += parse_seconds(asked[b"max-stale"]) or 0
    return left > (parse_seconds(asked.get(b"min-fresh")) or 0)


def may_serve_while_revalidating(freshness: Freshness, asked: Directives, now: float) -> bool:
    return (
        freshness.may_be_stale
        and asked.keys().isdisjoint((b"no-cache", b"max-age", b"min-fresh"))
        and freshness.age(now) < freshness.lifetime + freshness.while_revalidating
    )


def may_serve_on_error(
    freshness: Freshness, asked: Directives, now: float, *, origin_answered: bool
) -> bool:
    """`stale-if-error` covers any failure. Without it, only an origin that is down (§4.2.4)."""
    if not freshness.may_be_stale:
        return False
    staleness = freshness.age(now) - freshness.lifetime
    if (allowed := parse_seconds(asked.get(b"stale-if-error"))) is not None:
        return staleness <= max(allowed, freshness.if_error or 0)
    if _too_old_for(asked, freshness, now):
        return False
    return not origin_answered if freshness.if_error is None else staleness <= freshness.if_error


def _too_old_for(asked: Directives, freshness: Freshness, now: float) -> bool:
    oldest = parse_seconds(asked.get(b"max-age"))
    if b"no-cache" in asked or oldest == 0:
        return True
    return oldest is not None and freshness.age(now) > oldest
