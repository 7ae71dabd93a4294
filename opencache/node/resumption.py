"""Letting a client resume its TLS session on any worker.

Python has no call for a context's ticket keys, so this makes OpenSSL's own.
"""

import _ssl
import ctypes
import hashlib
import ssl
import sys

_SET_TICKET_KEYS = 59
_KEYS_SIZE = 80


def set_ticket_keys(context: ssl.SSLContext, seed: bytes) -> None:
    """Where OpenSSL cannot be reached, a session resumes only on the worker that began it."""
    library = ctypes.CDLL(getattr(_ssl, "__file__", None))
    if sys.implementation.name == "cpython" and (control := getattr(library, "SSL_CTX_ctrl", None)):
        # The SSL_CTX is the first field of the object.
        inner = ctypes.c_void_p.from_address(id(context) + object.__basicsize__)
        keys = hashlib.shake_256(seed).digest(_KEYS_SIZE)
        control(inner, _SET_TICKET_KEYS, ctypes.c_long(_KEYS_SIZE), keys)
