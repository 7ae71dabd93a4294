"""Who may read the admin listener."""

import base64
import hashlib
import hmac
import ipaddress

from opencache.rules.hosts import normalise_host


def carries_token(authorization: str, token: str) -> bool:
    """As a bearer token, or as the password of any user, which is how a browser logs in."""
    scheme, _, credentials = authorization.strip().partition(" ")
    given = credentials.strip().encode(errors="surrogateescape")
    if scheme.lower() == "basic":
        try:
            given = base64.b64decode(given, validate=True).partition(b":")[2]
        except ValueError:
            return False
    elif scheme.lower() != "bearer":
        return False
    # Digests, so that the time does not tell the token's length either.
    return hmac.compare_digest(_digest(given), _digest(token.encode()))


def names_no_domain(authority: str) -> bool:
    """A web page can point its own domain at loopback, but it cannot change the Host it sends."""
    host = normalise_host(authority.encode(errors="surrogateescape")) or ""
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host == "localhost"
    return True


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
