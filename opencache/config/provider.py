"""One entry of `providers`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator
from yarl import URL

from opencache.config.addresses import AddressOrSocket, HostPattern, one_or_many
from opencache.config.rules import Names, PathRules, RequestHeaders, Rules
from opencache.config.section import BadValue, RelativePath, Section, listed
from opencache.config.units import Count, PositiveCount, PositiveDuration, Size
from opencache.rules.hosts import is_address, normalise_host


def _base_url(written: str) -> str:
    try:
        url = URL(written.strip())
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not normalise_host(
        (url.host_subcomponent or "").encode()
    ):
        raise ValueError("should be a URL such as https://host.example or http://10.0.0.5:8000")
    if url.user or url.password or url.query_string or url.fragment:
        raise ValueError("cannot hold a user, password, query or fragment")
    return str(url).rstrip("/")


def _urls(written: object) -> object:
    """A lone URL is checked here, so that a fault in it is not placed in a list."""
    return [_base_url(written)] if isinstance(written, str) else listed(written)


def _authority(written: str) -> str:
    if not normalise_host(written.encode()):
        raise ValueError(f"{written!r} is not a host, with an optional port")
    return written


def _name(written: str) -> str:
    if not written.isprintable() or not written.strip() or len(written) > 100:
        raise ValueError("should be 1 to 100 printable characters")
    return written


BaseUrl = Annotated[str, AfterValidator(_base_url)]
Name = Annotated[str, AfterValidator(_name)]
Authority = Annotated[str, AfterValidator(_authority)]
Hosts = Annotated[tuple[HostPattern, ...], BeforeValidator(listed), one_or_many("string")]


class TlsSettings(Section):
    certificate: RelativePath
    """PEM: the certificate, then its chain."""
    key: RelativePath
    """PEM: the private key, with no passphrase."""


class SigningSettings(Section):
    issuers: Annotated[dict[str, RelativePath], Field(min_length=1)]
    """Each issuer's name, and the file with its keys: a JWK, a JWK set or a PEM public key."""
    audience: Names = ()
    """Names that a token's `aud` may give this node."""
    parameter: Annotated[str, Field(pattern=r"^[A-Za-z0-9_.~-]+$")] = "URISigningPackage"
    """The query or path parameter that carries the token."""


# All that the operator says of a sealed provider.
_OF_A_SEALED_PROVIDER = frozenset(
    "name hosts sealed token_file slots min_slots max_slots stream_timeout".split()
)


class ProviderSettings(Rules):
    model_config = ConfigDict(
        json_schema_extra={"anyOf": [{"required": ["origin"]}, {"required": ["sealed"]}]}
    )

    name: Name
    """Names the provider in logs, metrics and the store."""
    hosts: Annotated[
        tuple[HostPattern, ...],
        Field(min_length=1),
        BeforeValidator(listed),
        one_or_many("string"),
    ]
    """Host names, `*.` wildcards or IP addresses."""
    origin: Annotated[
        tuple[BaseUrl, ...], Field(min_length=1), BeforeValidator(_urls), one_or_many("string")
    ] = ()
    """The provider's server, or several in order. A path becomes a prefix of every request."""
    sealed: AddressOrSocket | None = None
    """In place of an origin: the provider's own node, at `unix:PATH` or at an address."""
    tls: TlsSettings | None = None
    """Left out: the hosts are served over plain HTTP only."""
    slots: Count | None = None
    """The share under `allocator.policy: static`."""
    min_slots: Count = 0
    """The guaranteed share."""
    max_slots: Count | None = None
    """A hard ceiling, borrowed space included."""
    set_cookie: Literal["bypass", "strip", "store"] = "bypass"
    """A response that sets a cookie is not stored, stored without it, or stored with it."""
    paths: tuple[PathRules, ...] = ()
    """The first entry that matches overrides the provider's rules."""
    share_hosts: bool = False
    """All of `hosts` are one catalogue."""
    version_by: Literal["etag", "date"] = "etag"
    """With date, `Last-Modified` and the length identify a version."""
    follow_redirects: Hosts = ()
    """The only other hosts that a redirect is followed to. The origin's own then is too."""
    interim_responses: bool = False
    """Pass the origin's 1xx responses to HTTP/1.1 clients too. Some take a 103 for the answer."""
    origin_host: Authority | None = None
    """The `Host` sent to the origin. Left out: the host that the client asked for."""
    origin_ca: RelativePath | None = None
    """PEM certificates that verify the origin, in place of the system's."""
    origin_headers: RequestHeaders = Field(default_factory=dict)
    """Headers set on every request to the origin."""
    origin_connections: PositiveCount = 256
    """Requests that wait on the origin at once."""
    origin_queue: Count = 1024
    """How many more requests may wait for a connection before the next gets 503."""
    transfers: PositiveCount = 1024
    """Uploads and large responses from the origin that go at a client's pace; 503 past it."""
    fill_memory: Size = 512 * 2**20
    """For slices that have begun to arrive. Past it, responses are relayed and not stored."""
    connect_timeout: PositiveDuration = 5.0
    """For a connection to the origin."""
    read_timeout: PositiveDuration = 30.0
    """For the origin's response head, waiting for the pool included, and for each later read."""
    stream_timeout: PositiveDuration = 900.0
    """For a WebSocket, an event stream or a sealed provider's relay that is quiet."""
    token_file: RelativePath | None = None
    """Holds the bearer token for this provider's API."""
    signing: SigningSettings | None = None
    """Requires signed URLs."""
    fallback: BaseUrl | None = None
    """Where a redirected client is sent when the node cannot serve it."""

    @model_validator(mode="after")
    def _has_an_origin_or_is_sealed(self) -> Self:
        if not self.sealed:
            if not self.origin:
                raise BadValue(("origin",), "is required")
            return self
        if private := sorted(self.model_fields_set - _OF_A_SEALED_PROVIDER):
            raise BadValue((private[0],), "belongs in the sealed provider's own settings")
        if not self.token_file:
            raise BadValue(("token_file",), "is required: a sealed provider's node reports with it")
        for place, host in enumerate(self.hosts):
            if is_address(host):
                cause = "should be a name: a sealed provider's clients are known by server name"
                raise BadValue(("hosts", place), cause)
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_slots is not None and self.min_slots > self.max_slots:
            raise BadValue(("min_slots",), f"is above max_slots ({self.max_slots})")
        if self.slots is not None and self.slots < self.min_slots:
            raise BadValue(("slots",), f"is below min_slots ({self.min_slots})")
        if self.slots is not None and self.max_slots is not None and self.slots > self.max_slots:
            raise BadValue(("slots",), f"is above max_slots ({self.max_slots})")
        has_tls = self.follow_redirects or any(url.startswith("https:") for url in self.origin)
        if self.origin_ca and not has_tls:
            raise BadValue(("origin_ca",), "needs an https origin")
        for place, url in enumerate(self.origin):
            if url in self.origin[:place]:
                raise BadValue(("origin", place), "is listed twice")
        if not {"true", "false", "yes", "no", "on", "off"}.isdisjoint(self.follow_redirects):
            raise BadValue(("follow_redirects",), "should list hosts, such as [storage.example]")
        globs = [entry.match for entry in self.paths]
        for place, glob in enumerate(globs):
            if any(each == glob or each in ("*", "/*") for each in globs[:place]):
                cause = "is never reached: an earlier entry matches all that it does"
                raise BadValue(("paths", place, "match"), cause)
        return self
