"""What to fetch."""

from dataclasses import dataclass

from opencache.cache.keys import Resource
from opencache.cache.record import Variant
from opencache.fill.claims import Claim, name_of_slice
from opencache.rules.fields import Fields, Headers
from opencache.rules.policy import Policy
from opencache.rules.ranges import RangeSpec, format_range
from opencache.rules.validators import if_range_fields, revalidation_fields
from opencache.rules.variants import selector


@dataclass(slots=True)
class Allowance:
    """How much of one client's response is in the store, over all of its fetches.

    What it found there counts too, or each repeat of a download would store as much again.
    """

    stored: int = 0
    # The misses that its first new slice stands for.
    requests: int = 1
    # Where the client's range ends. What is fetched beyond is for the store alone, and is kept.
    wanted_end: int = 0
    # The provider has asked for the object to be held.
    is_vouched_for: bool = False


@dataclass(slots=True)
class Order:
    """An object to fetch anew, to revalidate as `stale`, or to add slices to as `partial`."""

    resource: Resource
    # The one that the resource's key was made under, whatever a reload does meanwhile.
    policy: Policy
    # As the origin gets it, with the parameters that are not in the key.
    target: bytes
    # The client's, and the fields made of them for the origin.
    headers: Headers
    fields: Fields
    # None if nothing may be stored.
    allowance: Allowance | None
    range: RangeSpec | None = None
    stale: Variant | None = None
    partial: Variant | None = None
    # The fields that the URL is known to vary by.
    vary: tuple[bytes, ...] = ()
    claim: Claim | None = None

    @property
    def first(self) -> int:
        return (self.range and self.range[0]) or 0

    @property
    def name(self) -> bytes:
        """The same in any worker, for orders that could share a fetch."""
        if self.partial:
            return name_of_slice(self.partial, self.first)
        return self.resource.key + selector(self.vary, self.headers)

    def all_fields(self) -> Fields:
        """With the cache's own conditions and range."""
        fields = self.fields
        if self.stale:
            fields = fields + revalidation_fields(self.stale.headers)
        if self.range:
            fields = [*fields, (b"Range", format_range(self.range))]
        if self.partial:
            fields = fields + if_range_fields(self.partial.validator, self.partial.headers)
        return fields
