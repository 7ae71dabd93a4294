"""AES-256-GCM for everything on disk. The tag doubles as the check for damage."""

import hashlib
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

NONCE_SIZE = 12
TAG_SIZE = 16
SEAL_OVERHEAD = NONCE_SIZE + TAG_SIZE


def derive(secret: bytes, purpose: bytes, text: bytes = b"") -> bytes:
    """A 32-byte key that says nothing of the keys derived for other purposes."""
    return hashlib.blake2b(text, digest_size=32, key=secret, person=purpose).digest()


def seal(
    secret: bytes, name: bytes, content: bytes, scratch: memoryview | None = None
) -> tuple[bytes, memoryview]:
    """The two parts of a file, perhaps in `scratch`. It opens under this `name` only."""
    nonce, size = os.urandom(NONCE_SIZE), len(content) + TAG_SIZE
    sealed = scratch[:size] if scratch and size <= len(scratch) else memoryview(bytearray(size))
    AESGCM(secret).encrypt_into(nonce, content, name, sealed)
    return nonce, sealed


def unseal(secret: bytes, name: bytes, sealed: bytes | memoryview) -> bytes | None:
    if len(sealed) < SEAL_OVERHEAD:
        return None
    view = memoryview(sealed)
    try:
        return AESGCM(secret).decrypt(view[:NONCE_SIZE], view[NONCE_SIZE:], name)
    except InvalidTag:
        return None
