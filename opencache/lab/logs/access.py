"""Formats with no header: those of nginx, Apache, Varnish and Squid, and lists of URLs."""

import re
from functools import lru_cache

from opencache.lab.logs.entry import (
    HOST_NAME,
    KINDS,
    UNKNOWN,
    Entry,
    Format,
    Kind,
    Unreadable,
    host_in,
    seconds_in,
    split_target,
    under_directives,
)
from opencache.lab.logs.lists import urls_in

_QUOTED = r'[^"\\]*(?:\\.[^"\\]*)*'
_COMMON = re.compile(
    rf'([^\[]*(?:\[[^\[]*)*?)\[(\d\d[^\]]{{8,40}})\]([^"]*(?:"[^" ]*" )*?)'
    rf'"({_QUOTED})" (\d{{3}}) (\d{{1,12}}|-)'
    rf'(?: "(?:-?|[^" ]*://{_QUOTED})" "{_QUOTED}")?(\s.*|)',
    re.DOTALL,
)
_HOST_FIELD = re.compile(rf'(?:\s"?|host[=:]"?)({HOST_NAME})(?::\d+)?(?=["\s]|$)')
_VIRTUAL_HOST = re.compile(rf"{HOST_NAME}(?::\d+)?|[^ ,]+[^:]:\d+")
_RANGE_FIELD = re.compile(r'[\s"=](bytes[= ][\d,/*-]+)')
_SQUID = re.compile(r"(\d{9,10}\.\d+) +\d+ \S+ \w+/(\d{3}) (\d{1,12}) (\S+) (\S+) ")


def common_log(line: str) -> Format | None:
    """The common and combined formats, with more fields before or after."""
    if not _COMMON.match(line):
        return None
    guesses: dict[str, None] = {}

    def host_among(before: str, others: str) -> str:
        # The client is the third word before the time, and may be a name too.
        words = before.split() if before.count(" ") > 3 else ()
        if len(words) > 3 and _VIRTUAL_HOST.fullmatch(words[-4]):
            guesses["the host is the field before the client"] = None
            return host_in(words[-4])
        return extra_host(others)

    @lru_cache(maxsize=4096)
    def extra_host(others: str) -> str:
        if field := _HOST_FIELD.search(others):
            guesses["the host is the first extra field that looks like one"] = None
        return host_in(field[1]) if field else ""

    def parse(line: str) -> Entry:
        if not (match := _COMMON.match(line)):
            raise Unreadable("not a line of a common or combined access log")
        before, time, between, request, status, size, after = match.groups()
        method, _, rest = request.partition(" ")
        host, target = split_target(rest.rpartition(" HTTP/")[0] or rest)
        kind = KINDS.get(status, Kind.OTHER) if method == "GET" and target else Kind.OTHER
        others = between + after
        # A Content-Range says more than a Range, and sorts before it.
        part = min(_RANGE_FIELD.findall(others), default="") if kind is Kind.PART else ""
        sent = 0 if size == "-" else int(size)
        entry = Entry(
            seconds_in(time), host or host_among(before, others), target, kind, sent, part
        )
        has_directives = "age=" in others or "private" in others or "no-" in others
        return under_directives(entry, others) if has_directives else entry

    return Format("a common or combined access log", parse, guesses)


def squid_log(line: str) -> Format | None:
    if not _SQUID.match(line):
        return None
    guesses: dict[str, None] = {}

    def parse(line: str) -> Entry:
        if not (match := _SQUID.match(line)):
            raise Unreadable("not a line of Squid's native log")
        time, status, size, method, url = match.groups()
        kind = KINDS.get(status, Kind.OTHER) if method == "GET" else Kind.OTHER
        if url.endswith("?") and kind is not Kind.OTHER:
            kind = Kind.PRIVATE
            guesses["a URL whose query is left out is never a hit: set strip_query_terms off"] = (
                None
            )
        part = min(_RANGE_FIELD.findall(line, match.end()), default="") if kind is Kind.PART else ""
        return Entry(float(time), *split_target(url), kind, int(size), part)

    return Format("Squid's native log", parse, guesses)


def url_list(line: str) -> Format | None:
    if not re.match(r'\s*"?https?://', line, re.IGNORECASE):
        return None

    def parse(line: str) -> Entry | None:
        try:
            urls = urls_in(line)
        except ValueError as error:
            raise Unreadable(str(error)) from None
        if not urls:
            return None
        host, target = split_target(urls[0].partition("#")[0])
        if len(urls) > 1 or not host:
            raise Unreadable("not one URL like https://films.example/a.mp4")
        return Entry(None, host, target, Kind.UNSTATED, UNKNOWN)

    return Format("a list of URLs", parse, {})
