"""The node's settings file."""

import ipaddress
import re
from contextlib import suppress
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    IPvAnyNetwork,
    model_validator,
)
from yarl import URL

from opencache.config.addresses import Address, Addresses, AddressesOrSockets, Host, one_or_many
from opencache.config.allocator import AllocatorSettings
from opencache.config.provider import BaseUrl, ProviderSettings, TlsSettings
from opencache.config.section import BadValue, RelativePath, Section, listed
from opencache.config.units import (
    MAX_CAPACITY,
    Duration,
    PositiveCount,
    PositiveDuration,
    PositiveSize,
    Size,
    format_size,
    parse_count,
)
from opencache.rules.hosts import is_loopback

KIB = 1024
MIB = 1024 * KIB
MAX_WORKERS = 256


class ListenSettings(Section):
    http: Addresses = ()
    https: AddressesOrSockets = ()
    """On `unix:PATH`, a sealed provider's node takes clients from the operator's."""
    admin: Addresses = ()
    """The operator's status, metrics and dashboard."""
    control: Addresses = ()
    """The providers' API."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        kinds: dict[Address, str] = {}
        for kind, addresses in self:
            for address in addresses:
                for other in filter(address.overlaps, kinds):
                    cause = f"{address} is already used by {kinds[other]}, which listens on {other}"
                    raise BadValue((kind,), cause)
                kinds[address] = kind
        if not self.http and not self.https:
            raise ValueError("needs an http or https address")
        return self


class StorageSettings(Section):
    hints = dict.fromkeys(("size", "max_size", "cache_size", "total", "space", "disk"), "capacity")

    capacity: PositiveSize = 1024 * MIB
    """Such as 500GB, rounded down to whole slots."""
    slots: PositiveCount = 1024
    """In place of `capacity`, which is then `slots` times `slot_size`."""
    slot_size: PositiveSize = MIB
    """The unit in which space moves."""
    path: RelativePath | None = None
    """The store's folder. Left out: memory only."""
    memory: Size = 256 * MIB
    """With a path or several workers: the hot set kept in memory, which the workers divide."""
    secret_file: RelativePath | None = None
    """With a path: where the node's secret is kept. Left out: in the store's folder."""
    eviction: Literal["lru", "slru", "adaptive"] = "lru"
    """`adaptive` keeps popular entries longer, and spares a disk what is asked for only once."""
    lend: bool = True
    """Lets a partition use space that others leave idle."""
    slice_size: Annotated[Size, Field(ge=KIB, le=16 * MIB)] | None = None
    """Large objects are stored in pieces of this size. Left out: 1MiB."""
    max_object: PositiveSize | None = None
    """The most that one response stores. Left out: an eighth of the capacity."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set & {"capacity", "slots"}
        slots = self.capacity // self.slot_size if "capacity" in given else self.slots
        if len(given) > 1:
            raise BadValue(("capacity",), "stands in place of slots; give only one of the two")
        if not slots:
            cause = f"is less than one slot of {format_size(self.slot_size)}; write it like 500GB"
            raise BadValue(("capacity",), cause)
        if slots * self.slot_size > MAX_CAPACITY:
            raise BadValue((*(given or ["slot_size"]),), "the capacity is more than 4 PiB")
        vars(self).update(slots=slots, capacity=slots * self.slot_size)  # the model is frozen
        if self.secret_file and not self.path:
            raise BadValue(("secret_file",), "needs storage.path")
        return self


class LimitSettings(Section):
    head_size: Annotated[Size, Field(ge=256)] = 64 * KIB
    """Of a request's head; 431 past it."""
    target_size: PositiveSize = 16 * KIB
    """Of a request's target; 414 past it."""
    fields: PositiveCount = 200
    """Header fields in a request; 431 past it."""
    connections: PositiveCount = 20_000
    """Open client connections, half of them guaranteed to the providers equally; 503 past it."""
    pipelined: PositiveCount = 128
    """Requests waiting on one connection; 429 past it."""
    streams: Annotated[PositiveCount, Field(le=2000)] = 100
    """Open at once on one HTTP/2 connection. Each after the first counts under `connections`."""
    unsent: Size = 64 * MIB
    """Of slices that wait for slow clients. Past it they are sent in pieces, at more CPU."""
    ranges: PositiveCount = 512
    """Ranges in one request. Past it, the answer is the whole object."""
    variants: PositiveCount = 16
    """Variants kept of one URL; the oldest makes way."""
    handshake_timeout: PositiveDuration = 10.0
    head_timeout: PositiveDuration = 10.0
    """From a request's first byte to the end of its head; 408 past it."""
    idle_timeout: PositiveDuration = 60.0
    """Between requests."""
    stall_timeout: PositiveDuration = 60.0
    """For a client that neither sends its body nor reads ours."""
    drain_timeout: Duration = 25.0
    """For responses under way at SIGTERM."""


