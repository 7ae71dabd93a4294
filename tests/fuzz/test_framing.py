"""Requests and responses, beside h11 as an independent reader."""

from contextlib import suppress

import h11
from hypothesis import given
from hypothesis import strategies as st

from opencache.config.settings import LimitSettings
from opencache.edge.http1.parser import RequestParser
from opencache.edge.refusal import Refusal
from opencache.origin.errors import OriginError
from opencache.origin.framing import ResponseReader
from opencache.rules.fields import deserialise, serialise
from tests.support.mangling import CUTS, mangled, packets

FIELDS = [
    *(b"X: y", b"Connection: close", b"Connection: keep-alive, x", b"Expect: 100-continue"),
    *(b"Connection: upgrade\r\nUpgrade: h2c", b"Content-Length: 3", b"Transfer-Encoding: chunked"),
    *(b"Transfer-Encoding: gzip, chunked", b"X: folded\r\n line"),
]
BODIES = st.binary(max_size=9) | st.just(b"GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n")


@st.composite
def messages(draw, first_lines, fields=FIELDS):
    lines = [
        draw(st.sampled_from(first_lines)),
        *draw(st.lists(st.sampled_from(fields), max_size=2)),
    ]
    body = draw(BODIES)
    if draw(st.booleans()):
        lines.append(b"Content-Length: %d" % len(body))
    else:
        lines.append(b"Transfer-Encoding: chunked")
        extension, trailer = draw(st.sampled_from([(b"", b""), (b";a=b", b"T: 1\r\n")]))
        chunk = b"%x%b\r\n%b\r\n" % (len(body), extension, body) if body else b""
        body = b"%b0\r\n%b\r\n" % (chunk, trailer)
    return b"\r\n".join([*lines, b"", body])


REQUEST_LINES = [
    b"%b\r\nHost: a" % line
    for line in (b"GET /a?b HTTP/1.1", b"PUT http://b/c HTTP/1.1", b"POST / HTTP/1.0")
]
STATUS_LINES = [
    *(b"HTTP/1.1 200 OK", b"HTTP/1.0 200 OK", b"HTTP/1.1 204 None", b"HTTP/1.1 304 "),
    b"HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 404 Lost",
]
REQUESTS = mangled(st.lists(messages(REQUEST_LINES), min_size=1, max_size=3).map(b"".join))
RESPONSES = mangled(messages(STATUS_LINES))


async def requests_in(pieces):
    """Those that arrived whole, each with its body."""
    begun = []
    parser = RequestParser(LimitSettings(), begun.append, lambda: None)
    with suppress(Refusal):
        for piece in pieces:
            parser.feed(piece)
    whole = [each for each in begun if not each.body or each.body.complete]
    return [
        (each.method, each.target, each.fields, await each.body.read() if each.body else b"")
        for each in whole
    ]


def response_in(pieces):
    """None if it is refused or incomplete."""
    reader = ResponseReader(b"GET")
    with suppress(OriginError):
        body = b"".join(map(reader.feed, pieces))
        if reader.is_complete:
            return reader.head, body, reader.may_reuse
    return None


def read_by_h11(role, data):
    """The first message's body and what follows it, or None."""
    reader, body = h11.Connection(role), b""
    if role is h11.CLIENT:
        reader.send(h11.Request(method="GET", target="/", headers=[("Host", "a")]))
    reader.receive_data(data)
    with suppress(h11.RemoteProtocolError):
        while (event := reader.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
            if isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.EndOfMessage):
                return body, reader.trailing_data[0]
    return None


def is_safe_to_pass_on(fields):
    block = serialise(fields)
    lines = block.count(b"\r"), block.count(b"\n"), block.count(b"\0")
    return lines == (len(fields), len(fields), 0) and deserialise(block) == fields


@given(stream=REQUESTS, cuts=CUTS)
async def test_requests_are_the_same_in_any_packets_and_safe_to_pass_on(stream, cuts):
    requests = await requests_in([stream])
    assert await requests_in(packets(stream, cuts)) == requests
    for _, target, fields, body in requests:
        assert target.startswith(b"/") and min(target) > 0x20 and is_safe_to_pass_on(fields)
        if stream and (other := read_by_h11(h11.SERVER, stream)):
            assert other[0] == body
        stream = other[1] if stream and other else b""


@given(stream=RESPONSES, cuts=CUTS)
async def test_a_response_is_the_same_in_any_packets_and_safe_to_pass_on(stream, cuts):
    response = response_in([stream])
    assert response_in(packets(stream, cuts)) == response
    if response:
        head, body, may_reuse = response
        assert is_safe_to_pass_on(head.fields) and head.status_line.count(b"\r") == 1
        if other := read_by_h11(h11.CLIENT, stream):
            assert other[0] == body and not (may_reuse and other[1])


@given(stream=messages(STATUS_LINES[:1], [b"X: y"]), surplus=st.binary(max_size=20), cuts=CUTS)
async def test_a_connection_is_reused_exactly_when_nothing_follows(stream, surplus, cuts):
    _, body, may_reuse = response_in(packets(stream + surplus, cuts))
    assert (body, may_reuse) == (read_by_h11(h11.CLIENT, stream)[0], not surplus)
