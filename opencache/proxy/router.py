"""Which provider a request is for."""

from collections.abc import Iterable

from opencache.edge.refusal import Refusal
from opencache.edge.request import Peer, Request
from opencache.proxy.provider import Provider, Site
from opencache.rules.hosts import find_owner, normalise_host

MAX_KNOWN_SITES = 16_384
MAX_HOST_BYTES = 260


class Router:
    def __init__(self, providers: Iterable[Provider], operator_host: str | None = None) -> None:
        self._owners = {host: each for each in providers for host in each.settings.hosts}
        self._operator_host = operator_host
        # Answers of `find`, by Host as written and server name, for peers that are not trusted.
        self.known: dict[tuple[bytes, str | None], Site] = {}
        self._sites: dict[tuple[str, str], Site] = {}

    def owner_of(self, host: str) -> Provider | None:
        return None if host == self._operator_host else find_owner(self._owners, host)

    def find(self, request: Request, peer: Peer) -> Site | None:
        """None for the operator's own host. Raises Refusal."""
        host = normalise_host(request.host) if len(request.host) <= MAX_HOST_BYTES else None
        if host is None:
            raise Refusal(400, "the request names no valid host")
        provider = self.owner_of(host)
        if provider is None and host != self._operator_host:
            raise Refusal(421, "this host is not served here")
        if provider and provider.settings.sealed:
            raise Refusal(421, "this host is served only over a TLS connection opened in its name")
        if peer.server_name is not None:
            self._check_server_name(peer.server_name, provider)
        if provider is None:
            return None
        site = self.site(provider, scheme_of(request, peer), host)
        if not peer.trusted:
            if len(self.known) >= MAX_KNOWN_SITES:
                self.known.clear()
            self.known[request.host, peer.server_name] = site
        return site

    def site(self, provider: Provider, scheme: str, host: str) -> Site:
        if (site := self._sites.get((scheme, host))) is None:
            if len(self._sites) >= MAX_KNOWN_SITES:
                self._sites.clear()
            site = self._sites[scheme, host] = Site(provider, scheme, host)
        return site

    def _check_server_name(self, name: str, provider: Provider | None) -> None:
        if provider and not provider.settings.tls:
            raise Refusal(421, "this host is served over plain HTTP only")
        named = self.owner_of(name)
        if (named or name == self._operator_host) and named is not provider:
            raise Refusal(421, "this connection was opened for another provider")


def scheme_of(request: Request, peer: Peer) -> str:
    if peer.trusted:
        told = request.headers.get(b"x-forwarded-proto", b"").rpartition(b",")[2].strip().lower()
        if told in (b"http", b"https"):
            return told.decode()
    return "http" if peer.server_name is None else "https"