class AdminSettings(Section):
    token_file: RelativePath | None = None
    """Holds the operator's token. Required when the admin listener is off loopback."""


class Footprint(Section):
    type: Literal["ipv4cidr", "ipv6cidr", "asn", "countrycode"]
    values: Annotated[
        tuple[Annotated[str, AfterValidator(str.lower)], ...],
        Field(min_length=1),
        BeforeValidator(listed),
        one_or_many("string"),
    ]

    @model_validator(mode="after")
    def _well_formed(self) -> Self:
        for index, value in enumerate(self.values):
            if self.type == "asn" and not re.fullmatch(r"as[0-9]{1,10}", value):
                raise BadValue(("values", index), "should be like as64500")
            if self.type == "countrycode" and not re.fullmatch(r"[a-z]{2}", value):
                raise BadValue(("values", index), "should be two letters, like fr")
            if self.type.endswith("cidr"):
                (ipaddress.IPv4Network if "4" in self.type else ipaddress.IPv6Network)(value)
        return self


def _cdn_id(written: str) -> str:
    if not re.fullmatch(r"AS[0-9]{1,10}:\S{1,100}", written):
        raise ValueError("should be AS<number>:<qualifier>, like AS64500:0")
    return written


class ControlSettings(Section):
    tls: TlsSettings | None = None
    """Required when the control listener is off loopback."""
    cdn_id: Annotated[str, AfterValidator(_cdn_id)] = "AS0:opencache"
    """This CDN's identifier in triggers."""
    footprints: tuple[Footprint, ...] = ()
    """The clients that this node is advertised for."""


def _prefix(written: str) -> str:
    if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?", written):
        raise ValueError("should be a path such as /oc/")
    return written.rstrip("/") + "/"


class RedirectionSettings(Section):
    host: Host
    """The operator's own host name, to which providers redirect their clients."""
    port: Annotated[PositiveCount, Field(le=65535)] | None = None
    """The port to advertise, if not the scheme's own."""
    prefix: Annotated[str, AfterValidator(_prefix)] = "/oc/"
    tls: TlsSettings | None = None
    """The operator's certificate for `host`."""


class OperatorSettings(Section):
    url: BaseUrl
    """The operator's `listen.control`."""
    token_file: RelativePath
    """Holds the token that the operator has for this provider."""
    ca: RelativePath | None = None
    """PEM certificates that verify the operator, in place of the system's."""

    @model_validator(mode="after")
    def _keeps_the_token_secret(self) -> Self:
        if (url := URL(self.url)).scheme == "http" and not is_loopback(url.host or ""):
            raise BadValue(("url",), "is off loopback, so it should be https")
        if url.path.endswith("/api/lease"):
            raise BadValue(("url",), "should be the listener alone, without /api/lease")
        return self


def _workers(written: object) -> int | str:
    if str(written).strip().lower() == "auto":
        return "auto"
    with suppress(ValueError):
        if 1 <= (count := parse_count(written)) <= MAX_WORKERS:
            return count
    raise ValueError(f"{written!r} should be auto, or a whole number from 1 to {MAX_WORKERS}")


