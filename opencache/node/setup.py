"""A settings file with every file that it names, read and checked before anything changes."""

import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

from yarl import URL

from opencache.cdni.signing import Keys, load_keys
from opencache.config.addresses import Address, UnixAddress, parse_address
from opencache.config.document import Document
from opencache.config.provider import ProviderSettings, TlsSettings
from opencache.config.section import BadValue, Location
from opencache.config.settings import OperatorSettings, Settings
from opencache.errors import UserError
from opencache.node.certificates import Certificate, load_certificate, load_trust
from opencache.node.fitting import misfits
from opencache.node.snapshot import Snapshot
from opencache.origin.client import Trust
from opencache.rules.hosts import find_owner
from opencache.sealed.tenancy import Operator


class Setup:
    """Raises UserError. The mappings are by provider name."""

    def __init__(self, snapshot: Snapshot, now: float) -> None:
        self.snapshot = snapshot
        self.document = Document(snapshot.config, snapshot.read)
        self.settings = settings = self.document.parse(Settings)
        self.warnings: list[str] = []
        self.certificates: dict[str, Certificate] = {}
        self.trusts: dict[str, Trust] = {}
        self.tokens: dict[str, str] = {}
        self.signing_keys: dict[str, dict[str, Keys]] = {}
        self.admin_token: str | None = None
        self._now = now
        self._load_certificate = cache(partial(load_certificate, snapshot))
        self._load_trust = cache(partial(load_trust, snapshot))
        self._by_server_name: dict[str, Certificate | None] = {}

        for place, provider in enumerate(settings.providers):
            self._load_provider(("providers", place), provider)
        self.control_certificate = self._certificate(("control",), settings.control.tls, ())
        self.redirection_certificate = None
        if redirection := settings.redirection:
            own = self._certificate(("redirection",), redirection.tls, (redirection.host,))
            self.redirection_certificate = self._by_server_name[redirection.host] = own
        if settings.admin.token_file:
            with self._at("admin", "token_file"):
                self.admin_token = _read_token(snapshot, settings.admin.token_file)
                if self.admin_token in self.tokens.values():
                    raise UserError("holds a provider's token")
        self.operator = self._load_operator(settings.operator) if settings.operator else None
        self._first = next(iter(self.certificates.values()), self.redirection_certificate)
        self._warn_of_idle_settings()
        for location in self.document.curly_quotes:
            self._warn(location, 'has curly quotes, which become part of the value; write "')
        for location, cause in misfits(settings):
            self._warn(location, cause)

    def context_for(self, server_name: str) -> ssl.SSLContext | None:
        certificate = find_owner(self._by_server_name, server_name) or self._first
        return certificate.context if certificate else None

    def _load_provider(self, at: Location, provider: ProviderSettings) -> None:
        name = provider.name
        certificate = self._certificate(at, provider.tls, provider.hosts)
        self._by_server_name |= dict.fromkeys(provider.hosts, certificate)
        if certificate:
            self.certificates[name] = certificate
        if any(_may_lead_back(URL(url), provider.hosts) for url in provider.origin):
            cause = "is among the provider's hosts, so that name may lead back to this node"
            self._warn((*at, "origin"), cause)
        own = [*self.settings.listen.http, *self.settings.listen.https]
        if any(_is_among(URL(url), own) for url in provider.origin):
            self._warn((*at, "origin"), "is this node's own listener")
        if provider.origin_ca:
            with self._at(*at, "origin_ca"):
                wider = provider.follow_redirects and self._load_trust(provider.origin_ca, True)
                self.trusts[name] = Trust(
                    self._load_trust(provider.origin_ca, False), wider or None
                )
        if provider.token_file:
            with self._at(*at, "token_file"):
                if (
                    token := _read_token(self.snapshot, provider.token_file)
                ) in self.tokens.values():
                    raise UserError("holds the same token as another provider's")
                self.tokens[name] = token
        for issuer, path in provider.signing.issuers.items() if provider.signing else ():
            with self._at(*at, "signing", "issuers", issuer):
                self.signing_keys.setdefault(name, {})[issuer] = load_keys(
                    path, self.snapshot.read(path)
                )

    def _load_operator(self, operator: OperatorSettings) -> Operator:
        with self._at("operator", "token_file"):
            token = _read_token(self.snapshot, operator.token_file)
        with self._at("operator", "ca"):
            trust = self._load_trust(operator.ca, False) if operator.ca else None
        return Operator(operator.url, token, trust)

    def _certificate(
        self, at: Location, tls: TlsSettings | None, hosts: tuple[str, ...]
    ) -> Certificate | None:
        if not tls:
            return None
        with self._at(*at, "tls"):
            certificate = self._load_certificate(tls, self.settings.http2 and at != ("control",))
        where = (*at, "tls", "certificate")
        if uncovered := [host for host in hosts if not certificate.covers(host)]:
            self._warn(where, f"does not cover {', '.join(uncovered)}")
        if certificate.expires < self._now:
            self._warn(where, "has expired")
        return certificate

    def _warn_of_idle_settings(self) -> None:
        settings = self.settings
        if "lend" in settings.storage.model_fields_set and settings.storage.lend != settings.lend:
            self._warn(("storage", "lend"), "is ignored: probe: alternating needs hard shares")
        for place, provider in enumerate(settings.providers):
            if provider.slots is not None and settings.allocator.policy != "static":
                self._warn(("providers", place, "slots"), "is ignored unless the policy is static")
            if (
                provider.sealed
                and provider.max_slots is None
                and settings.allocator.policy == "sdcp"
            ):
                self._warn(
                    ("providers", place), "has no max_slots, which bounds what false reports gain"
                )
        has_clients = self._first or any(each.sealed for each in settings.providers)
        if settings.listen.https and not has_clients and "listen" in settings.model_fields_set:
            self._warn(("listen", "https"), "serves nobody until a provider has tls")
        if self._first and not settings.listen.https:
            self._warn(("listen",), "has no https address, so no certificate is used")
        are_sockets = [isinstance(each, UnixAddress) for each in settings.listen.https]
        if any(are_sockets) and not settings.operator:
            self._warn(
                ("listen", "https"), "is a sealed provider's socket, but operator is not set"
            )
        if settings.operator and not all(are_sockets) and not settings.proxy_protocol:
            cause = "needs trusted_proxies and proxy_protocol to take what the operator relays"
            self._warn(("listen", "https"), cause)

    def _warn(self, location: Location, cause: str) -> None:
        self.warnings.append(self.document.describe(location, cause))

    @contextmanager
    def _at(self, *location: str | int) -> Iterator[None]:
        try:
            yield
        except (BadValue, UserError) as error:
            below = error.location if isinstance(error, BadValue) else ()
            raise UserError(self.document.describe(location + below, str(error))) from None


def _is_among(origin: URL, listeners: list[Address]) -> bool:
    with suppress(ValueError):
        address = parse_address(f"{origin.host_subcomponent}:{origin.port}")
        return address in listeners or (
            address.is_loopback and any(map(address.overlaps, listeners))
        )
    return False


def _may_lead_back(origin: URL, hosts: tuple[str, ...]) -> bool:
    """Clients come to the usual ports, by names that have been pointed at the node."""
    return origin.is_default_port() and bool(
        find_owner(dict.fromkeys(hosts, True), origin.host or "")
    )


def _read_token(snapshot: Snapshot, path: Path) -> str:
    token = snapshot.read(path).strip()
    if not re.fullmatch(r"[!-~]{1,4096}", token):
        raise UserError(f"{path} should hold one token: printable ASCII, with no spaces")
    return token
