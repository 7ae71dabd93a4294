"""Formats whose fields have names: CSV, W3C and JSON lines. A bare trace's columns are guessed."""

import csv
import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

from opencache.lab.logs.entry import (
    KINDS,
    Entry,
    Format,
    Kind,
    Unreadable,
    bytes_in,
    host_in,
    seconds_in,
    split_target,
    under_directives,
)

# For each part of a request, the names that it goes by, the likeliest first. A name is compared
# without its case and punctuation.
_NAMES = {
    "time": "time timestamp timeiso8601 msec timelocal ts datetime starttime startutc "
    "edgestarttimestamp timems timestampms epoch unixtime date",
    "date": "date",
    "method": "method requestmethod csmethod httpmethod clientrequestmethod "
    "httprequestrequestmethod verb httpverb",
    "status": "status statuscode scstatus responsestatus httpstatus responsecode "
    "edgeresponsestatus downstreamstatus httprequeststatus httpresponsestatuscode "
    "httpcode code",
    "host": "xhostheader httphost requesthost clientrequesthost vhost host cshost servername "
    "urldomain domain hostname",
    "object": "object url requesturi requesturl clientrequesturi httprequestrequesturl csuri "
    "urloriginal request objectid objid obj key csuristem requestpath uri path id",
    "query": "csuriquery querystring args query",
    "size": "size bodybytessent bytes bytessent scbytes responsesize responsebytes "
    "responsebodysize edgeresponsebodybytes edgeresponsebytes downstreamcontentsize "
    "httprequestresponsesize httpresponsebodybytes objectsize objsize contentlength length",
    "range": "senthttpcontentrange contentrange respheaderscontentrange range httprange csrange "
    "requestheadersrange",
    "range start": "scrangestart",
    "cache control": "senthttpcachecontrol cachecontrol respheaderscachecontrol",
}
_PLAIN_NAMES = {"timestamp", "url", "bytes"}
_WITHOUT_QUERY = {"csuristem", "uri", "path"}
_DELIMITERS = ",;\t| "
_BARE_ROW = re.compile(r"\s*\d[\d.]*(?:[ \t,;]+[\w.-]+)*\s*|\w+\s*")
_MAX_GUESSES = 20

Guesses = dict[str, None]
ReadRow = Callable[[list[str]], Entry]


def _row_reader(written: Sequence[str], guesses: Guesses) -> ReadRow | None:
    """None unless some column names the object. Raises Unreadable."""
    names = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in written]
    chosen = {
        part: next((name for name in spellings.split() if name in names), None)
        for part, spellings in _NAMES.items()
    }
    if not chosen["object"]:
        return None
    if chosen["time"] != "time":
        chosen["date"] = None
    guessed = []
    for part, name in chosen.items():
        if name and names.count(name) > 1:
            raise Unreadable(f"two columns give the {part}")
        if name and name != part and name not in _PLAIN_NAMES:
            guessed.append(f"{part} from {written[names.index(name)].strip()[:40]}")
    if len(guesses) < _MAX_GUESSES:
        guesses |= dict.fromkeys([f"taking {', '.join(guessed)}"] if guessed else [])
        if chosen["object"] in _WITHOUT_QUERY and not chosen["query"]:
            guesses["no query is logged, so URLs that differ only in it count as one"] = None
    # A part that has no column reads the empty cell that is added after the last.
    pick = itemgetter(*(names.index(name) if name else -1 for name in chosen.values()))
    return partial(_entry, pick)


def _entry(pick: Callable[[list[str]], tuple[str, ...]], cells: list[str]) -> Entry:
    cells.append("")
    time, date, method, status, host, name, query, size, part, start, control = map(
        str.strip, pick(cells)
    )
    if " HTTP/" in name:
        method, _, name = name.rpartition(" HTTP/")[0].partition(" ")
    if not name:
        raise Unreadable("the object is empty")
    own_host, target = split_target(name)
    if query not in ("", "-") and "?" not in target:
        target += "?" + query.removeprefix("?")
    part = f"{start}-" if start.isdecimal() else part.strip("-") and part
    kind = _kind_of(status) if status else Kind.PART if part else Kind.UNSTATED
    if method and method.upper() != "GET":
        kind = Kind.OTHER
    moment = seconds_in(f"{date} {time}" if date and ":" in time[:3] else time) if time else None
    entry = Entry(moment, own_host or host_in(host), target, kind, bytes_in(size), part)
    return under_directives(entry, control.lower()) if control else entry


