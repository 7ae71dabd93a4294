"""`opencache estimate`, on logs whose right answer is known."""

import gzip
import json
import time
from itertools import groupby

import numpy as np
import pytest
import yaml
from click.testing import CliRunner

from opencache.cli import estimate as command
from opencache.cli import main
from opencache.config.addresses import Address
from opencache.lab.logs.log import Log
from opencache.lab.stage.stub import Stub, serving
from opencache.lab.workloads.catalogues import Zipf
from tests.support.lab import opencache, opencache_process, write_workload
from tests.support.origin import File, content
from tests.support.programs import nginx_serving

MB, MIB = 10**6, 2**20


def line(target="/a", size=MB, *, at=0, host="films.example", status=200, part="-", control="-"):
    moment = time.strftime("%d/%b/%Y:%T +0000", time.gmtime(1_700_000_000 + at))
    return (
        f'192.0.2.1 - - [{moment}] "GET {target} HTTP/1.1" {status} {size} "-" "M" '
        f'"{host}" "{part}" "{control}"\n'
    )


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def estimate(*logs, capacity="1GB", flags=(), providers=None, **settings):
        names = [f"access.log.{number}" for number in range(len(logs))]
        for name, lines in zip(names, logs, strict=True):
            (tmp_path / name).write_text("".join(lines))
        if providers:
            listed = [{"origin": "https://o.example", **each} for each in providers]
            (tmp_path / "c.yaml").write_text(yaml.safe_dump({"providers": listed, **settings}))
            flags = (*flags, "--config", "c.yaml")
        result = opencache("estimate", *names, "--capacity", capacity, "--json", *flags)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return estimate


def ours(summary, policy="sdcp"):
    return summary["capacities"][0]["policies"][policy]


def ratios(summary):
    return ours(summary)["miss_ratio"], ours(summary)["byte_miss_ratio"]


def said(summary):
    return " ".join(summary["notes"])


def test_it_gives_each_providers_saving_at_each_capacity(estimate):
    films = [line(f"/{n % 4}", at=n) for n in range(11)]
    summary = estimate(films, [line("/0", host="news.example")], capacity="1GB, 2MB")
    assert summary["lines"] == {"read": 12, "skipped": 0}
    assert summary["providers"] == ["films.example", "news.example"]
    small, large = summary["capacities"]
    assert (small["bytes"], large["bytes"]) == (2 * MB, 1000 * MB)
    assert list(small["policies"]) == ["sdcp", "shared", "uniform"]
    assert [each["saved_bytes"] for each in small["policies"].values()] == [0, 0, 0]
    assert [each["saved_bytes"] for each in large["policies"]["sdcp"]["providers"]] == [7 * MB, 0]
    assert large["policies"]["sdcp"]["mean_mbps"] == pytest.approx(7 * 8 / 10)


def test_the_95th_percentile_drops_the_top_twentieth_of_five_minute_means(estimate):
    # Forty intervals, of which the third busiest counts. It has 38 repeats and one new object.
    lines = [line("/hot", at=300 * n) for n in range(40) for _ in range(n + 1)]
    summary = estimate(lines + [line(f"/{n}", at=300 * n) for n in range(40)])
    assert summary["traffic"]["p95_mbps"] == pytest.approx(39 * 8 / 300)
    assert ours(summary)["p95_mbps"] == pytest.approx(38 * 8 / 300)


def test_logs_of_different_hours_keep_one_clock(estimate):
    def hour(number):
        return [line(f"/{number}/{n % 10}", 10**5, at=7200 * number + n) for n in range(100)]

    summary = estimate(hour(1), hour(0), capacity="1.2MB")
    assert (summary["seconds"], ratios(summary)) == (7299, (0.1, 0.1))
    assert "a gap of 1 h" in said(summary)


