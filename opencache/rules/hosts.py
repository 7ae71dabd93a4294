"""Host names: one spelling for each, and who owns which."""

import ipaddress
import re
from collections.abc import Mapping
from typing import TypeVar

Owner = TypeVar("Owner")

_AUTHORITY = re.compile(
    rb"(?:([a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63}){0,126})\.?|\[([0-9a-f:.]{2,45})\])(?::\d{0,5})?"
)


def normalise_host(authority: bytes) -> str | None:
    """Lower case, with no port or final dot; an IPv6 address in brackets. None if malformed."""
    match = _AUTHORITY.fullmatch(authority.lower())
    if not match:
        return None
    if match[1]:
        return match[1].decode()
    try:
        return f"[{ipaddress.IPv6Address(match[2].decode())}]"
    except ValueError:
        return None


def is_address(host: str) -> bool:
    """Whether a normalised host is an IP address, and not a name."""
    return bool(re.fullmatch(r"[\d.]+|\[.*", host))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def find_owner(owners: Mapping[str, Owner], host: str) -> Owner | None:
    """An exact name wins, then the nearest `*.` name, which covers any depth below it."""
    if host in owners:
        return owners[host]
    while host := host.partition(".")[2]:
        if f"*.{host}" in owners:
            return owners[f"*.{host}"]
    return None
