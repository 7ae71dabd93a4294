"""Byte ranges (RFC 9110 §14). Every end here is exclusive."""

import re

# (first, end), (first, None) to the end of the object, or (None, count) for the last bytes.
RangeSpec = tuple[int | None, int | None]
Span = tuple[int, int]

# The end of a body whose length is not yet known.
OPEN_END = 2**63
# A range this long asks for a growing object, to wherever it ends. This end is RFC 8673's own.
LIVE_SPAN, LIVE_END = 2**36, 2**53

_SPEC = re.compile(rb"(\d{0,40})-(\d{0,40})")
_FROM_A_BYTE = re.compile(rb"bytes=(\d{1,18})-(\d{0,18})")
_CONTENT_RANGE = re.compile(rb"bytes[ =](\d{1,18})-(\d{1,18})/(\d{1,18}|\*)", re.IGNORECASE)


def parse_range(value: bytes) -> list[RangeSpec]:
    """Empty if the field is malformed or not in bytes, and so to be ignored."""
    unit, _, listed = value.partition(b"=")
    if unit.lower() != b"bytes":
        return []
    specs: list[RangeSpec] = []
    for piece in listed.split(b","):
        if not (piece := piece.strip(b" \t")):
            continue
        match = _SPEC.fullmatch(piece)
        if not match or piece == b"-":
            return []
        first, last = match.groups()
        if not first:
            specs.append((None, int(last)))
        elif not last:
            specs.append((int(first), None))
        elif int(first) <= int(last):
            specs.append((int(first), int(last) + 1))
        else:
            return []
    return specs


def resolve(specs: list[RangeSpec], length: int) -> list[Span]:
    """The satisfiable spans, ascending and with overlaps joined, so no byte is sent twice."""
    wanted = [
        (max(0, length - (end or 0)), length)
        if first is None
        else (first, length if end is None else min(end, length))
        for first, end in specs
    ]
    spans: list[Span] = []
    for first, end in sorted(wanted):
        if first >= end:
            continue
        if spans and first <= spans[-1][1]:
            spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
        else:
            spans.append((first, end))
    return spans


def single_span(value: bytes, length: int) -> Span | None:
    """What the two functions above give for the usual range, only sooner."""
    if not (match := _FROM_A_BYTE.fullmatch(value)):
        return None
    first, end = int(match[1]), int(match[2] or length) + 1
    if end > length:
        end = length
    return (first, end) if first < end else None


def is_live(first: int, end: int) -> bool:
    return end - first >= LIVE_SPAN


def widen(spec: RangeSpec, slice_size: int) -> RangeSpec:
    """The least range that is sure to hold every slice that `spec` touches."""
    first, end = spec
    if first is None:
        return None, end and end + slice_size - 1
    return first - first % slice_size, end and min(
        end + -end % slice_size, max(LIVE_END, first + 1)
    )


def format_range(spec: RangeSpec) -> bytes:
    first, end = spec
    if first is None:
        return b"bytes=-%d" % (end or 0)
    return b"bytes=%d-" % first if end is None else b"bytes=%d-%d" % (first, end - 1)


def parse_content_range(value: bytes) -> tuple[int, int, int | None] | None:
    """First, end and the object's length, if that is stated."""
    if match := _CONTENT_RANGE.fullmatch(value):
        first, last = int(match[1]), int(match[2])
        length = None if match[3] == b"*" else int(match[3])
        if first <= last and (length is None or last < length):
            return first, last + 1, length
    return None
