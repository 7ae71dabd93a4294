"""Conditional requests, from clients and to origins (RFC 9110 §13, RFC 9111 §4.3)."""

from opencache.rules.fields import Fields, Headers, members, parse_date, without

# They describe the stored bytes, which a 304 does not replace (RFC 9111 §3.2).
_BOUND_TO_THE_BODY = frozenset(
    b"content-length content-encoding content-range content-md5 content-digest repr-digest "
    b"digest etag".split()
)


def _opaque(tag: bytes) -> bytes:
    return tag.removeprefix(b"W/")


def _is_strong_tag(tag: bytes) -> bool:
    return len(tag) >= 2 and tag[:1] == tag[-1:] == b'"' and tag.count(b'"') == 2


def strong_validator(response: Headers) -> bytes:
    """What `If-Range` can use to prove that two responses have the same bytes, or nothing."""
    if (tag := response.get(b"etag")) is not None:
        return tag if _is_strong_tag(tag) and tag.isascii() else b""
    modified = parse_date(response.get(b"last-modified"))
    date = parse_date(response.get(b"date"))
    if modified is not None and date is not None and date - modified >= 1:  # §8.8.2.2
        return response[b"last-modified"]
    return b""


def revalidation_fields(stored: Headers) -> Fields:
    pairs = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(ask, stored[name]) for ask, name in pairs if name in stored and stored[name].isascii()]


def is_not_modified(request: Headers, stored: Headers) -> bool:
    if (tags := request.get(b"if-none-match")) is not None:
        tag = stored.get(b"etag")
        return tags == b"*" or (tag is not None and _opaque(tag) in map(_opaque, members(tags)))
    since = parse_date(request.get(b"if-modified-since"))
    if since is None:
        return False
    modified = parse_date(stored.get(b"last-modified", stored.get(b"date")))
    return modified is not None and modified <= since


def if_range_holds(condition: bytes, stored: Headers) -> bool:
    if condition.startswith((b'"', b"W/")):
        return _is_strong_tag(condition) and condition == stored.get(b"etag")
    dated: Headers = {name: stored[name] for name in (b"date", b"last-modified") if name in stored}
    return bool(condition) and condition == strong_validator(dated)


def confirms(update: Headers, stored: Headers) -> bool:
    """Is this 304 about the stored response (RFC 9111 §4.3.4)?"""
    if b"etag" in update and b"etag" in stored:
        return _opaque(update[b"etag"]) == _opaque(stored[b"etag"])
    if b"last-modified" in update and b"last-modified" in stored:
        return parse_date(update[b"last-modified"]) == parse_date(stored[b"last-modified"])
    return True


def merge(stored: Fields, update: Fields) -> Fields:
    """The stored fields as a 304 leaves them."""
    newer = without(update, _BOUND_TO_THE_BODY)
    return without(stored, {name.lower() for name, _ in newer}) + newer
