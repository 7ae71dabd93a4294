"""The same three requests, in every format and however the file was saved."""

import bz2
import gzip
import io
import json
import lzma
import tarfile

import pytest

from opencache.errors import UserError
from opencache.lab.logs.entry import Kind
from opencache.lab.logs.lines import zstd
from opencache.lab.logs.log import Log
from opencache.lab.workloads.trace import read_trace

START = 1_700_000_000
REQUESTS = [
    (0, "a.example", "/x?v=1", 10),
    (2, "b.example", "/x?v=1", 2000),
    (3, "a.example", "/é", 7),
]
CLF = "14/Nov/2023:22:13:2{s} +0000"
COMBINED = '192.0.2.1 - - [%s] "GET {target} HTTP/1.1" 200 {size} "-" "curl \\"8\\""' % CLF  # noqa: UP031
# A header, and a line for each request.
FORMATS = {
    "host last": ("", COMBINED + ' "203.0.113.9" "{host}" 0.003'),
    "host named": ("", COMBINED + " rt=0.1 host={host}"),
    "host first": ("", "{host}:443 " + COMBINED),
    "host after the time": ("", COMBINED.replace('] "', '] "{host}" "')),
    "syslog": ("", "Nov 14 22:13:20 edge1.example nginx[12]: " + COMBINED + ' "{host}"'),
    "varnish": ("", COMBINED.replace("{target}", "http://{host}{target}")),
    "iso": ("", COMBINED.replace(CLF, "2023-11-14T23:13:2{s}+01:00") + ' "{host}"'),
    "squid": (
        "",
        "{time}.000     12 192.0.2.1 TCP_MISS/200 {size} GET http://{host}{target} - X/- a/b",
    ),
    "cloudfront": (
        "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status "
        "cs-uri-query x-host-header\n",
        "2023-11-14\t22:13:2{s}\t{size}\tGET\td1.cdn.example\t{path}\t200\t{query}\t{host}",
    ),
    "iis": (
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs-host sc-bytes\n",
        "2023-11-14 22:13:2{s} GET {path} {query} {host} {size}",
    ),
    "nginx json": (
        "",
        '{{"time_local": "%s", "host": "{host}", "request": "GET {target} HTTP/2.0", '  # noqa: UP031
        '"status": 200, "body_bytes_sent": {size}}}' % CLF,
    ),
    "nested json": (
        "",
        '{{"ts": {time}.0, "request": {{"host": "{host}", "uri": "{target}"}}, "size": {size}}}',
    ),
    "host column": ("time,host,url,size\n", "{time},{host},{target},{size}"),
    "milliseconds": ("timestamp,url,bytes_sent\n", "{time}000,{host}{target},{size}"),
    "spreadsheet": (
        "sep=;\nRequests of Monday;;;\n SIZE ;Note;Object;Time\n",
        '{size};"a;b";https://{host}{target};{time},0\n;;;',
    ),
    "dates": ("Date\tTime\tURL\tBytes\n", "2023-11-14\t22:13:2{s}\t{host}{target}\t{size}"),
}
SAVED = {
    "plain": str.encode,
    "bom and crlf": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd in two frames": lambda text: b"".join(
        zstd.compress(p.encode()) for p in (text[:9], text[9:])
    ),
}
CSV = "time,object,size\n1,/é,10\n2.5,/b,2000\n4,/é,10\n"


def text_in(name):
    header, line = FORMATS[name]
    return header + "".join(
        line.format(
            s=at, time=START + at, host=host, target=target, size=size,
            path=target.partition("?")[0], query=target.partition("?")[2] or "-",
        ) + "\n"
        for at, host, target, size in REQUESTS
    )  # fmt: skip


def logged(target="/a", status=200, size=10, at=0, method="GET", more=""):
    time = CLF.format(s=at)
    return f'::1 - ann [{time}] "{method} {target} HTTP/1.1" {status} {size} "-" "M"{more}\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "trace"

    return save


def requests_in(path):
    return [(each.time - START, each.host, each.target, each.size) for each in Log(path)]


def columns_of(trace):
    return [each.tolist() for each in (trace.times, trace.objects, trace.sizes, trace.sent)]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_reads_the_same_however_it_was_saved(saved, name):
    for form, encode in SAVED.items():
        assert requests_in(saved(encode(text_in(name)))) == REQUESTS, form


@pytest.mark.parametrize("name", ["host last", "nginx json"])
def test_a_log_that_a_spreadsheet_saved_as_one_column_reads_the_same(saved, name):
    cells = (line.replace('"', '""') for line in text_in(name).splitlines())
    assert requests_in(saved("".join(f'"{cell}"\r\n' for cell in cells))) == REQUESTS


def test_a_legacy_code_page_still_tells_objects_apart(saved):
    assert columns_of(read_trace(saved(CSV.encode("cp1252")))) == columns_of(read_trace(saved(CSV)))


