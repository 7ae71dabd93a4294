"""One of a provider's origins: how it is asked, what its URLs mean to a client, and its health."""

from collections.abc import Sequence
from typing import NamedTuple

from yarl import URL

from opencache.config.provider import ProviderSettings
from opencache.ipc.table import Cells, cells
from opencache.origin.pool import Pool
from opencache.origin.question import Question
from opencache.rules.fields import serialise, spelled_plainly
from opencache.rules.hosts import normalise_host
from opencache.rules.targets import port_of, split_url

# How long an origin that has failed is passed over, before one request tries it again.
REST_SECONDS = 5.0


@cells
class Health(Cells):
    is_down: int
    rests_until: float
    failures: int


class HealthCells(NamedTuple):
    """All workers heed and write one verdict. Each counts the failures that it met itself."""

    verdict: Health
    own: Health


class Server:
    def __init__(
        self, url: URL, pool: Pool, settings: ProviderSettings, health: HealthCells
    ) -> None:
        self.url = url
        self.pool = pool
        self.prefix = url.raw_path.rstrip("/").encode()
        self.health, self._own_health = health
        self._host = (settings.origin_host or "").encode()
        self._own_hosts = {normalise_host(url.raw_authority.encode()), normalise_host(self._host)}
        self._own_ports = {None, 80, 443, url.port, port_of(self._host)}
        own = [(name.encode(), value.encode()) for name, value in settings.origin_headers.items()]
        self._own_names = frozenset(spelled_plainly(name) for name, _ in own)
        self._own_lines = serialise(own)

    def head_for(self, question: Question, own_target: bytes) -> bytes:
        fields = question.fields
        if self._own_names:
            fields = [field for field in fields if spelled_plainly(field[0]) not in self._own_names]
        host = self._host or question.host.encode()
        return question.head(host, own_target, serialise(fields) + self._own_lines)

    def own_target_in(self, reference: bytes, question: Question) -> bytes | None:
        """The target that a URL names on this server, unless it sends the client elsewhere.

        A server writes its own scheme and port in a URL, or the client's. Any other scheme, or its
        own with the very same target, is a wish that the client should change scheme.
        """
        if reference.startswith(b"//"):
            reference = question.scheme.encode() + b":" + reference
        if reference.startswith(b"/"):
            return reference
        if not (parts := split_url(reference)) or not self._is_own(parts[1], question):
            return None
        scheme, _, target = parts
        is_another = scheme == self.url.scheme and target != self.prefix + question.target
        fragment = b"".join(reference.partition(b"#")[1:])
        return target + fragment if scheme == question.scheme or is_another else None

    def as_public(self, reference: bytes, question: Question) -> bytes:
        """A URL of this server's as the client can follow it: a path, which fits any port."""
        if target := self.own_target_in(reference, question):
            path = self._without_prefix(target)
            return path if path and path[1:2] not in (b"/", b"\\") else reference
        parts = split_url(reference)
        if parts and self._is_own(parts[1], question) and (path := self._without_prefix(parts[2])):
            return b"%b://%b%b" % (parts[0].encode(), question.host.encode(), path)
        return reference

    def _is_own(self, authority: bytes, question: Question) -> bool:
        host = normalise_host(authority)
        is_named = host is not None and (host == question.host or host in self._own_hosts)
        return is_named and port_of(authority) in self._own_ports

    def _without_prefix(self, target: bytes) -> bytes | None:
        rest = target[len(self.prefix) :]
        if not target.startswith(self.prefix) or rest[:1] not in (b"", b"/", b"?", b"#"):
            return None
        return rest if rest.startswith(b"/") else b"/" + rest

    def note_success(self) -> None:
        if self.health.is_down:
            self.health.is_down = False

    def note_failure(self, now: float) -> None:
        self.health.is_down, self.health.rests_until = True, now + REST_SECONDS
        self._own_health.failures += 1


def in_turn(servers: Sequence[Server], now: float, trial: float | None) -> list[Server]:
    """The order in which to ask them: those that are down come last.

    One that has rested keeps its place for a request that can afford a `trial` of so many seconds.
    """
    first, last = [], []
    for server in servers:
        if not server.health.is_down:
            first.append(server)
        elif trial is not None and now >= server.health.rests_until and not first:
            server.health.rests_until = now + trial + REST_SECONDS
            first.append(server)
        else:
            last.append(server)
    return first + last
