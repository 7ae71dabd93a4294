"""The URLs and patterns that a person gives to `purge` and `preposition`."""

import json
import string
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

from opencache.config.text import read_text
from opencache.errors import UserError
from opencache.rules.hosts import normalise_host
from opencache.rules.targets import split_url

URLS, PATTERNS = "content.urls", "content.patterns"
# What a node takes in one trigger. The rest of its 1 MiB is for the envelope.
MAX_COUNT = {URLS: 10_000, PATTERNS: 256}
MAX_BYTES = 1_000_000
MAX_LENGTH = 64 * 1024

# The members of a trigger that say what it acts on.
Batch = dict[str, list[object]]


def gather_urls(arguments: Sequence[str], files: Sequence[Path]) -> list[str]:
    return list(dict.fromkeys(_url(place, text) for place, text in _lines(arguments, files)))


def gather_patterns(arguments: Sequence[str], files: Sequence[Path]) -> list[str]:
    return list(dict.fromkeys(_pattern(place, text) for place, text in _lines(arguments, files)))


def batches(member: str, targets: Sequence[object]) -> Iterator[Batch]:
    batch: list[object] = []
    size = 0
    for target in targets:
        length = len(json.dumps(target)) + len(", ")
        if len(batch) == MAX_COUNT[member] or size + length > MAX_BYTES:
            yield {member: batch}
            batch, size = [], 0
        batch.append(target)
        size += length
    if batch:
        yield {member: batch}


def _lines(arguments: Sequence[str], files: Sequence[Path]) -> Iterator[tuple[str, str]]:
    """Each with the start of an error message about it."""
    for argument in arguments:
        yield "", argument.strip()
    for path in files:
        for number, line in enumerate(read_text(path).split("\n"), start=1):
            if (text := line.strip()) and not text.startswith("#"):
                yield f"{path}:{number}: ", text


def _url(place: str, text: str) -> str:
    """Spelled as a browser sends it. What is already ASCII is part of the key, so it stays."""
    try:
        if not text.isprintable() or not (parts := split_url(text.encode())):
            raise ValueError
        scheme, authority, target = parts
        if not authority.isascii():
            authority = authority.decode().encode("idna")
        if not normalise_host(authority):
            raise ValueError
    except ValueError:
        raise UserError(
            f"{place}{text[:200]!r} is not a URL like https://films.example/a.mp4"
        ) from None
    return _short(place, f"{scheme}://{authority.decode()}{quote(target, string.punctuation)}")


def _pattern(place: str, text: str) -> str:
    # A pattern spans the whole URL, so any other start would match nothing and seem to succeed.
    if not text.isprintable() or not text.lower().startswith(("http", "*")):
        raise UserError(f"{place}{text[:200]!r} is not a pattern like https://films.example/a/*")
    return _short(place, quote(text, string.punctuation))


def _short(place: str, text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise UserError(f"{place}{text[:60]!r}... is longer than {MAX_LENGTH:,} characters")
    return text
