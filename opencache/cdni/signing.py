"""Signed URLs (RFC 9246), checked on every request."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from cachetools import LRUCache
from cryptography.exceptions import UnsupportedAlgorithm
from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, JWKRegistry, Key, OKPKey, RSAKey

from opencache.clock import Clock
from opencache.config.provider import SigningSettings
from opencache.edge.refusal import Refusal
from opencache.errors import UserError
from opencache.proxy.provider import SlowCheck
from opencache.rules.patterns import MAX_REGEX_MEMORY, Expression
from opencache.rules.targets import has_dot_segments

Keys = list[Key]

ENFORCED = frozenset({"cdniuc", "cdniv", "cdnicrit", "exp", "nbf", "iat", "iss", "aud"})
ALGORITHMS = [
    *(f"{family}{bits}" for family in ("ES", "RS", "PS", "HS") for bits in (256, 384, 512)),
    *("EdDSA", "Ed25519", "Ed448"),
]
# A provider's remembered tokens take no more than this, and each counts for a share of it.
TOKEN_MEMORY = 64 * 1024 * 1024
HASH_WEIGHT = 16 * 1024
REGEX_WEIGHTS = (64 * 1024, MAX_REGEX_MEMORY)

# A header that is not understood is ignored, unless `crit` names it (RFC 7515 §4).
_REGISTRY = jws.JWSRegistry(algorithms=ALGORITHMS, strict_check_header=False)
_REGISTRY.max_header_length = _REGISTRY.max_payload_length
_JOSE_ERRORS = (JoseError, ValueError, TypeError, LookupError, AttributeError, RecursionError)
_SUB_DELIMITERS = b"!$&'()*+,;="
_ESCAPE = re.compile(rb"%[0-9A-Fa-f]{2}")
_UNRESERVED = re.compile(rb"[A-Za-z0-9._~-]")
_BASE = re.compile(rb"(https?)://([^/]*?)(?::(\d*))?(/.*|)", re.DOTALL)


class Grant(NamedTuple):
    """What a token with a good signature allows."""

    not_before: float
    expires: float
    covers: Callable[[bytes], bool]
    weight: int
    longest_quick_url: float


def load_keys(path: Path, text: str) -> Keys:
    """From a JWK, a JWK set or a PEM key. Raises UserError."""
    text = text.strip()
    try:
        if not text.startswith("{"):
            return [_pem_key(text)]
        listed = json.loads(text)
        if keys := _usable_keys(listed.get("keys", [listed])):
            return keys
    except _JOSE_ERRORS:
        pass
    raise UserError(f"{path} is not a JWK, a JWK set or a PEM public key")


def _pem_key(text: str) -> Key:
    for kind in (ECKey, RSAKey, OKPKey):
        try:
            key = kind.import_key(text)
            key.as_dict()  # it fails if the key is of another kind
        except (*_JOSE_ERRORS, UnsupportedAlgorithm):
            continue
        return key
    raise ValueError


class TokenParameter:
    def __init__(self, name: str) -> None:
        # After a semicolon in the path, or as a query parameter: whichever comes first.
        finder = rb"(?:[^?]*?;|[^?]*\?(?:.*?&)??)(%b=([\w.-]*))" % re.escape(name.encode())
        self.find_in = re.compile(finder).match

    def drop_from(self, target: bytes) -> bytes:
        return _cut(found) if (found := self.find_in(target)) else target


class UrlVerifier:
    def __init__(self, settings: SigningSettings, keys: dict[str, Keys], clock: Clock) -> None:
        self._token = TokenParameter(settings.parameter)
        self._keys = keys
        self._audience = settings.audience
        self._clock = clock
        self._grants: LRUCache[bytes, Grant] = LRUCache(TOKEN_MEMORY, attrgetter("weight"))

    def without_token(self, target: bytes) -> bytes:
        return self._token.drop_from(target)

    def verify(self, bases: Sequence[bytes], target: bytes) -> bytes:
        """The target without its token. Raises Refusal or SlowCheck."""
        if not (found := self._token.find_in(target)):
            raise _forbidden("is not signed")
        target = _cut(found)
        if has_dot_segments(target):
            raise _forbidden("has dot segments")
        digest = hashlib.blake2b(found[2]).digest()
        if (grant := self._grants.get(digest)) is None:
            grant = self._grants[digest] = self._grant(self._verified_claims(found[2]))
        now = self._clock.time()
        if now >= grant.expires:
            raise _forbidden("has expired")
        if now < grant.not_before:
            raise _forbidden("is not valid yet")
        urls = [_normalise(base, target) for base in bases]
        if sum(map(len, urls)) > grant.longest_quick_url:
            raise SlowCheck(partial(_covered, grant, urls, target))
        return _covered(grant, urls, target)

    def _verified_claims(self, token: bytes) -> dict[str, Any]:
        try:
            signed = jws.extract_compact(token, registry=_REGISTRY)
            claims: dict[str, Any] = json.loads(signed.payload)
            issuers = [claims["iss"]] if "iss" in claims else list(self._keys)
            keys = [key for issuer in issuers for key in self._keys.get(issuer, ())]
            wanted = signed.headers().get("kid")
        except _JOSE_ERRORS:
            raise _forbidden("has a malformed token") from None
        if not isinstance(claims, dict):
            raise _forbidden("has a malformed token")
        if not keys:
            raise _forbidden("is from an unknown issuer")
        for key in keys:
            try:
                if wanted is None or key.kid in (None, wanted):
                    jws.deserialize_compact(token, key, registry=_REGISTRY)
                    return claims
            except _JOSE_ERRORS:
                continue
        raise _forbidden("has a bad signature")

    def _grant(self, claims: dict[str, Any]) -> Grant:
        if not _is_enforceable(claims):
            raise _forbidden("has a claim or version that is not enforced here")
        if "aud" in claims:
            named = claims["aud"] if isinstance(claims["aud"], list) else [claims["aud"]]
            if not any(name in self._audience for name in named):
                raise _forbidden("is for another audience")
        for time in (claims[name] for name in ("exp", "nbf", "iat") if name in claims):
            if type(time) not in (int, float) or not abs(time) < math.inf:
                raise _forbidden("has a time that is not a number")
        not_before, expires = claims.get("nbf", -math.inf), claims.get("exp", math.inf)
        return Grant(not_before, expires, *_container(claims.get("cdniuc")))


def _is_enforceable(claims: dict[str, Any]) -> bool:
    """A private claim is ignored (RFC 7519 §4), unless `cdnicrit` names it."""
    critical = claims.get("cdnicrit", "cdniuc")
    if not isinstance(critical, str) or not ENFORCED.issuperset(
        map(str.strip, critical.split(","))
    ):
        return False
    others = claims.keys() - ENFORCED
    if repr(claims.get("cdnistt")) == "0":  # the token is not to be renewed
        others -= {"cdnistt", "cdniets", "cdnistd"}
    is_limited = any(name == "jti" or name.startswith("cdni") for name in others)
    return not is_limited and repr(claims.get("cdniv", 1)) == "1"


def _usable_keys(listed: list[Any]) -> Keys:
    """A set may hold keys of kinds that we do not know, which are ignored (RFC 7517 §5)."""
    keys = []
    for written in listed:
        with suppress(*_JOSE_ERRORS):
            keys.append(JWKRegistry.import_key(written))
    return keys


def _covered(grant: Grant, urls: list[bytes], target: bytes) -> bytes:
    if not any(map(grant.covers, urls)):
        raise _forbidden("is not the one that was signed")
    return target


def _cut(found: re.Match[bytes]) -> bytes:
    """RFC 9246 §2.1.15: one delimiter goes with the token."""
    target, (start, end) = found.string, found.span(1)
    if end < len(target) and target[end] in _SUB_DELIMITERS:
        return target[:start] + target[end + 1 :]
    return target[: start - 1] + target[end:]


def _container(claim: object) -> tuple[Callable[[bytes], bool], int, float]:
    """A test of a URL, the most memory that it can come to hold, and the longest quick URL."""
    if isinstance(claim, str) and claim.startswith("hash:sha-256;"):
        wanted = claim.partition(";")[2]
        return lambda url: _base64url(hashlib.sha256(url).digest()) == wanted, HASH_WEIGHT, math.inf
    if isinstance(claim, str) and claim.startswith("regex:"):
        for weight in REGEX_WEIGHTS:
            with suppress(ValueError):
                expression = Expression(claim.removeprefix("regex:"), memory=weight)
                return expression.matches, weight, expression.longest_quick_text
    raise _forbidden("has no usable cdniuc claim")


def _base64url(digest: bytes) -> str:
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")


def _normalise(base: bytes, target: bytes) -> bytes:
    """RFC 3986 §6.2.2 and §6.2.3."""
    parts = _BASE.fullmatch(base)
    assert parts
    scheme, host, port, prefix = parts.groups()
    if port and port != {b"http": b"80", b"https": b"443"}[scheme]:
        host += b":" + port
    return b"%b://%b%b" % (scheme, host.lower(), _ESCAPE.sub(_normal_escape, prefix + target))


def _normal_escape(escape: re.Match[bytes]) -> bytes:
    byte = bytes([int(escape[0][1:], 16)])
    return byte if _UNRESERVED.fullmatch(byte) else escape[0].upper()


def _forbidden(fault: str) -> Refusal:
    return Refusal(403, f"the URL {fault}")
