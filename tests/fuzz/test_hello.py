"""The server name, read from a ClientHello that may be anything."""

import asyncio
import socket
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opencache.edge.sni import NameReader
from tests.support.mangling import CUTS, EDITS, edited, packets
from tests.support.node import hello_for

NAMES = st.from_regex(r"[a-zA-Z][a-z0-9]{0,20}(\.[a-z]{1,9}){0,3}", fullmatch=True)


async def name_in(pieces):
    """None if the reader gives up. It must leave every byte for the real handshake."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client = socket.create_connection(listener.getsockname())
        accepted, _ = listener.accept()
    with client, accepted:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        accepted.setblocking(False)
        reading, name = asyncio.create_task(NameReader().read(accepted)), None
        for piece in pieces:
            client.sendall(piece)
            for _ in range(3):
                await asyncio.sleep(0)
        client.shutdown(socket.SHUT_WR)
        with suppress(ConnectionError):
            name = await asyncio.wait_for(reading, 20)
        accepted.setblocking(True)
        assert accepted.recv(2**16, socket.MSG_WAITALL) == b"".join(pieces)
        return name


@given(name=NAMES, cuts=CUTS)
async def test_a_good_hello_gives_its_name_in_any_packets(name, cuts):
    assert await name_in(packets(hello_for(name), cuts)) == name.lower()


# `ssl` reports a name that is not ASCII in this way, and the node's log leaves it out.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@given(edits=EDITS, cuts=CUTS)
async def test_a_damaged_hello_gives_a_plain_name_or_none(edits, cuts):
    name = await name_in(packets(edited(hello_for("films.example"), edits), cuts))
    assert name is None or (name.isascii() and name == name.lower())
