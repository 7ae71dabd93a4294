"""HTTP/2 frames, and the fields in them."""

import asyncio
from collections import OrderedDict
from contextlib import suppress
from typing import NamedTuple

import h11
import hpack
import uvloop
from hyperframe import frame as frames
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from opencache.config.settings import LimitSettings
from opencache.edge.batch import Batch
from opencache.edge.http1.parser import RequestParser
from opencache.edge.http2.connection import Http2Connection
from opencache.edge.http2.heads import read_request
from opencache.edge.places import Place
from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer
from opencache.limits import Limits
from opencache.origin.question import Question
from opencache.rules.fields import HOP_BY_HOP, serialise, without
from tests.support.mangling import CUTS, mangled, packets

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frames.SettingsFrame(0).serialize()
LIMITS = LimitSettings(streams=3)
TEXT = st.binary(max_size=4) | st.sampled_from([b"a\r\nb: c", b" a", b"3", b"chunked", b"a b"])
NAMES = [b"x", b"host", b"cookie", b"content-length", b"transfer-encoding", b"te", b"expect"]


@st.composite
def field_lists(draw):
    def usually(*values):
        return draw(st.sampled_from(values) if draw(st.integers(0, 9)) else TEXT)

    pseudo = [
        (b":method", usually(b"GET", b"GET", b"PUT", b"HEAD")),
        (b":scheme", usually(b"https")),
        (b":authority", usually(b"a")),
        (b":path", usually(b"/small", b"/large", b"/slow", b"/refused") + usually(b"")),
    ]
    return pseudo + [(usually(*NAMES), usually(b"a", b"3")) for _ in range(draw(st.integers(0, 2)))]


class Settings(NamedTuple):
    """hyperframe would refuse to write a bad one."""

    name: int
    value: int

    def serialize(self):
        return b"\0\0\6\4\0\0\0\0\0" + self.name.to_bytes(2) + self.value.to_bytes(4)


@st.composite
def conversations(draw):
    encoder, stream, said = hpack.Encoder(), -1, []
    for kind in draw(st.lists(st.integers(0, 9), min_size=1, max_size=12)):
        ending = draw(st.sampled_from([(), ("END_STREAM",)]))
        if kind < 3 or stream < 0:
            block = encoder.encode(draw(field_lists()))
            said.append(
                frames.HeadersFrame(stream := stream + 2, block, flags=("END_HEADERS", *ending))
            )
            continue
        some, size = draw(st.sampled_from(range(1, stream + 1, 2))), 2 ** draw(st.integers(0, 30))
        said.append(
            [
                frames.DataFrame(some, b"abc", flags=ending),
                frames.DataFrame(some, flags=ending),
                frames.RstStreamFrame(some),
                frames.WindowUpdateFrame(draw(st.sampled_from([0, some])), size),
                Settings(draw(st.integers(1, 9)), size - 1),
                frames.PingFrame(0, bytes(8), flags=draw(st.sampled_from([(), ("ACK",)]))),
                frames.GoAwayFrame(0),
            ][kind - 3]
        )
    return b"".join(each.serialize() for each in said)


class Socket(asyncio.Transport):
    def __init__(self, connection):
        self.connection, self.is_closed = connection, False

    def close(self):
        if not self.is_closed:
            self.is_closed = True
            asyncio.get_running_loop().call_soon(self.connection.connection_lost, None)

    abort = close
    write = set_write_buffer_limits = lambda *_: None

    def is_closing(self):
        return self.is_closed


def as_the_origin_reads(request):
    """How many requests it finds in what it would be sent, less the body."""
    lines = serialise(without(request.fields, HOP_BY_HOP | {b"host", b"content-length"}))
    question = Question(request.method, "https", "a", request.target, [], request.body)
    origin = h11.Connection(h11.SERVER)
    origin.receive_data(question.head(b"a", request.target, lines))
    read = origin.next_event()
    return read.method, read.target, origin.trailing_data[0]


async def converse(pieces, drains_after):
    limits, requests = Limits(), []
    limits.connections.fix(2)
    limits.unsent.fix(2**20)

    async def slowly(request, responder):
        while request.body and await request.body.read():
            pass
        responder.start(request, b"HTTP/1.1 200 OK\r\n", length_unknown=True)
        for _ in range(3):
            await responder.drained()
            responder.offer(bytes(200_000))
        responder.finish()

    def handle(request, responder):
        requests.append(request)
        if responder.place.limits is not limits:
            responder.place.claim(limits)
        if request.target == b"/refused":
            raise Refusal(404, "no")
        if request.target == b"/slow":
            return slowly(request, responder)
        size = 200_000 if request.target == b"/large" else 1
        return responder.send(request, b"HTTP/1.1 200 OK\r\n", [bytes(size)])

    place = Place(OrderedDict())
    connection = Http2Connection(handle, Peer("", "", False), LIMITS, place, Batch(), lambda _: 0)
    connection.connection_made(socket := Socket(connection))
    for number, piece in enumerate([PREFACE, *pieces]):
        if not socket.is_closed:
            connection.data_received(piece)
        if number == drains_after:
            connection.drain()
        for _ in range(3):
            await asyncio.sleep(0)
    socket.close()
    for _ in range(3):
        await asyncio.sleep(0)
    assert len(asyncio.all_tasks()) == 1
    assert [limit.total() for limit in limits.all()] == [0] * 9
    return requests


@given(conversations() | mangled(conversations()), CUTS, st.integers(0, 9))
def test_any_frames_leave_no_fault_and_hold_nothing(said, cuts, drains_after):
    async def run():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: logs.append(context))
        return await converse(packets(said, cuts), drains_after)

    with capture_logs() as logs:
        requests = uvloop.run(run())
    assert logs == []
    for request in requests:
        assert as_the_origin_reads(request) == (request.method, request.target, b"")


@given(st.lists(st.tuples(st.sampled_from(NAMES), TEXT), max_size=3), st.binary(max_size=3))
def test_a_request_is_accepted_only_if_http_1_would_accept_it(fields, path):
    """libnghttp2 has already refused a value with a control or with space around it."""
    fields = [(name, value) for name, value in fields if value.strip() == value]
    fields = [field for field in fields if all(32 <= byte != 127 for byte in field[1])]
    pseudo = {b":method": b"GET", b":scheme": b"https", b":authority": b"a", b":path": b"/" + path}
    with suppress(Refusal):
        ours, theirs = read_request([*pseudo.items(), *fields], True, LIMITS, lambda: None), []
        lines = serialise([(b"host", b"a"), *without(ours.fields, {b"host"})])
        parser = RequestParser(LIMITS, theirs.append, lambda: None)
        try:
            parser.feed(b"GET /%b HTTP/1.1\r\n%b\r\n" % (path, lines))
        except Refusal as refusal:
            raise AssertionError(refusal.cause) from None
        assert [(each.target, each.headers) for each in theirs] == [(ours.target, ours.headers)]
