"""Inputs for fuzzing: a valid message, damaged a little, and cut into packets."""

from itertools import pairwise

from hypothesis import strategies as st

PLACES = st.integers(0, 2**16)
INSERTS = st.sampled_from([b"\r", b"\n", b"\r\n", b" ", b"\t", b"\0", b":", b"0", b"-", b"\xff"])
EDITS = st.lists(st.tuples(PLACES, st.integers(0, 3), INSERTS | st.binary(max_size=3)), max_size=3)
CUTS = st.lists(PLACES, max_size=8)


def edited(data, edits):
    for place, removed, inserted in edits:
        place %= len(data) + 1
        data = data[:place] + inserted + data[place + removed :]
    return data


def mangled(messages):
    return st.builds(edited, messages, EDITS)


def packets(data, cuts):
    edges = sorted({0, len(data), *(cut % (len(data) + 1) for cut in cuts)})
    return [data[first:end] for first, end in pairwise(edges)]
