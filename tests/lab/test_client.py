import asyncio
import contextlib

import pytest

from opencache.lab.load.http1 import BadResponse, Client
from opencache.lab.load.target import Target
from opencache.lab.stage.bodies import Body

BODY = Body("/a", 5)
BYTES = BODY.read(0, 5)
OK = b"HTTP/1.1 200 OK\r\n"
WHOLE = OK + b"Content-Length: 5\r\n\r\n" + BYTES


@contextlib.asynccontextmanager
async def client_of(*replies, timeout=30):
    """Each connection gets these replies in turn, and is then closed. None is silence."""
    connections = []

    async def converse(reader, writer):
        connections.append(writer)
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            for reply in replies:
                await reader.readuntil(b"\r\n\r\n")
                writer.write(await reader.read() if reply is None else reply)

    async with await asyncio.start_server(converse, "127.0.0.1", 0) as server:
        target = Target(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        with contextlib.closing(Client("films.example", target, timeout)) as client:
            yield client, connections


@pytest.mark.parametrize(
    "reply",
    [
        WHOLE,
        OK + b"Transfer-Encoding: chunked\r\n\r\n5\r\n" + BYTES + b"\r\n0\r\n\r\n",
        OK + b"\r\n" + BYTES,
        b"HTTP/1.1 103 Early Hints\r\n\r\n" + WHOLE,
    ],
    ids=["length", "chunked", "close", "interim"],
)
async def test_every_framing_is_read(reply):
    async with client_of(reply) as (client, _):
        response = await client.get("/a", BODY)
    assert (response.status, response.body_is_right) == (200, True)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (WHOLE[:-1], "closed early"),
        (b"", "closed early"),
        (b"SSH-2.0\r\n", "not an HTTP response"),
        (OK + b"Long: " + b"x" * 300_000, "too large"),
    ],
    ids=["cut", "nothing", "other protocol", "endless head"],
)
async def test_a_bad_response_names_its_cause(reply, cause):
    async with client_of(reply) as (client, _):
        with pytest.raises(BadResponse, match=cause):
            await client.get("/a", BODY)


async def test_a_connection_is_reused_and_one_closed_under_a_request_is_replaced():
    async with client_of(WHOLE, WHOLE, b"") as (client, connections):
        statuses = [(await client.get("/a", BODY)).status for _ in range(3)]
    assert (statuses, len(connections)) == ([200] * 3, 2)


async def test_silence_times_out():
    async with client_of(None, timeout=0.05) as (client, _):
        with pytest.raises(TimeoutError):
            await client.get("/a", BODY)
