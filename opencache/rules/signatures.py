"""Requests whose credentials cover their fields, which must then reach the origin as they are."""

import re

from opencache.rules.fields import Headers

# These carry a secret and sign nothing. Any other scheme, such as S3's or Azure's, may.
_PLAIN_CREDENTIALS = re.compile(rb"(?:basic|bearer) ", re.IGNORECASE)
# A presigned URL of S3 or Google Cloud Storage that covers more than the host.
_SIGNED_IN_QUERY = re.compile(rb"-SignedHeaders=[^&]*(?:;|%3[Bb])")


def signs_fields(target: bytes, request: Headers) -> bool:
    if (credentials := request.get(b"authorization")) and not _PLAIN_CREDENTIALS.match(credentials):
        return True
    return b"signature-input" in request or bool(_SIGNED_IN_QUERY.search(target))


def may_be_signed(name: bytes, target: bytes, request: Headers) -> bool:
    """Azure's scheme covers ranges and conditions unasked. Any other field must be listed."""
    listed = target + request.get(b"authorization", b"") + request.get(b"signature-input", b"")
    return name == b"range" or name.startswith(b"if-") or name in listed.lower()