@pytest.mark.parametrize(
    ("lines", "expected", "note"),
    [
        ([line(), *[line(size=300, status=304)] * 4], (0.2, 1), "A 304 saves a request and no"),
        ([line(status=206)] * 5, (1, 1), "5 answers of 206 have no range in the log, so none"),
        ([line(status=206, part="bytes=-500")] * 2, (1, 1), '"$http_range"'),
        (
            [line(size=MIB, status=206, part=f"bytes={n * MIB}-") for n in (0, 1, 2, 1)],
            (0.75, 0.75),
            "",
        ),
        ([line(size=4 * MIB), line(size=MIB, status=206, part="bytes=5-")], (0.5, 0.8), ""),
        ([line(size=1000), line(size=4 * MB - 1000)], (1, pytest.approx(0.99975)), ""),
        (
            [line(size=MIB // 2, status=206, part=f"bytes 0-{MIB // 2 - 1}/{MIB}")],
            (1, 2),
            "negative",
        ),
        ([line(control="max-age=5, private")] * 2, (1, 1), "Private or bypassed"),
        ([line(control="no-cache"), line(control="max-age=0")] * 2, (1, 1), "Private or bypassed"),
        (
            [line(at=at, control="max-age=10") for at in (0, 5, 10, 20)],
            (0.75, 0.75),
            "Fetched anew",
        ),
        ([line(at=at, control="max-age=0, s-maxage=3600") for at in (0, 9999)], (0.5, 0.5), ""),
        ([line(size=4000), line(size=1000)], (0.5, 0.8), "Shorter than another answer"),
        (
            [line(), line(status=404), line(), "192.0.2.1 - - [14/N"],
            (0.5, 0.5),
            "Skipped 1 line of 1 MB",
        ),
    ],
    ids=range(13),
)
def test_it_counts_no_saving_that_the_log_cannot_show(estimate, lines, expected, note):
    summary = estimate(lines)
    assert (ratios(summary), note in said(summary)) == (expected, True)


def test_what_is_not_logged_is_not_made_up(estimate):
    summary = estimate(["object\n", "a\n", "a\n"], ["object\n", "a\n"])
    assert ours(summary)["miss_ratio"] == pytest.approx(2 / 3)
    assert [ours(summary)[key] for key in ("saved_bytes", "mean_mbps", "p95_mbps")] == [None] * 3
    assert "No size is logged" in said(summary) and "No time is logged" in said(summary)


def test_rotated_files_with_no_host_are_one_provider(estimate):
    logs = [line(host="-")], [], [line(host="-", at=1)]
    assert (estimate(*logs)["providers"], ratios(estimate(*logs))) == (["access.log"], (0.5, 0.5))
    assert estimate(*logs, flags=["--host", "Films.example"])["providers"] == ["films.example"]


def test_the_settings_give_providers_and_their_rules(estimate):
    films = {
        "name": "films",
        "hosts": ["*.films.example"],
        "share_hosts": True,
        "ignore_query": ["utm_*"],
        "signing": {"issuers": {"a": "not-needed.pem"}},
        "paths": [{"match": "/api/*", "bypass": True}],
    }
    lines = [
        line("/a?utm_x=1&URISigningPackage=a.b.c", host="a.films.example"),
        line("/a?URISigningPackage=d.e.f", host="b.films.example"),
        *[line("/api/me", host="a.films.example")] * 2,
        line(host="other.example"),
    ]
    summary = estimate(lines, providers=[films, {"name": "idle", "hosts": "idle.example"}])
    assert (summary["providers"], summary["lines"]["skipped"]) == (["films", "idle"], 1)
    assert ratios(summary) == (0.75, 0.75)


def test_a_floor_in_the_settings_is_kept(estimate):
    lines = [
        line(f"/{n % 30}" if host == "films" else f"/{n}", 10**5, at=n, host=f"{host}.example")
        for n in range(600)
        for host in ("films", "scan")
    ]

    def missed(floor):
        scan = {"name": "scan", "hosts": "scan.example", "min_slots": floor}
        providers = [{"name": "films", "hosts": "films.example"}, scan]
        summary = estimate(lines, capacity="5MiB", providers=providers)
        return ours(summary)["providers"][0]["miss_ratio"]

    assert missed(0) < 0.3 < 0.9 < missed(4)


@pytest.mark.parametrize("traffic", ["zipf", "scan", "one hot object"])
def test_a_sample_is_within_the_error_that_it_states(estimate, monkeypatch, traffic):
    drawn = {
        "zipf": Zipf(20_000, 0.9).sample(np.random.default_rng(1), 20_000),
        "scan": np.arange(20_000),
        "one hot object": np.arange(20_000) * (np.arange(20_000) % 2),
    }[traffic]
    rows = ["time,url,size\n", *(f"{at},/{n},{20_000 + n % 7000}\n" for at, n in enumerate(drawn))]
    exact = estimate(rows, capacity="50MB")
    monkeypatch.setattr(command, "MAX_SAMPLE", 3000)
    sampled = estimate(rows, capacity="50MB")
    error = sampled["capacities"][0]["byte_miss_ratio_margin"]
    assert (exact["sample"], sampled["sample"] <= 1 / 4, 0 < error < 0.08) == (1, True, True)
    assert ratios(sampled) == pytest.approx(ratios(exact), abs=1e-9 if traffic == "scan" else error)
    assert f"good to ±{100 * error:.1f} points" in said(sampled)


def test_it_reads_standard_input_and_its_report_names_no_object_or_client(tmp_path):
    hosts = "films.example", "203.0.113.7"
    rows = "".join(f"{n},{host},/secret-{n % 3},1000\n" for n in range(9) for host in hosts)
    log = gzip.compress(f"time,host,url,size\n{rows}secret-time,a,/secret,1\n".encode())
    result = CliRunner().invoke(main, ["estimate", "-", "--report", f"{tmp_path}/r.html"], log)
    page = (tmp_path / "r.html").read_text()
    assert "18 requests over 0:00:08 sent 18 kB" in result.stdout
    assert "skipped 1 line, from line 20: the time is not" in result.stdout
    assert ('alt="Traffic saved"' in page, 'alt="Slots over time' in page) == (True, True)
    assert not any(word in page + result.output for word in ("secret", "203.0.113.7"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["gone.log"], "gone.log: cannot be read"),
        (["."], "cannot be read"),
        (["a.log", "--capacity", "100G"], "is ambiguous"),
        (["a.log", "--capacity", "1,000GB"], "'1' should be from"),
        (["a.log", "--report", "a.log"], "a.log exists and is no report"),
        (["a.log", "untimed.csv"], "only some logs have times"),
        (["a.log", "copy.gz"], "copy.gz: begins as a.log does"),
        (["dates.csv"], "dates.csv:2: the time is not"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.log").write_text(line() * 5)
    (tmp_path / "copy.gz").write_bytes(gzip.compress(line().encode() * 5))
    (tmp_path / "untimed.csv").write_text("url\n/a\n")
    (tmp_path / "dates.csv").write_text("time,url\n14/11/2023,/a\n")
    result = opencache("estimate", *arguments)
    assert (result.exit_code, result.stdout, cause in result.stderr) == (2, "", True)


async def test_it_predicts_a_live_node_from_a_log_that_nginx_wrote(start, clock, tmp_path):
    catalogues = [
        {"name": "films", "share": 5, "objects": 400, "zipf": 0.9, "object_size": "40KiB"},
        {"name": "news", "share": 4, "objects": 2000, "zipf": 0.8, "object_size": "8KiB"},
        {"name": "archive", "share": 1, "objects": 10**6, "zipf": 0.2, "object_size": "24KiB"},
    ]
    workload = write_workload(tmp_path, rate=1000, duration=3, providers=catalogues)
    async with serving(Stub(), Address("127.0.0.1", 0)) as stub:
        relay = f"access_log full.log full; location / {{ proxy_pass http://{stub}; }}"
        async with nginx_serving(tmp_path, more=relay) as (url, _):
            flags = "--target", url, "--connections", 4, "--timeout", 100
            assert (await opencache_process("loadgen", workload, *flags)).exit_code == 0
        node = await start(
            storage={"capacity": "4MiB", "slot_size": "16KiB"},
            allocator={"period": "1s"},
            providers={each["name"]: {"origin": f"http://{stub}"} for each in catalogues},
        )
        client, log = await node.connect(), tmp_path / "full.log"
        for _, entries in groupby(Log(log), lambda entry: entry.time):
            for entry in entries:
                await client.ask(entry.target, host=entry.host).response()
            await clock.advance(1)
    live = node.node.status().providers
    hit, missed = sum(each.hit_bytes for each in live), sum(each.miss_bytes for each in live)
    result = opencache("estimate", log, "--config", node.config, "--capacity", "4MiB", "--json")
    predicted = json.loads(result.stdout)
    assert predicted["traffic"]["bytes"] == hit + missed > 50 * MB
    assert ours(predicted)["byte_miss_ratio"] == pytest.approx(missed / (hit + missed), abs=0.02)
    assert hit > missed / 2


async def test_it_predicts_what_ranges_save_at_the_origin(start, origin, estimate):
    storage = {"capacity": "3MiB", "slot_size": "16KiB", "slice_size": "32KiB"}
    node, random = await start(storage=storage), np.random.default_rng(1)
    origin.answer = File(content(size := 400_000))
    client, lines = await node.connect(), []
    for film in Zipf(30, 0.9).sample(random, 600):
        first = random.integers(size - 50_000)
        part = f"bytes={first}-{first + random.integers(5000, 50_000)}"
        answer = await client.ask(f"/{film}", {"Range": part}).response()
        lines.append(
            line(f"/{film}", len(answer.body), status=206, part=answer.headers["content-range"])
        )
    await node.quiet()
    films = {"name": "films", "hosts": "films.example"}
    summary = estimate(lines, capacity="3MiB", providers=[films], storage=storage)
    fetched = origin.answer.sent / summary["traffic"]["bytes"]
    assert ratios(summary) == pytest.approx((node.totals().misses / 600, fetched), abs=0.02)
