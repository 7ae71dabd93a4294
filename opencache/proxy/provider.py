"""A provider as the proxy knows it, and the digests that stand for its URLs."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol

from opencache.config.provider import ProviderSettings
from opencache.edge.refusal import Refusal
from opencache.origin.client import Origin
from opencache.proxy.bans import Bans
from opencache.proxy.record import Variant
from opencache.rules.targets import drop_parameters, has_dot_segments
from opencache.store.memory import KEY_SIZE
from opencache.store.partition import Partition
from opencache.store.sealing import derive

if TYPE_CHECKING:
    from opencache.proxy.fetch import Fetch

_HALF = KEY_SIZE // 2


class Verifier(Protocol):
    def verify(self, bases: Sequence[bytes], target: bytes) -> bytes:
        """The target without its token, if it is signed under one of these URL beginnings."""

    def without_token(self, target: bytes) -> bytes: ...


class Provider:
    """It lasts for as long as its name is configured. A reload calls `configure` again."""

    def __init__(self, name: str, partition: Partition, bans: Bans, node_secret: bytes) -> None:
        self.name = name
        self.partition = partition
        self.totals = partition.totals
        self.bans = bans
        # Under way, by key.
        self.fetches: dict[bytes, list[Fetch]] = {}
        self.lookup_secret = derive(node_secret, b"lookup", name.encode())
        self.sealing_secret = derive(node_secret, b"sealing", name.encode())
        self._slice_hasher = hashlib.blake2b(
            key=self.lookup_secret, digest_size=_HALF, person=b"slice"
        )

    def configure(
        self, settings: ProviderSettings, origin: Origin, verifier: Verifier | None
    ) -> None:
        self.settings = settings
        self.origin = origin
        self._verifier = verifier
        names = [name.encode() for name in settings.ignore_query]
        self._ignored = frozenset(names)
        self._ignored_prefixes = tuple(name[:-1] for name in names if name.endswith(b"*"))
        self.screens_targets = bool(verifier or names or origin.prefix)

    def screen(self, bases: Sequence[bytes], target: bytes) -> bytes:
        """The target that the key and the origin get. Raises Refusal."""
        if self._verifier:
            target = self._verifier.verify(bases, target)
        if self.origin.prefix and has_dot_segments(target):
            raise Refusal(400, "the path has dot segments")
        return self._without_ignored(target)

    def as_keyed(self, target: bytes) -> bytes:
        """For a URL that the provider itself names, signed or not."""
        unsigned = self._verifier.without_token(target) if self._verifier else target
        return self._without_ignored(unsigned)

    def _without_ignored(self, target: bytes) -> bytes:
        if not self._ignored:
            return target
        return drop_parameters(target, self._ignored, self._ignored_prefixes)

    def slice_keys(self, key: bytes, variant: Variant, number: int) -> tuple[bytes, bytes]:
        """A slice's key and secret. The key's first half, its ghost, is the same in any version."""
        return _slice_keys(self._slice_hasher, key + variant.selector, variant.salt, number)


@lru_cache(maxsize=16_384)
def _slice_keys(
    hasher: hashlib.blake2b, variant: bytes, salt: bytes, number: int
) -> tuple[bytes, bytes]:
    place = number.to_bytes(8)
    stable = hasher.copy()
    stable.update(variant + place)
    salted = hashlib.blake2b(salt + place, digest_size=_HALF + 32).digest()
    return stable.digest() + salted[:_HALF], salted[_HALF:]


class Site:
    """One scheme and host of a provider, under the settings that its keys are made with."""

    __slots__ = ("hasher", "host", "name", "provider", "scheme", "settings")

    def __init__(
        self, provider: Provider, scheme: str, host: str, with_cookies: bool | None = None
    ) -> None:
        self.provider = provider
        self.settings = provider.settings
        self.scheme = scheme
        self.host = host
        # What was stored with its cookies must not be found once that is no longer allowed.
        if with_cookies is None:
            with_cookies = provider.settings.set_cookie == "store"
        self.name = f"{'cookies' if with_cookies else 'plain'} {scheme} {host} ".encode()
        self.hasher = hashlib.blake2b(self.name, key=provider.lookup_secret, digest_size=KEY_SIZE)

    def secret_of(self, target: bytes) -> bytes:
        return derive(self.provider.sealing_secret, b"record", self.name + target)

    def resource(self, target: bytes) -> "Resource":
        hasher = self.hasher.copy()
        hasher.update(target)
        return Resource(self, target, hasher.digest())


class Resource:
    """One URL. Only its key goes into the store."""

    __slots__ = ("key", "partition", "provider", "site", "target")

    def __init__(self, site: Site, target: bytes, key: bytes) -> None:
        self.site = site
        self.provider = site.provider
        self.partition = site.provider.partition
        self.target = target
        self.key = key

    @property
    def secret(self) -> bytes:
        return self.site.secret_of(self.target)

    @property
    def fetches(self) -> "Sequence[Fetch]":
        return self.provider.fetches.get(self.key, ())


def every_resource(provider: Provider, host: str, target: bytes) -> list[Resource]:
    """Wherever a URL may be stored: under either scheme, and under earlier settings."""
    return [
        Site(provider, scheme, host, with_cookies).resource(spelling)
        for spelling in {target, provider.as_keyed(target)}
        for scheme in ("http", "https")
        for with_cookies in (False, True)
    ]
