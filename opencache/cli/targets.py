"""The URLs and patterns that a person gives to `purge` and `preposition`."""

import csv
import json
import re
import string
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

from opencache.config.text import read_text
from opencache.errors import UserError
from opencache.lab.logs.lists import urls_in
from opencache.rules.hosts import normalise_host
from opencache.rules.patterns import with_query_escaped
from opencache.rules.targets import split_url

URLS, PATTERNS = "content.urls", "content.patterns"
# What a node takes in one trigger. The rest of its 1 MiB is for the envelope.
MAX_COUNT = {URLS: 10_000, PATTERNS: 256}
MAX_BYTES = 1_000_000
MAX_LENGTH = 64 * 1024
_HEADINGS = ("url", "urls", "uri", "pattern")
# Each would match next to nothing, and be reported as a success.
_NOT_MEANT = {
    r"/\.[*+]|\\\.|^[^?]*\[[\w-]{2,}\]|\(.*\|.*\)": (
        "is a regular expression; the only wildcards are * and ?"
    ),
    r"\{.*,.*\}": "has {a,b}; give a pattern for each",
    r"^[^*?]*(?:/|://[^/*?]*)$": "matches that one URL; end it with /* for all that is below it",
}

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
        yield from _split("", argument) or [("", argument)]
    for path in files:
        for number, line in _url_column(read_text(path).split("\n")):
            yield from _split(f"{path}:{number}: ", line)


def _url_column(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Each line, or under a spreadsheet's header the cell that holds the URL."""
    header = next((each for each in lines if each.strip() and not each.startswith("sep=")), "")
    delimiter = next((each for each in ",;\t" if each in header), ",")
    names = [name.strip(' "').lower() for name in header.split(delimiter)]
    column = next((at for at, name in enumerate(names) if name in _HEADINGS), None)
    start = 0 if column is None else lines.index(header) + 1
    for number, line in enumerate(lines[start:], start=start + 1):
        cells = (
            next(csv.reader([line[: 2 * MAX_LENGTH - 1]], delimiter=delimiter), []) if start else []
        )
        if column is not None and len(names) > 1 and column < len(cells) <= len(names):
            yield number, '"{}"'.format(cells[column].replace('"', '""')) if cells[column] else ""
        else:
            yield number, line


def _split(place: str, line: str) -> list[tuple[str, str]]:
    try:
        return [(place, each) for each in urls_in(line)]
    except ValueError as error:
        raise UserError(f"{place}{line.strip()[:200]!r}: {error}") from None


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
    text = _short(place, text)
    for mistake, cause in _NOT_MEANT.items():
        if re.search(mistake, text):
            raise UserError(f"{place}{text[:200]!r} {cause}")
    return _short(place, quote(with_query_escaped(text), string.punctuation))


def _short(place: str, text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise UserError(f"{place}{text[:60]!r}... is longer than {MAX_LENGTH:,} characters")
    return text
