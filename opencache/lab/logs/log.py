"""One file of requests: its format, its entries, and an account of what was left out."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from opencache.config.text import printable
from opencache.errors import UserError
from opencache.lab.logs.access import common_log, squid_log, url_list
from opencache.lab.logs.entry import Entry, Format, Kind, Unreadable
from opencache.lab.logs.lines import MAX_LINE, Lines
from opencache.lab.logs.tables import bare_trace, headed_table, json_lines, w3c_log

MAX_LINES_ABOVE = 20
UNCACHEABLE = "not a GET answered 200, 206 or 304"
WITHOUT_RANGE = (
    "answers of 206 have no range in the log, so none counts as a hit. "
    'Log it: add "$http_range" in nginx, "%{Range}i" in Apache and Varnish, or %{Range}>h in Squid'
)
IN_DAYS = "the times are taken as seconds; if they are a spreadsheet's days, save them as ISO 8601"

_FORMATS = (json_lines, w3c_log, common_log, squid_log, url_list, headed_table, bare_trace)
# A spreadsheet saves a line of a log as one cell.
_ONE_CELL = re.compile(r'"((?:[^"]|"")*""(?:[^"]|"")*)"[,;\t]*\s*')


class Log:
    """It can be read once. Opening and reading raise UserError."""

    def __init__(self, path: Path, *, is_strict: bool = False) -> None:
        """If it `is_strict`, a bad line is an error, unless it is a last one that was cut off."""
        self.lines = Lines(path)
        self.name = self.lines.name
        self.file_name = printable(Path(self.name).name)
        # Rotation adds numbers and endings to a name.
        self.family = re.sub(r"[._-]?\d[\d._-]*(?<=\d)|\.(gz|bz2|xz|zst)$", "", self.file_name)
        self.read = 0
        # By cause.
        self.skipped: Counter[str] = Counter()
        self.uncacheable_bytes = 0
        self._is_strict = is_strict
        self._may_be_in_days = False
        self._first_bad_lines: dict[str, int] = {}
        self.format, self._numbered = self._detect(enumerate(self.lines, start=1))

    def __iter__(self) -> Iterator[Entry]:
        """The requests that a cache could have answered, or passed on as private."""
        parse = self.format.parse if self.format else lambda _: None
        is_timed = None
        for number, line in self._numbered:
            try:
                if len(line) == MAX_LINE:
                    raise Unreadable(f"a line of more than {MAX_LINE:,} characters")
                if line.isspace() or not (entry := parse(line)):
                    continue
                if is_timed is None:
                    is_timed = entry.time is not None
                    self._may_be_in_days = 40_000 < (entry.time or 0) < 60_000
                if is_timed is (entry.time is None):
                    raise Unreadable("give the time in every row or in none")
            except Unreadable as error:
                self._note_bad(number, line, str(error))
                continue
            if entry.kind is Kind.OTHER:
                self.skipped[UNCACHEABLE] += 1
                self.uncacheable_bytes += max(entry.size, 0)
            else:
                self.read += 1
                yield entry
        bad = Counter({cause: self.skipped[cause] for cause in self._first_bad_lines})
        if bad.total() > max(self.read + self.skipped[UNCACHEABLE], bool(self.read)):
            cause = bad.most_common()[0][0]
            raise UserError(f"{self.name}:{self._first_bad_lines[cause]}: {cause}")

    def _note_bad(self, number: int, line: str, cause: str) -> None:
        if self._is_strict and (line.endswith("\n") or len(line) == MAX_LINE):
            raise UserError(f"{self.name}:{number}: {cause}")
        self.skipped[cause] += 1
        self._first_bad_lines.setdefault(cause, number)

    def _detect(
        self, numbered: Iterator[tuple[int, str]]
    ) -> tuple[Format | None, Iterator[tuple[int, str]]]:
        """A file that is empty, as one just rotated is, has no format."""
        is_empty = True
        for number, line in itertools.islice(numbered, MAX_LINES_ABOVE):
            is_empty &= line.isspace()
            cell = _unwrapped(line)
            for detect in _FORMATS:
                is_wrapped = cell != line and detect in (json_lines, common_log)
                try:
                    found = detect(cell if is_wrapped else line)
                except Unreadable as error:
                    raise UserError(f"{self.name}:{number}: {error}") from None
                if found:
                    rest = itertools.chain([(number, line)], numbered)
                    return found, (
                        (n, _unwrapped(each)) for n, each in rest
                    ) if is_wrapped else rest
        if is_empty:
            return None, numbered
        raise UserError(
            f"{self.name}:1: neither an access log, JSON lines, a list of URLs, "
            "nor CSV with a header such as time,url,size"
        )

    def guesses(self) -> list[str]:
        guesses = list(map(printable, self.format.guesses)) if self.format else []
        return guesses + [IN_DAYS] * self._may_be_in_days

    def faults(self) -> list[str]:
        return [
            f"skipped {plural(self.skipped[cause], 'line')}, from line {number}: {cause}"
            for cause, number in self._first_bad_lines.items()
        ]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _unwrapped(line: str) -> str:
    match = _ONE_CELL.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line
