"""AES-256-GCM for everything on disk. The tag doubles as the check for damage."""

import hashlib
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

NONCE_SIZE = 12
SEAL_OVERHEAD = NONCE_SIZE + 16


def derive(secret: bytes, purpose: bytes, text: bytes = b"") -> bytes:
    """A 32-byte key that says nothing of the keys derived for other purposes."""
    return hashlib.blake2b(text, digest_size=32, key=secret, person=purpose).digest()


def seal(secret: bytes, name: bytes, content: bytes) -> tuple[bytes, bytes]:
    """The two parts of a file. It opens under this `name` only."""
    nonce = os.urandom(NONCE_SIZE)
    return nonce, AESGCM(secret).encrypt(nonce, content, name)


def unseal(secret: bytes, name: bytes, sealed: bytes | memoryview) -> bytes | None:
    if len(sealed) < SEAL_OVERHEAD:
        return None
    view = memoryview(sealed)
    try:
        return AESGCM(secret).decrypt(view[:NONCE_SIZE], view[NONCE_SIZE:], name)
    except InvalidTag:
        return None
