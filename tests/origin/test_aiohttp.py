"""Each thing that origin/framing.py assumes of aiohttp's parser. Run it before an upgrade."""

import gzip

import pytest
from aiohttp.http import HttpProcessingError

from opencache.origin.errors import OriginError
from opencache.origin.framing import MAX_FIELDS, _Parsed

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


async def test_fields_keep_their_order_spelling_and_bytes():
    message = _Parsed(OK + b"x-b: \xff\r\nX-A: 1\r\nx-b: 2\r\n\r\n").message
    assert list(message.raw_headers) == [(b"x-b", b"\xff"), (b"X-A", b"1"), (b"x-b", b"2")]


async def test_a_reason_keeps_its_bytes():
    reason = _Parsed(b"HTTP/1.1 200 Tr\xe8s bien\r\n\r\n").message.reason
    assert reason.encode(errors="surrogateescape") == b"Tr\xe8s bien"


async def test_a_bare_line_feed_ends_a_line():
    assert _Parsed(b"HTTP/1.1 200 OK\nX: 1\n\n").message.headers["X"] == "1"


async def test_a_folded_field_becomes_one_line():
    [(_, value)] = _Parsed(OK + b"X: one\r\n two\r\n\r\n").message.raw_headers
    assert value.split() == [b"one", b"two"] and b"\n" not in value


async def test_the_count_of_fields_is_limited():
    with pytest.raises(OriginError):
        _Parsed(OK + b"X: 1\r\n" * (MAX_FIELDS + 1) + b"\r\n")


@pytest.mark.parametrize(
    ("head", "should_close"),
    [
        (OK + b"Content-Length: 1\r\n\r\n", False),
        (CHUNKED, False),
        (OK + b"Content-Length: 1\r\nConnection: x, Close\r\n\r\n", True),
        (OK + b"\r\n", True),
        (b"HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\n", True),
    ],
)
async def test_it_knows_when_a_connection_will_not_last(head, should_close):
    assert _Parsed(head).message.should_close == should_close


async def test_chunks_end_with_their_last_byte_and_no_sooner():
    parsed, chunks = _Parsed(CHUNKED), b"2;x=y\r\nhi\r\n0\r\nTrailer: 1\r\n\r\n"
    assert (parsed.feed(chunks[:-1]), parsed.has_ended) == (b"hi", False)
    assert (parsed.feed(chunks[-1:]), parsed.has_ended) == (b"", True)


async def test_it_holds_back_no_part_of_a_large_body():
    chunk = b"%x\r\n%b\r\n" % (1000, bytes(1000))
    assert _Parsed(CHUNKED).feed(chunk * 2000) == bytes(2_000_000)


async def test_it_leaves_a_body_compressed():
    packed = gzip.compress(b"text")
    parsed = _Parsed(CHUNKED[:-2] + b"Content-Encoding: gzip\r\n\r\n")
    assert parsed.feed(b"%x\r\n%b\r\n" % (len(packed), packed)) == packed


async def test_bad_chunks_raise_at_once():
    with pytest.raises(HttpProcessingError):
        _Parsed(CHUNKED)._parser.feed_data(b"not a size\r\n")


@pytest.mark.parametrize("surplus", [b"\0", b"HTTP/1.1 2", OK + b"Content-Length: 2\r\n\r\nno"])
async def test_what_follows_the_chunks_does_not_touch_them(surplus):
    parsed = _Parsed(CHUNKED)
    assert (parsed.feed(b"2\r\nhi\r\n0\r\n\r\n" + surplus), parsed.has_ended) == (b"hi", True)
