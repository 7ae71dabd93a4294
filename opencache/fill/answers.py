"""What a fetch comes to. It is known with the response's head, and never changes."""

from typing import NamedTuple

from opencache.cache.record import Variant
from opencache.origin.errors import OriginError
from opencache.rules.storable import NotStored


class Fetched(NamedTuple):
    """A response that can be sent. Its bytes are in the variant, the window or the store."""

    variant: Variant
    # The origin's own, such as 206, or 304 for a stale variant that is still good.
    status: int
    not_stored: NotStored | None
    # Field lines for the client whose request this was, and for no other.
    personal: bytes
    # The origin sends the range of a body that is still growing (RFC 8673).
    is_live: bool = False


class Shared(Fetched):
    """Any client may have it, if the variant suits its request."""

    __slots__ = ()


class Private(Fetched):
    """It is only for the client whose request this was."""

    __slots__ = ()


class Useless:
    """The origin answered, but not with what the order needs. It must be asked in another way."""


class Gone:
    """Another worker's fetch could not be followed. The store may now have what it brought."""


class Failed(NamedTuple):
    error: OriginError


Answer = Shared | Private | Useless | Gone | Failed