@pytest.mark.parametrize(
    "text", ["0 7 10\n2 8 2000 x\n", "0,7,10\n2,8,2000\n", "# time id size\n0 7 10\n2 8 2000\n"]
)
def test_a_research_trace_needs_no_commas_and_no_header(saved, text):
    entries = [(each.time, each.target, each.size) for each in Log(saved(text))]
    assert entries == [(0, "7", 10), (2, "8", 2000)]


@pytest.mark.parametrize(
    "line",
    [
        logged().replace("::1", "client.example"),
        logged().replace("::1", "192.0.2.1, 192.0.2.2"),
        logged().replace('"-"', '"https://referrer.example/?bytes=0-1"'),
        logged().replace('"M"', '"bot.example"'),
        logged(more=' "192.0.2.9" 0.25'),
    ],
)
def test_no_other_field_is_taken_for_the_host(saved, line):
    assert [each.host for each in Log(saved(line))] == [""]


def test_methods_and_statuses_count_in_a_table_and_a_guess_is_announced(saved):
    rows = "POST,200,/a,5\nGET,404,/a,5\nget,200.0,/a,9\nGET,304 Not Modified,/a,200\n"
    log = Log(saved("verb,status,url,bytes_sent\n" + rows))
    assert [each.kind for each in log] == [Kind.WHOLE, Kind.NOT_MODIFIED]
    assert (log.skipped.total(), log.uncacheable_bytes) == (2, 10)
    assert log.guesses() == ["taking method from verb, size from bytes_sent"]


def test_a_trace_may_have_empty_objects_and_a_status_of_its_own_kind(saved):
    assert read_trace(saved("object,size,status\na,0,ok\nb,,hit\n")).sizes.tolist() == [1, 0]


def test_times_that_may_be_a_spreadsheets_days_draw_a_note(saved):
    assert "a spreadsheet's days" in read_trace(saved("time,url\n45365.92,/a\n")).notes[0]


def test_a_trace_keeps_hosts_apart_and_a_host_selects_its_lines(saved):
    path = saved(text_in("host first"))
    assert read_trace(path).objects.tolist() == [0, 1, 2]
    assert read_trace(path, "b.example").sizes.tolist() == [2000]
    with pytest.raises(UserError, match=r"no requests for the host c\.example"):
        read_trace(path, "c.example")


def test_a_trace_has_the_corrections_for_304_and_206(saved):
    lines = [
        logged("/a", 304, "-", at=3),
        logged("/a", 200, 500),
        logged("/a", method="POST"),
        *[logged("/film", 206, 99, at=4)] * 2,
        logged("/film", 206, 20, at=5, more=' "bytes=1048566-"'),
    ]
    trace = read_trace(saved("".join(lines)))
    assert columns_of(trace) == [
        [0, 3, 4, 4, 5, 5],
        [0, 0, 1, 2, 3, 4],
        [500, 500, 99, 99, 2**20, 10],
        [500, 0, 99, 99, 10, 10],
    ]
    assert "2 answers of 206 have no range" in trace.notes[0]


@pytest.mark.parametrize("name", ["varnish", "squid", "nginx json", "cloudfront", "host column"])
def test_a_half_written_last_line_is_skipped_and_counted(saved, name):
    text = text_in(name)
    trace = read_trace(saved(text + text.splitlines()[-1][:22]))
    assert (len(trace.objects), "skipped 1 line, from line" in trace.notes[-1]) == (3, True)


def tarred():
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        tar.addfile(tarfile.TarInfo("access.log"))
    return archive.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "\nsoon,/a,1\n", "trace:6: the time is not"),
        (CSV + "14/11/2023 22:13,/a,1\n", "or a date like 2024-10-31"),
        (CSV + "1.7E+12,/a,1\n", "a spreadsheet has rounded the time"),
        (CSV + ",/a,1\n", "trace:5: give the time in every row"),
        (CSV + "5,,1\n", "trace:5: the object is empty"),
        (CSV + '5,/a,"1,000"\n', "trace:5: the size is not whole bytes"),
        (CSV + "5,/a,1,000\n", "trace:5: 4 values"),
        (CSV + "5," + "x" * 70_000 + "\n", "trace:5: a line of more than"),
        (logged() + "oops\n" + logged(), "trace:2: not a line of"),
        (json.dumps({"message": "started"}) + "\n", "no field names the URL"),
        ("time,object,size\n", "holds no requests"),
        ("", "holds no requests"),
        ("what is this?\n", "neither an access log"),
        (b"PK\3\4rest", "a ZIP archive or a spreadsheet"),
        (tarred(), "a tar archive"),
        *[(SAVED[form](CSV)[:-6], "damaged or cut short") for form in list(SAVED)[3:]],
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(UserError, match=message):
        read_trace(saved(content))
