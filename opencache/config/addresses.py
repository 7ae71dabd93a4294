"""Listen addresses and host names."""

import ipaddress
import os
import re
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, PlainValidator, ValidationInfo, WithJsonSchema

from opencache.config.section import beside_the_file, listed
from opencache.rules.hosts import normalise_host

UNIX = "unix:"
MAX_SOCKET_PATH = 107


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def overlaps(self, other: "Address") -> bool:
        """Whether the two could not both be listened on."""
        is_anywhere = not {self.host, other.host}.isdisjoint(("0.0.0.0", "::"))
        shares_a_port = self.port == other.port != 0 and self.family == other.family
        return shares_a_port and (is_anywhere or self.host == other.host)

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET


@dataclass(frozen=True)
class UnixAddress(Address):
    """Its `host` is the socket's path."""

    port: int = 0

    def __str__(self) -> str:
        return UNIX + self.host

    @property
    def is_loopback(self) -> bool:
        return True

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_UNIX


def parse_address(value: object) -> Address:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", str(value).strip())
    try:
        if not match or int(match[3]) > 65535:
            raise ValueError
        host = match[1] or match[2]
        host = "127.0.0.1" if host == "localhost" else str(ipaddress.ip_address(host))
    except ValueError:
        raise ValueError(
            f'{value!r} is not an IP address and port, such as 127.0.0.1:8080 or "[::]:443"'
        ) from None
    return Address(host, int(match[3]))


def _address_or_socket(value: object, info: ValidationInfo) -> Address:
    if not (written := str(value).strip()).startswith(UNIX):
        try:
            return parse_address(value)
        except ValueError as error:
            raise ValueError(f"{error}, or a socket, such as unix:/run/films/edge.sock") from None
    path = beside_the_file(Path(name := written.removeprefix(UNIX).strip()), info).absolute()
    if not name or "\0" in name:
        raise ValueError("should name a socket, such as unix:/run/films/edge.sock")
    if len(os.fsencode(path)) > MAX_SOCKET_PATH:
        raise ValueError(f"a socket's whole path can be at most {MAX_SOCKET_PATH} bytes")
    return UnixAddress(str(path))


def _host(written: str) -> str:
    text = written.strip()
    if text.count(":") > 1 and not text.startswith("["):
        text = f"[{text}]"
    try:
        host = normalise_host(text.encode("ascii" if text.isascii() else "idna"))
    except UnicodeError:
        host = None
    if host is None:
        hint = "; write it with no scheme or path" * ("/" in text)
        raise ValueError(f"{written!r} is not a host name or IP address{hint}")
    return host


def _host_pattern(written: str) -> str:
    return "*." + _host(written[2:]) if written.startswith("*.") else _host(written)


def one_or_many(kind: str) -> WithJsonSchema:
    return WithJsonSchema({"type": [kind, "array"], "items": {"type": kind}})


Addresses = Annotated[
    tuple[Annotated[Address, PlainValidator(parse_address)], ...],
    BeforeValidator(listed),
    one_or_many("string"),
]
AddressOrSocket = Annotated[
    Address, PlainValidator(_address_or_socket), WithJsonSchema({"type": "string"})
]
AddressesOrSockets = Annotated[
    tuple[AddressOrSocket, ...], BeforeValidator(listed), one_or_many("string")
]
Host = Annotated[str, AfterValidator(_host)]
HostPattern = Annotated[str, AfterValidator(_host_pattern)]
