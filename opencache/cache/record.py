"""What is stored for one URL: a record of its variants. docs/storage.md has the format."""

import struct
from dataclasses import dataclass
from functools import lru_cache

from opencache.rules.fields import Headers, deserialise, index
from opencache.rules.freshness import Freshness
from opencache.rules.variants import selector

# What CPython spends on a variant beside the bytes of its head and body.
VARIANT_OVERHEAD = 700
NAME_OVERHEAD = 56

# These describe the bytes of one message, and are untrue of any other range.
OF_ONE_EXTENT = frozenset({b"content-range", b"content-md5", b"content-digest"})

_NUMBERS = struct.Struct("<HQIQd" + "dd?Iq?" + "??8I")


@dataclass(slots=True, eq=False)
class Variant:
    """One response, with its head ready to send."""

    status: int
    status_line: bytes
    # Its fields, less those that the node writes: Content-Length, Age, Via and Cache-Status.
    block: bytes
    # Via, and Cache-Status up to our own parameters.
    trail: bytes
    # None only while a body of unstated length is arriving.
    length: int | None
    # A small body is here. A large one is in slices, found and sealed by way of the salt.
    body: bytes | None
    salt: bytes
    slice_size: int
    vary: tuple[bytes, ...]
    selector: bytes
    freshness: Freshness
    # With one, missing slices can be fetched by range.
    validator: bytes
    requested: float
    # The last ban that it is known to have survived.
    checked: int
    # Whether the block has a field OF_ONE_EXTENT.
    describes_whole: bool

    @property
    def headers(self) -> Headers:
        return index(deserialise(self.block))

    def matches(self, request: Headers) -> bool:
        if b"authorization" in request and not self.freshness.for_authorized:
            return False
        return selector(self.vary, request) == self.selector

    def weight(self) -> int:
        head = len(self.status_line) + len(self.block) + len(self.trail) + len(self.validator)
        vary = sum(NAME_OVERHEAD + len(name) for name in self.vary) if self.vary else 0
        return VARIANT_OVERHEAD + head + vary + len(self.body or b"")

    def slices(self, first: int, end: int) -> range:
        """The numbers of the slices that hold these bytes."""
        return range(first // self.slice_size, -(-end // self.slice_size))


class Record(tuple[Variant, ...]):
    """Newest first."""

    __slots__ = ()

    def select(self, request: Headers) -> Variant | None:
        for variant in self:
            if variant.matches(request):
                return variant
        return None

    def weight(self) -> int:
        return sum(map(Variant.weight, self))

    def parts(self) -> list[object]:
        return [self, *self, *[variant.freshness for variant in self]]

    def pack(self) -> bytes:
        return b"".join([piece for variant in self for piece in _pack(variant)])

    @classmethod
    def unpack(cls, packed: bytes) -> "Record":
        variants = []
        position = 0
        while position < len(packed):
            variant, position = _unpack(packed, position)
            variants.append(variant)
        return cls(variants)


def _pack(variant: Variant) -> list[bytes]:
    texts = [
        *(variant.status_line, variant.block, variant.trail, variant.salt),
        *(b",".join(variant.vary), variant.selector, variant.validator, variant.body or b""),
    ]
    freshness = variant.freshness
    numbers = _NUMBERS.pack(
        *(variant.status, variant.length, variant.slice_size, variant.checked, variant.requested),
        *(freshness.born, freshness.lifetime, freshness.may_be_stale, freshness.while_revalidating),
        -1 if freshness.if_error is None else freshness.if_error,
        freshness.for_authorized,
        variant.body is not None,
        variant.describes_whole,
        *map(len, texts),
    )
    return [numbers, *texts]


def _unpack(packed: bytes, start: int) -> tuple[Variant, int]:
    """Every hit from disk comes this way, so it builds no list and passes no keyword."""
    numbers = _NUMBERS.unpack_from(packed, start)
    status, length, slice_size, checked, requested = numbers[:5]
    born, lifetime, may_be_stale, while_revalidating, if_error, for_authorized = numbers[5:11]
    has_body, describes_whole, body_size = numbers[11], numbers[12], numbers[-1]
    texts = _texts(numbers[13:-1])
    status_line, block, trail, salt, vary, selected_by, validator = texts.unpack_from(
        packed, start := start + _NUMBERS.size
    )
    end = (start := start + texts.size) + body_size
    body, names = packed[start:end] if has_body else None, tuple(vary.split(b",")) if vary else ()
    if_error = None if if_error < 0 else if_error
    freshness = Freshness(
        born, lifetime, may_be_stale, while_revalidating, if_error, for_authorized
    )
    variant = Variant(
        status, status_line, block, trail, length, body, salt, slice_size, names, selected_by,
        freshness, validator, requested, checked, describes_whole,
    )  # fmt: skip
    return variant, end


@lru_cache(maxsize=1024)
def _texts(sizes: tuple[int, ...]) -> struct.Struct:
    return struct.Struct("%ds" * len(sizes) % sizes)
