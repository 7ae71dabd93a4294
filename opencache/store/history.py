"""What a partition recalls of entries that it no longer holds: four bytes for each.

A digest picks a bucket, which is a short string of records, newest first. So a record's place in
its bucket tells roughly how many others have left since.
"""

from collections.abc import Iterator

from opencache.collector import exempt

_TAG, _RECORD = 3, 4
# The records in a bucket. Outside this range the number of buckets is halved or doubled.
_LEAST_DEPTH, _MOST_DEPTH = 20, 48
# The newest eighth of a bucket is recent.
_RECENT_PART = 8
# The simulator's digests are small numbers, which this scatters.
_SCATTER = 0x9E3779B97F4A7C15F39CC0605CEDC835


class History:
    def __init__(self) -> None:
        self._buckets = exempt([b""])
        self._depth = _LEAST_DEPTH
        self._added = 0

    def __contains__(self, digest: int) -> bool:
        number, tag = self._place_of(digest)
        return self._buckets[number].find(tag) % _RECORD == 0

    @property
    def spans(self) -> tuple[int, int]:
        """About how many records are recent, and how many are not."""
        recent = self._depth // _RECENT_PART * len(self._buckets)
        return recent, max(0, min(self._added, self._depth * len(self._buckets)) - recent)

    def add(self, digest: int, mark: int, records: int) -> None:
        """Keep a mark of one byte, among about so many records."""
        buckets = self._buckets
        while records > _MOST_DEPTH * len(buckets):
            buckets *= 2  # each record that is now in a wrong bucket ages out
        if records < _LEAST_DEPTH * len(buckets) and len(buckets) > 1:
            del buckets[len(buckets) // 2 :]
        self._depth = depth = max(_LEAST_DEPTH, records // len(buckets))
        self._added += 1
        number, tag = self._place_of(digest)
        buckets[number] = b"%b%c%b" % (tag, mark, buckets[number][: (depth - 1) * _RECORD])

    def take(self, digest: int) -> tuple[int, bool] | None:
        """The mark, and whether it is recent. It is then forgotten."""
        number, tag = self._place_of(digest)
        bucket = self._buckets[number]
        if (start := bucket.find(tag)) % _RECORD:
            return None
        self._buckets[number] = bucket[:start] + bucket[start + _RECORD :]
        return bucket[start + _TAG], start // _RECORD < self._depth // _RECENT_PART

    def pack(self) -> bytes:
        return b"".join([b"%c%b" % (len(bucket), bucket) for bucket in self._buckets])

    def unpack(self, packed: bytes) -> None:
        self._buckets = exempt(list(_split(packed)))
        self._added = len(packed) // _RECORD

    def _place_of(self, digest: int) -> tuple[int, bytes]:
        scattered = digest * _SCATTER
        scattered = (scattered ^ scattered >> 64) & 0xFFFF_FFFF_FFFF_FFFF
        return scattered % len(self._buckets), (scattered >> 40).to_bytes(_TAG)


def _split(packed: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(packed):
        end = start + 1 + packed[start]
        yield packed[start + 1 : end]
        start = end
