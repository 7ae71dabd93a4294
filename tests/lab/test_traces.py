import gzip

import pytest

from opencache.errors import UserError
from opencache.lab.traces.reader import read_trace

CLEAN = "time,object,size\n1,/é,10\n2.5,/b,2000\n4,/é,10\n"
SAVED = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "crlf and blank rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": b"Requests of Monday\n\n" + CLEAN.encode(),
    "columns": b" SIZE ,Note,Object,Time\n10,x,/a,1\n2 kB,x,/b,2.5\n10,x,/a,4\n",
    "out of order": b"time,object,size\n1,/a,10\n4,/a,10\n2.5,/b,2000\n",
    "dates": b"time,object,size\n2024-10-31 23:59:59,a,10\n2024-11-01T00:00:00.5,b,2000\n"
    b"2024-11-01T01:00:02+01:00,a,10\n",
}
LOG = """\
192.0.2.1 - - [10/Oct/2024:13:55:36 +0200] "GET /a HTTP/1.1" 200 10 "-" "curl \\"8\\""
192.0.2.1 - - [10/Oct/2024:13:55:37 +0200] "POST /a HTTP/1.1" 200 5 "-" "-"
192.0.2.1 - - [10/Oct/2024:13:55:37 +0200] "GET /gone HTTP/1.1" 404 5 "-" "-"
192.0.2.1 - - [10/Oct/2024:13:55:37 +0200] "-" 400 0 "-" "-"
2001:db8::1 - ann [10/Oct/2024:11:55:38 +0000] "GET /b?x=1 HTTP/2.0" 200 2000
192.0.2.1 - - [10/Oct/2024:13:55:39 +0200] "GET /a HTTP/1.1" 304 -
"""


def read(folder, content):
    (folder / "trace").write_bytes(content)
    trace = read_trace(folder / "trace")
    return trace.times.tolist(), trace.objects.tolist(), trace.sizes.tolist()


@pytest.mark.parametrize("form", SAVED)
def test_csv_reads_the_same_however_it_was_saved(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == ([0, 1.5, 3], [0, 1, 0], [10, 2000])


def test_an_access_log_gives_the_gets_that_a_cache_could_answer(tmp_path):
    assert read(tmp_path, LOG.encode()) == ([0, 2, 3], [0, 1, 0], [10, 2000])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\nsoon,/a,1\n", "trace:6: time: 'soon'"),
        (CLEAN + ",/a,1\n", "trace:5: time: give it in every row"),
        (CLEAN + "5,,1\n", "trace:5: object: is empty"),
        (CLEAN + '5,/a,"1,000"\n', "trace:5: size: '1,000'"),
        (CLEAN + "5,/a,1,000\n", "trace:5: 4 values"),
        (CLEAN + "1700000000000,/a,1\n", "milliseconds"),
        (LOG + "oops\n", "trace:7: not a line of"),
        ("time,object,size\n", "holds no requests"),
        ("1,2,3\n", "neither an access log nor CSV"),
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, content.encode())


def test_cut_gzip_is_refused(tmp_path):
    with pytest.raises(UserError, match="cut short"):
        read(tmp_path, SAVED["gzip"][:-10])
