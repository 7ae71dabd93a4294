"""A settings file with every file that it names, read and checked before anything changes."""

import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

from opencache.cdni.signing import Keys, load_keys
from opencache.config.document import Document
from opencache.config.provider import ProviderSettings, TlsSettings
from opencache.config.section import BadValue, Location
from opencache.config.settings import OperatorSettings, Settings
from opencache.errors import UserError
from opencache.node.certificates import Certificate, load_certificate, load_trust
from opencache.node.doubts import idle_settings, origin_loops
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
        for location, cause in idle_settings(settings, has_certificate=bool(self._first)):
            self._warn(location, cause)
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
        for cause in origin_loops(provider, self.settings):
            self._warn((*at, "origin"), cause)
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

    def _warn(self, location: Location, cause: str) -> None:
        self.warnings.append(self.document.describe(location, cause))

    @contextmanager
    def _at(self, *location: str | int) -> Iterator[None]:
        try:
            yield
        except (BadValue, UserError) as error:
            below = error.location if isinstance(error, BadValue) else ()
            raise UserError(self.document.describe(location + below, str(error))) from None


def _read_token(snapshot: Snapshot, path: Path) -> str:
    token = snapshot.read(path).strip()
    if not re.fullmatch(r"[!-~]{1,4096}", token):
        raise UserError(f"{path} should hold one token: printable ASCII, with no spaces")
    return token
