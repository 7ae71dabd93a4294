"""The PROXY protocol, written by hand and by HAProxy."""

import asyncio
import ipaddress
import socket
import subprocess

import pytest

from opencache.config.addresses import Address
from tests.support.node import Caller, certificate_for
from tests.support.programs import require

SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
FORGED = {"X-Forwarded-For": "203.0.113.9", "X-Forwarded-Proto": "https"}
HAPROXY = """
defaults
    timeout connect 5s
    timeout client 20s
    timeout server 20s
listen balancer
    bind fd@0
    server node {node} {option}
"""


def block(command, family, source, extra=b""):
    body = ipaddress.ip_address(source).packed * 2 + bytes(4) + extra
    return SIGNATURE + bytes([command, family]) + len(body).to_bytes(2) + body


@pytest.fixture
async def node(start, origin, tmp_path):
    origin.always(headers={})
    provider = {"tls": certificate_for(tmp_path, "films.example")}
    return await start(provider=provider, trusted_proxies="127.0.0.1", proxy_protocol=True)


@pytest.mark.parametrize("piece", [1, 500])
@pytest.mark.parametrize(
    ("header", "client"),
    [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n", "192.0.2.7"),
        (b"PROXY TCP6 2001:DB8::7 ::1 5000 80\r\n", "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (block(0x21, 0x11, "192.0.2.7", extra=b"\x04\x00\x01x"), "192.0.2.7"),
        (block(0x21, 0x21, "::ffff:192.0.2.7"), "192.0.2.7"),
        (block(0x20, 0x11, "192.0.2.7"), "127.0.0.1"),
    ],
)
async def test_the_header_names_the_client_whose_own_word_is_not_taken(
    node, origin, header, client, piece
):
    connection = await node.connect()
    for start in range(0, len(header), piece):
        connection.send(header[start : start + piece])
        await asyncio.sleep(0)
    assert (await connection.ask(headers=FORGED).response()).status == 200
    told = origin.requests[0].headers
    assert (told["x-forwarded-for"], told["x-forwarded-proto"]) == (client, "http")


@pytest.mark.parametrize(
    "header",
    [
        b"",
        b"PROXY TCP4 nobody 192.0.2.1 5000 80\r\n",
        b"PROXY TCP6 ::1%evil ::1 5000 80\r\n",
        b"PROXY TCP4 192.0.2.7\r\n",
        b"PROXY " + b"a" * 200,
        block(0x31, 0x11, "192.0.2.7"),
        block(0x21, 0x21, "192.0.2.7"),
    ],
)
async def test_a_trusted_proxy_with_no_good_header_is_closed(node, origin, logs, header):
    assert await (await node.connect()).send(header).ask().is_closed()
    assert not origin.requests
    assert logs[-1]["event"] == "a trusted proxy sent no valid PROXY header"


async def test_others_need_no_header_and_may_send_none(start, origin):
    origin.always()
    node = await start(trusted_proxies="192.0.2.1", proxy_protocol=True)
    assert (await node.get()).status == 200
    liar = (await node.connect()).send(b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 80\r\n")
    assert (await liar.ask().response()).status == 400


@pytest.mark.parametrize("option", ["send-proxy", "send-proxy-v2"])
async def test_tls_through_haproxy_as_a_tcp_balancer(node, origin, tmp_path, option):
    with socket.create_server(("127.0.0.5", 0)) as listener:
        address = Address(*listener.getsockname())
        text = HAPROXY.format(node=node.addresses["https"][0], option=option)
        (tmp_path / "haproxy.cfg").write_text("global\n    maxconn 50\n" + text)
        command = [require("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg"]
        with subprocess.Popen(command, stdin=listener) as haproxy:
            try:
                front = Caller({"https": [address]})
                client = await front.connect("https", sni="films.example", source="127.0.0.9")
                assert (await client.ask().response()).status == 200
                client.close()
            finally:
                haproxy.kill()
    assert origin.requests[0].headers["x-forwarded-for"] == "127.0.0.9"