@lru_cache(maxsize=256)
def _kind_of(status: str) -> Kind:
    """It may be written as 200, 200.0, 200 OK or TCP_HIT/200. A word counts as none."""
    try:
        number = float(status.rpartition("/")[2].partition(" ")[0].replace(",", "."))
    except ValueError:
        return Kind.OTHER if status == "-" else Kind.UNSTATED
    return KINDS.get(f"{number:g}", Kind.OTHER)


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise Unreadable("not a row of CSV") from None


def headed_table(header: str) -> Format | None:
    guesses: Guesses = {}
    for delimiter in filter(lambda each: each in header or each == " ", _DELIMITERS):
        names = _cells(header.lstrip("# "), delimiter)
        # A title is words too, so with spaces it takes more than one that fits.
        is_title = delimiter == " " and len(names) > 1 and not {"time", "size"} & set(names)
        if not is_title and (read := _row_reader(names, guesses)):
            break
    else:
        return None

    def parse(line: str) -> Entry | None:
        # Files that were joined end to end repeat their header.
        if line.lstrip("\ufeff") == header or not line.strip(' \t\n,;"'):
            return None
        cells = _cells(line, delimiter)
        if len(cells) != len(names):
            if len(cells) < len(names) and not line.endswith("\n"):
                raise Unreadable("the row is cut short")
            if "".join(cells[len(names) :]).strip():
                raise Unreadable(f"{len(cells)} values under a header of {len(names)}")
            cells += [""] * (len(names) - len(cells))
        return read(cells)

    return Format("a table", parse, guesses)


def w3c_log(line: str) -> Format | None:
    """IIS and CloudFront. `#Fields` may come again, with other fields."""
    if not line.startswith("#Fields:"):
        return None
    guesses: Guesses = {}
    read: ReadRow | None = None
    width = 0

    def parse(line: str) -> Entry | None:
        nonlocal read, width
        if line.startswith("#Fields:"):
            names = line.split()[1:]
            read, width = _row_reader(names, guesses), len(names)
        if line.lstrip("\ufeff").startswith("#"):
            return None
        if not read:
            raise Unreadable("#Fields names no URL, such as cs-uri-stem")
        if len(cells := _cells(line, "\t" if "\t" in line else " ")) != width:
            raise Unreadable("the line does not have the fields that #Fields names")
        return read(cells)

    return Format("a W3C log", parse, guesses)


def json_lines(line: str) -> Format | None:
    if not line.lstrip().startswith("{"):
        return None
    guesses: Guesses = {}
    reader_for = lru_cache(maxsize=256)(partial(_row_reader, guesses=guesses))
    decode = json.JSONDecoder(parse_int=str, parse_float=str, strict=False).decode

    def parse(line: str) -> Entry:
        try:
            record = decode(line)
            if not all(type(value) is str for value in record.values()):
                record = dict(_flattened(record))
        except (ValueError, AttributeError, RecursionError):
            raise Unreadable("not one whole JSON object") from None
        if not (read := reader_for(tuple(record))):
            raise Unreadable("no field names the URL, as url or request_uri would")
        return read(list(record.values()))

    return Format("JSON lines", parse, guesses)


def _flattened(record: dict[str, Any], above: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{above}{name}.")
        else:
            value = value[0] if isinstance(value, list) and value else value
            yield above + name, value if isinstance(value, str) else ""


def bare_trace(line: str) -> Format | None:
    """As research simulators read them: time, object and size, or objects alone."""
    if not _BARE_ROW.fullmatch(line) or not re.search(r"\d", line):
        return None
    delimiter = next((each for each in ",;" if each in line), " ")
    names = ["time", "object", "size"][: len(line.replace(delimiter, " ").split())]
    names = names if len(names) > 1 else ["object"]
    read = _row_reader(names, {})
    assert read

    def parse(line: str) -> Entry | None:
        if line.startswith("#"):
            return None
        if len(cells := _cells(line, delimiter)) < len(names):
            raise Unreadable(f"fewer than {len(names)} values")
        return read(cells)

    return Format("a trace", parse, {f"with no header, taking it as {', '.join(names)}": None})
