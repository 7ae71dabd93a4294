"""What a new node is to be, with every answer checked."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from opencache.config.addresses import HostPattern
from opencache.config.provider import BaseUrl, Name
from opencache.config.units import MAX_CAPACITY, parse_size
from opencache.rules.hosts import is_address

STUB = "http://127.0.0.1:8000"
SERVICE_STORE, SERVICE_STATE = Path("/var/cache/opencache"), Path("/var/lib/opencache")


@dataclass(frozen=True)
class Plan:
    folder: Path
    name: str
    hosts: tuple[str, ...]
    origin: str
    capacity: str
    # None keeps the cache in memory.
    store: Path | None
    # The certificate and its key. None has a throw-away pair written.
    tls: tuple[Path, Path] | None
    is_public: bool
    has_systemd: bool
    has_haproxy: bool

    @property
    def stem(self) -> str:
        """Of the provider's files."""
        return re.sub(r"[^\w-]+", "-", self.name).strip("-") or "provider"

    @property
    def is_self_signed(self) -> bool:
        return not self.tls and not self.has_haproxy

    @property
    def sample_host(self) -> str:
        return self.hosts[0].replace("*", "www")


def name_for(host: str) -> str:
    """The label before the last: films, for video.films.example."""
    return host if is_address(host) else host.split(".")[-2:][0]


def provider_name(written: str) -> str:
    return _checked(Name, written)


def host_names(written: str) -> tuple[str, ...]:
    if not (names := written.replace(",", " ").split()):
        raise ValueError("should be a host name, such as films.example")
    return tuple(_checked(HostPattern, each) for each in names)


def origin_url(written: str) -> str:
    return _checked(BaseUrl, written)


def capacity_size(written: str) -> str:
    if not 2**20 <= parse_size(written) <= MAX_CAPACITY:
        raise ValueError(f"{written!r} should be from 1MiB to 4PiB, such as 500GB")
    return written.strip()


def _checked(kind: Any, written: str) -> str:
    try:
        return TypeAdapter[str](kind).validate_python(written)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["ctx"]["error"]) from None
