"""The header by which a TCP balancer names its client: HAProxy's PROXY protocol, 1 and 2."""

import ipaddress
import socket

from opencache.edge.readiness import readable

_SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
_FIXED_SIZE = 16
_SHORTEST_LINE, _LONGEST_LINE = len(b"PROXY UNKNOWN\r\n"), 107
_LOCAL, _PROXY = 0x20, 0x21
# By the byte for family and transport: the size of an address, for TCP over IPv4 and IPv6.
_ADDRESS_SIZES = {0x11: 4, 0x21: 16}
# Of those that `header_for` writes.
LONGEST_HEADER = _FIXED_SIZE + 2 * 16 + 4


class BadHeader(ConnectionError):
    pass


def header_for(client: socket.socket, address: str) -> bytes:
    """Version 2. `address` is the client's own, or what a balancer gave for it. Raises OSError."""
    peer, local = client.getpeername(), client.getsockname()
    source, destination = (ipaddress.ip_address(each).packed for each in (address, local[0]))
    if len(destination) != len(source):
        destination = bytes(len(source))
    ports: bytes = (peer[1] if peer[0] == address else 0).to_bytes(2) + local[1].to_bytes(2)
    kind = bytes([_PROXY, 0x11 if len(source) == 4 else 0x21])
    return _SIGNATURE + kind + (2 * len(source) + 4).to_bytes(2) + source + destination + ports


def begins_with_header(client: socket.socket) -> bool:
    """Some of its bytes must have come."""
    return client.recv(len(_SIGNATURE), socket.MSG_PEEK).startswith((_SIGNATURE, b"PROXY "))


def address_in(header: bytes) -> str:
    """Of a whole header of version 2. Raises BadHeader."""
    is_block = header.startswith(_SIGNATURE) and len(header) >= _FIXED_SIZE
    if not (address := is_block and _address_in_block(header, header[_FIXED_SIZE:])):
        raise BadHeader
    return address


async def read_client_address(client: socket.socket) -> str | None:
    """None if the balancer speaks for itself. It consumes the header alone. Raises OSError."""
    header = await _receive(client, _SHORTEST_LINE)
    if header.startswith(_SIGNATURE):
        header += await _receive(client, _FIXED_SIZE - _SHORTEST_LINE)
        return _address_in_block(header, await _receive(client, int.from_bytes(header[14:])))
    if not header.startswith(b"PROXY "):
        raise BadHeader
    while not header.endswith(b"\n") and len(header) < _LONGEST_LINE:
        await readable(client)
        line, end, _ = client.recv(_LONGEST_LINE - len(header), socket.MSG_PEEK).partition(b"\n")
        header += await _receive(client, max(1, len(line + end)))
    return _address_in_line(header)


def _address_in_line(line: bytes) -> str | None:
    match line.removesuffix(b"\r\n").split(b" ") if line.endswith(b"\r\n") else []:
        case [_, b"UNKNOWN", *_]:
            return None
        case [_, b"TCP4" | b"TCP6", source, _, port, _] if port.isdigit() and b"%" not in source:
            return _written(source.decode("latin-1"))
    raise BadHeader


def _address_in_block(fixed: bytes, rest: bytes) -> str | None:
    command, size = fixed[12], _ADDRESS_SIZES.get(fixed[13])
    if command == _LOCAL or (command == _PROXY and not size):
        return None
    if command != _PROXY or not size or len(rest) < 2 * size + 4:
        raise BadHeader
    return _written(rest[:size])


def _written(source: str | bytes) -> str:
    try:
        address = ipaddress.ip_address(source)
    except ValueError:
        raise BadHeader from None
    return str(getattr(address, "ipv4_mapped", None) or address)


async def _receive(client: socket.socket, size: int) -> bytes:
    received = bytearray()
    while len(received) < size:
        try:
            piece = client.recv(size - len(received))
        except BlockingIOError:
            await readable(client)
            continue
        if not piece:
            raise ConnectionError("the connection ended within its PROXY header")
        received += piece
    return bytes(received)
