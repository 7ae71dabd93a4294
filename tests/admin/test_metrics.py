import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from opencache.admin.lag import Lag
from opencache.admin.status import (
    CertificateStatus,
    DiskStatus,
    OperatorStatus,
    ReloadStatus,
    SealedStatus,
)
from opencache.origin.stats import OriginStats
from tests.admin.served import provider
from tests.support.programs import require

ROOT = Path(__file__).parents[2]
NAME = 'fi"lms \\ é'


@pytest.fixture
async def scrape(served, client):
    origin = OriginStats(requests=3, errors=1)
    for seconds in (0.004, 0.2, 60):
        origin.observe_latency(seconds)
    figures = {"hits": 7, "misses": 3, "refusals": 2, "hit_bytes": 700, "slot_worth_bytes": 7200}
    served.change(
        providers=[
            provider(NAME, origin=origin, **figures),
            provider("news", sealed=SealedStatus(2, False, 0)),
        ],
        operator=OperatorStatus(1, None),
        certificates=[
            CertificateStatus("provider", NAME, 5),
            CertificateStatus("control", None, 6),
        ],
        reload=ReloadStatus(applied=2, refused=1, error="line 3: unknown key"),
        disk=DiskStatus(loading=False, failing=True, errors=4, damaged=1, queued_writes=0),
        lag=Lag(seconds=0.2),
    )
    return await (await client.get("/metrics")).text()


def samples_of(scrape):
    families = text_string_to_metric_families(scrape)
    return [sample for family in families for sample in family.samples]


def test_values_come_from_the_status(scrape):
    def value(name, **labels):
        name = f"opencache_{name}"
        [found] = [s.value for s in samples_of(scrape) if (s.name, s.labels) == (name, labels)]
        return found

    results = ("hit", "miss", "refused")
    assert [value("requests_total", provider=NAME, result=each) for each in results] == [7, 3, 2]
    assert value("response_bytes_total", provider=NAME, result="hit") == 700
    assert value("slot_worth_bytes_per_second", provider=NAME) == 2
    assert value("origin_latency_seconds_bucket", provider=NAME, le="0.25") == 2
    assert value("origin_latency_seconds_count", provider=NAME) == 3
    assert value("certificate_expiry_timestamp_seconds", provider=NAME, use="provider") == 5
    assert value("last_reload_successful") == 0
    assert value("disk_failing") == 1
    assert value("event_loop_lag_seconds_sum") == pytest.approx(0.2)
    assert value("worker_cpu_seconds_total", worker="1") == 1.5


def test_no_label_could_come_from_a_request(scrape):
    labels = {label for sample in samples_of(scrape) for label in sample.labels}
    assert labels == {"provider", "result", "le", "use", "version", "origin", "limit", "worker"}


def test_promtool_accepts_the_metrics(scrape):
    command = [require("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=scrape, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_alerts_use_metrics_that_exist(scrape):
    used = set(re.findall(r"opencache_\w+", (ROOT / "config/alerts.yaml").read_text()))
    assert used
    assert used <= {sample.name for sample in samples_of(scrape)}


def test_the_manual_lists_every_metric(scrape):
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = re.findall(r"# TYPE opencache_(\w+)", scrape)
    assert names
    assert [name for name in names if f"`{name}`" not in manual] == []
