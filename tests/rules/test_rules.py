"""The rules as plain functions, under arbitrary input."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opencache.rules import directives, fields, freshness, ranges, storable, targets, validators
from opencache.rules.hosts import normalise_host
from opencache.rules.policy import Policy
from opencache.rules.variants import as_selected, selector, vary_names

NAMES = (
    b"cache-control cdn-cache-control pragma expires date age last-modified etag vary range "
    b"content-encoding content-range accept-encoding accept-language if-none-match if-range "
    b"if-modified-since authorization connection"
).split()
PIECES = [
    *b'max-age s-maxage stale-if-error max-stale min-fresh no-cache bytes gzip W/ " \\ = , ; - / * '
    b"0 1 -1 1.5 ( ) : ? @ % q".split(),
    b" ",
    b"9" * 5000,
    b"Sun, 06 Nov 1994 08:49:37 GMT",
    b"Sun, 31 Feb 0000 24:61:61 GMT",
]
VALUES = st.lists(st.sampled_from(PIECES) | st.binary(max_size=4), max_size=6).map(b"".join)
HEADERS = st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=8)


@given(request=HEADERS, response=HEADERS, status=st.sampled_from([200, 206, 302, 404, 999]))
def test_arbitrary_header_values_never_raise(request, response, status):
    asked = directives.request_directives(request)
    told, expires = directives.response_directives(response)
    fresh = freshness.assess(
        status,
        response,
        told,
        expires,
        requested=1e9,
        received=1e9 + 1,
        calendar=1e9,
        policy=Policy(),
    )
    assert fresh.lifetime >= 0 and fresh.age(1e9 + 1) >= 0
    storable.why_not_storable(
        request, status, response, told, fresh, has_expires=bool(expires), allow_cookies=False
    )
    freshness.satisfies(fresh, asked, 2e9)
    freshness.may_serve_while_revalidating(fresh, asked, 2e9)
    freshness.may_serve_on_error(fresh, asked, 2e9, origin_answered=True)
    selector(vary_names(response), request)
    as_selected(request)
    validators.is_not_modified(request, response)
    validators.if_range_holds(request.get(b"if-range", b""), response)
    validators.confirms(request, response)
    validators.revalidation_fields(response)
    validators.version_of(response)
    for value in request.values():
        ranges.resolve(ranges.parse_range(b"bytes=" + value), 100)
        ranges.parse_content_range(b"bytes " + value)
        targets.same_host_target("a.example", b"/", value)
        targets.has_dot_segments(value)
        normalise_host(value)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 30)), min_size=1), st.integers(1, 50))
def test_resolved_spans_cover_exactly_the_bytes_asked_for(asked, length):
    value = b"bytes=" + b",".join(b"%d-%d" % (first, first + more) for first, more in asked)
    spans = ranges.resolve(ranges.parse_range(value), length)
    wanted = {n for first, more in asked for n in range(first, first + more + 1) if n < length}
    if len(asked) == 1:
        assert ranges.single_span(value, length) == (spans[0] if spans else None)
    assert [n for span in spans for n in range(*span)] == sorted(wanted)


@pytest.mark.parametrize(
    ("written", "time"),
    [
        (b"Sun, 06 Nov 1994 08:49:37 GMT", 784111777),
        (b"Sunday, 06-Nov-94 08:49:37 GMT", 784111777),
        (b"Sun Nov  6 08:49:37 1994", 784111777),
        (b"Sun, 06 Nov 1994 08:49:37 UTC", None),
        (b"0", None),
    ],
)
def test_dates(written, time):
    assert fields.parse_date(written) == time
