"""The digests that stand for a provider's URLs. docs/storage.md has their derivation."""

import hashlib
from functools import lru_cache

from opencache.cache.record import Variant
from opencache.store.memory import KEY_SIZE
from opencache.store.sealing import derive

_HALF = KEY_SIZE // 2


class Keys:
    def __init__(self, provider: str, node_secret: bytes) -> None:
        self.lookup_secret = derive(node_secret, b"lookup", provider.encode())
        self.sealing_secret = derive(node_secret, b"sealing", provider.encode())
        self._slice_hasher = hashlib.blake2b(
            key=self.lookup_secret, digest_size=_HALF, person=b"slice"
        )

    def of_slice(self, key: bytes, variant: Variant, number: int) -> tuple[bytes, bytes]:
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


class Namespace:
    """The URLs of one scheme and host, or of all the hosts that they are `shared_by`.

    What was stored `with_cookies` is apart, so that it is not found once that is not allowed.
    """

    __slots__ = ("_sealer", "hasher", "host", "scheme", "shared_by")

    def __init__(
        self,
        keys: Keys,
        scheme: str,
        host: str,
        *,
        with_cookies: bool,
        shared_by: tuple[str, ...] = (),
    ) -> None:
        self.scheme = scheme
        self.host = host
        self.shared_by = shared_by
        kind = "cookies" if with_cookies else "plain"
        name = f"{kind} {scheme} {'*' if shared_by else host} ".encode()
        self.hasher = hashlib.blake2b(name, key=keys.lookup_secret, digest_size=KEY_SIZE)
        self._sealer = hashlib.blake2b(
            name, key=keys.sealing_secret, digest_size=32, person=b"record"
        )

    def secret_of(self, target: bytes) -> bytes:
        sealer = self._sealer.copy()
        sealer.update(target)
        return sealer.digest()

    def resource(self, target: bytes) -> "Resource":
        hasher = self.hasher.copy()
        hasher.update(target)
        return Resource(self, target, hasher.digest())


class Resource:
    """One URL. Only its key goes into the store."""

    __slots__ = ("key", "namespace", "target")

    def __init__(self, namespace: Namespace, target: bytes, key: bytes) -> None:
        self.namespace = namespace
        self.target = target
        self.key = key

    @property
    def secret(self) -> bytes:
        return self.namespace.secret_of(self.target)
