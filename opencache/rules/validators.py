"""Conditional requests, from clients and to origins (RFC 9110 §13, RFC 9111 §4.3)."""

import re

from opencache.rules.fields import Fields, Headers, members, parse_date, without

PRECONDITIONS = frozenset({b"if-match", b"if-unmodified-since"})
# Beside a weak tag, a date must be so many seconds old to be trusted.
WEAK_TAG_MARGIN = 60

_UNQUOTED_TAG = re.compile(rb"(?![Ww]/)[^\s\",]+")
# They describe the stored bytes, which a 304 does not replace (RFC 9111 §3.2).
_BOUND_TO_THE_BODY = frozenset(
    b"content-length content-encoding content-range content-md5 content-digest repr-digest "
    b"digest etag".split()
)


def _opaque(tag: bytes) -> bytes:
    return tag.removeprefix(b"W/")


def _is_strong_tag(tag: bytes) -> bool:
    return len(tag) >= 2 and tag[:1] == tag[-1:] == b'"' and tag.count(b'"') == 2


def _strong_date(response: Headers, margin: int = 1) -> bytes:
    """`Last-Modified`, if no second change could have had the same (RFC 9110 §8.8.2.2)."""
    modified = parse_date(response.get(b"last-modified"))
    date = parse_date(response.get(b"date"))
    if modified is not None and date is not None and date - modified >= margin:
        return response[b"last-modified"]
    return b""


def _names_bytes(tag: bytes) -> bool:
    """A strong tag, or one that only lacks its quotes, as Azure's do."""
    return tag.isascii() and (_is_strong_tag(tag) or bool(_UNQUOTED_TAG.fullmatch(tag)))


def version_of(response: Headers) -> bytes:
    """What can prove that another response has the same bytes, or nothing."""
    if (tag := response.get(b"etag")) is None:
        return _strong_date(response)
    if _names_bytes(tag):
        return tag
    # A weak tag on an encoded body is how a server says that it compresses anew each time.
    return b"" if b"content-encoding" in response else _strong_date(response, WEAK_TAG_MARGIN)


def if_range_fields(version: bytes, stored: Headers) -> Fields:
    """None where RFC 9110 §13.1.5 allows none. The part's own fields must then be the proof."""
    return [(b"If-Range", version)] if _is_strong_tag(version) or b"etag" not in stored else []


def is_same_version(version: bytes, stored: Headers, status: int, part: Headers) -> bool:
    """For the response to a range that was asked for with `if_range_fields`."""
    if part.get(b"etag") != stored.get(b"etag"):
        return False
    if part.get(b"content-encoding") not in (None, stored.get(b"content-encoding")):
        return False
    if _is_strong_tag(version):
        return True
    modified = part.get(b"last-modified")
    if version == stored.get(b"etag"):
        return modified in (None, stored.get(b"last-modified"))
    if modified is None:  # §15.3.7: a 206 that has passed `If-Range` should not repeat it
        return status == 206 and b"etag" not in stored
    return modified == version


def meets_preconditions(request: Headers, stored: Headers) -> bool:
    """False too where only the origin can tell (RFC 9110 §13.1.1, §13.1.4)."""
    if (tags := request.get(b"if-match")) is not None:
        tag = stored.get(b"etag", b"")
        return tags == b"*" or (_names_bytes(tag) and tag in members(tags))
    since = parse_date(request.get(b"if-unmodified-since"))
    modified = parse_date(stored.get(b"last-modified"))
    return since is not None and modified is not None and modified <= since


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
    if condition == stored.get(b"etag"):
        return _names_bytes(condition)
    return bool(condition) and condition == _strong_date(stored)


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