class Settings(Section):
    """OpenCache settings."""

    listen: ListenSettings = ListenSettings.model_validate(
        {"http": "127.0.0.1:8080", "https": "127.0.0.1:8443", "admin": "127.0.0.1:9090"}
    )
    """Each an address or a list. A kind left out of a given block is off."""
    workers: Annotated[
        Annotated[int, Field(ge=1, le=MAX_WORKERS)] | Literal["auto"], BeforeValidator(_workers)
    ] = 1
    """Processes that serve clients. `auto` is one for each core that the node may use."""
    storage: StorageSettings = StorageSettings()
    allocator: AllocatorSettings = AllocatorSettings()
    limits: LimitSettings = LimitSettings()
    http2: bool = True
    """Offers HTTP/2 on the HTTPS listeners."""
    trusted_proxies: Annotated[
        tuple[IPvAnyNetwork, ...], BeforeValidator(listed), one_or_many("string")
    ] = ()
    """Addresses or networks whose forwarding headers are believed."""
    proxy_protocol: bool = False
    """`trusted_proxies` begin each connection with a PROXY header, of version 1 or 2."""
    admin: AdminSettings = AdminSettings()
    control: ControlSettings = ControlSettings()
    redirection: RedirectionSettings | None = None
    operator: OperatorSettings | None = None
    """Makes this a sealed provider's node, which holds as much as the operator says."""
    providers: Annotated[list[ProviderSettings], Field(min_length=1)]

    @property
    def lend(self) -> bool:
        return self.storage.lend and not self.allocator.needs_hard_shares

    @model_validator(mode="after")
    def _one_owner_each(self) -> Self:
        names: set[str] = set()
        owners = {self.redirection.host: "redirection.host"} if self.redirection else {}
        for index, provider in enumerate(self.providers):
            if provider.name in names:
                raise BadValue(("providers", index, "name"), f"{provider.name} is used twice")
            names.add(provider.name)
            owner = f"provider {provider.name}"
            for position, host in enumerate(provider.hosts):
                if owners.setdefault(host, owner) != owner:
                    location = ("providers", index, "hosts", position)
                    raise BadValue(location, f"{host} already belongs to {owners[host]}")
        return self

    @model_validator(mode="after")
    def _shares_fit(self) -> Self:
        key = "slots" if self.allocator.policy == "static" else "min_slots"
        total = 0
        for index, provider in enumerate(self.providers):
            if getattr(provider, key) is None:
                raise BadValue(("providers", index, key), "is required by policy: static")
            total += getattr(provider, key)
            if total > self.storage.slots:
                raise BadValue(
                    ("providers", index, key),
                    f"the providers' {key} add up to {total} here, "
                    f"above the capacity of {self.storage.slots} slots",
                )
        return self

    @model_validator(mode="after")
    def _tenants_are_reachable(self) -> Self:
        for index, provider in enumerate(self.providers):
            if not (sealed := provider.sealed):
                continue
            at = ("providers", index, "sealed")
            if self.operator:
                raise BadValue(at, "is for the operator's settings, and these have an operator")
            if not self.listen.https:
                raise BadValue(at, "needs listen.https, where its clients come")
            if not self.listen.control:
                raise BadValue(at, "needs listen.control, where its node reports")
            if any(sealed in addresses for _, addresses in self.listen):
                raise BadValue(at, "is this node's own listener; it should be the provider's")
        return self

    @model_validator(mode="after")
    def _exposed_listeners_are_guarded(self) -> Self:
        if self.proxy_protocol and not self.trusted_proxies:
            raise BadValue(("proxy_protocol",), "needs trusted_proxies, from which it is expected")
        if not self.admin.token_file and not all(a.is_loopback for a in self.listen.admin):
            raise BadValue(("listen", "admin"), "is off loopback, so it needs admin.token_file")
        if not self.control.tls and not all(a.is_loopback for a in self.listen.control):
            raise BadValue(("listen", "control"), "is off loopback, so it needs control.tls")
        return self
