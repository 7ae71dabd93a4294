"""`opencache loadgen` on a log or a list of URLs, against an origin with content of its own."""

import json

import pytest

from opencache.lab.load.scripts import Replay
from opencache.lab.logs.log import Log
from tests.support.lab import opencache_process, write_workload
from tests.support.node import AUTHORITY, certificate_for
from tests.support.origin import File, content

LOG = """\
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /a?v=1 HTTP/1.1" 200 900 "-" "M" "films.example"
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /a?v=1 HTTP/1.1" 206 50 "-" "" "films.example" "bytes=10-"
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /caf\\xC3\\xA9 b HTTP/1.1" 200 900 "-" "M" "news.example"
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 206 50 "-" "M" "films.example"
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 304 0 "-" "M" "films.example"
::1 - - [14/Nov/2023:22:13:20 +0000] "DELETE /a HTTP/1.1" 200 0 "-" "M" "films.example"
::1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 200 900 "-" "M"
"""


@pytest.fixture
async def send(start, origin, tmp_path):
    origin.answer = File(content(900))
    tls = certificate_for(tmp_path, "films.example", "news.example")
    node = await start(providers={"films": {"tls": tls}, "news": {"tls": tls}})

    async def send(requests, *flags, scheme="http"):
        if isinstance(requests, str | bytes):
            encoded = requests.encode() if isinstance(requests, str) else requests
            (requests := tmp_path / "requests").write_bytes(encoded)
        target = f"{scheme}://{node.addresses[scheme][0]}"
        arguments = "loadgen", requests, "--target", target, "--connections", 1, "--json", *flags
        return await opencache_process(*arguments)

    return send


@pytest.mark.parametrize("flags", [[], ["--http2"]])
async def test_a_log_is_replayed_with_its_hosts_paths_and_ranges(send, origin, flags):
    result = await send(LOG, "--insecure", "--rate", 1000, *flags, scheme="https")
    films, news = json.loads(result.stdout)["providers"]
    assert [(each.headers["host"], each.target) for each in origin.requests] == [
        ("films.example", "/a?v=1"),
        ("news.example", "/caf%C3%A9%20b"),
    ]
    assert (result.exit_code, films["byte_hit_ratio"], news["misses"]) == (0, 50 / 950, 1)
    for cause in ("no range for a 206", "no validator for a 304", "give one with --host"):
        assert cause in result.stderr


def test_logs_are_replayed_on_one_clock_and_each_second_is_spread(tmp_path):
    (tmp_path / "a").write_text("time,url\n12,a.example/3\n10,a.example/1\n10,a.example/2\n")
    (tmp_path / "b").write_text("time,url\n11.25,b.example/4\n")
    asks = Replay([Log(tmp_path / name) for name in "ab"], None, None, None)
    assert [(each.offset, each.target) for each in asks] == [
        (0, "/1"),
        (0.5, "/2"),
        (1.25, "/4"),
        (2, "/3"),
    ]


async def test_a_list_is_repeated_for_the_duration_however_it_was_saved(send):
    saved = '# old\r\n"https://films.example/a",,\r\nhttps://films.example/b # new\r\n'
    result = await send(saved.encode("utf-16"), "--rate", 1000, "--duration", "0.01s")
    assert [json.loads(result.stdout)[key] for key in ("misses", "hits")] == [2, 8]


async def test_a_run_of_failures_is_explained(send, origin, tmp_path):
    origin.always(status=404, headers={})
    result = await send("https://films.example/a\nhttps://other.example/a\n")
    assert result.exit_code == 1
    assert "status 404. The origin no longer has those paths" in result.stderr
    assert "status 421. The node does not serve that host" in result.stderr
    endless = write_workload(tmp_path, duration=None, rate=1000)
    result = await send(endless, "--duration", "0.02s")
    assert "status 404. A workload asks for made-up paths" in result.stderr


async def test_a_certificate_error_is_explained(send, tmp_path):
    AUTHORITY.cert_pem.write_to_path(ca := tmp_path / "authority.pem")
    untrusted = await send("https://films.example/a\n", scheme="https")
    assert "every provider's certificate with --ca" in untrusted.stderr
    listed = "https://films.example/a\n" * 2 + "https://other.example/a\n"
    mismatched = await send(listed, "--ca", ca, scheme="https")
    assert "CERTIFICATE_VERIFY_FAILED. A host's certificate" in mismatched.stderr
