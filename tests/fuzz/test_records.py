"""Stored records. The seal is their only check, so no damaged file may get past it."""

from dataclasses import astuple

from hypothesis import given
from hypothesis import strategies as st

from opencache.cache.record import Record, Variant
from opencache.rules.freshness import Freshness
from opencache.store.sealing import seal, unseal
from tests.support.mangling import EDITS, edited

TEXT = st.binary(max_size=20)
TIMES = st.floats(allow_nan=False)
SECONDS = st.integers(0, 2**31)
FRESHNESS = st.builds(
    Freshness, TIMES, TIMES, st.booleans(), SECONDS, st.none() | SECONDS, st.booleans()
)
VARIANTS = st.builds(
    Variant,
    status=st.integers(200, 599),
    length=st.integers(0, 10**19 - 1),
    body=st.none() | TEXT,
    slice_size=st.integers(1, 2**27),
    vary=st.lists(st.sampled_from([b"a", b"x-user", b"accept-encoding"])).map(tuple),
    freshness=FRESHNESS,
    requested=TIMES,
    checked=st.integers(0, 2**63),
)
RECORDS = st.lists(VARIANTS, min_size=1, max_size=3).map(Record)


@given(record=RECORDS)
def test_a_record_comes_back_as_it_was(record):
    assert list(map(astuple, Record.unpack(record.pack()))) == list(map(astuple, record))


@given(record=RECORDS, edits=EDITS)
def test_a_damaged_file_does_not_open(record, edits):
    secret, content = bytes(32), record.pack()
    sealed = b"".join(seal(secret, b"name", content))
    found = edited(sealed, edits)
    assert unseal(secret, b"name", found) == (content if found == sealed else None)
