import base64
import json
import re
from xml.etree import ElementTree

import pytest

from opencache.config.document import Document
from opencache.lab.paper.plan import Plan
from opencache.lab.workloads.workload import Workload
from tests.support.lab import CONFIG, opencache, write_workload

POLICIES = ["optimal", "uniform", "proportional", "shared", "sdcp", "sdcp-alternating"]
FLICKERING = {"name": "a", "objects": 9, "on_off": {"on": 1, "off": 1}}
SMALL_PLAN = """
a: {workload: workload.yaml, runs: 2}
b: {workload: workload.yaml}
c: {workload: workload.yaml, periods: [10s, 1m]}
d: {workload: workload.yaml, rates: [1, 10], slots: [50]}
e: {workload: workload.yaml, reset_every: [1m]}
"""


def test_json_gives_every_policy_with_its_interval(tmp_path):
    result = opencache("simulate", write_workload(tmp_path), "--json", "--runs", 2, "--slots", 40)
    policies = json.loads(result.stdout)["policies"]

    assert list(policies) == POLICIES
    assert all(0 < each["miss_ratio_margin"] < each["miss_ratio"] < 1 for each in policies.values())
    assert [each["mean_slots"] for each in policies["uniform"]["providers"]] == [20, 20]


def test_the_table_holds_the_chosen_policies(tmp_path):
    path = write_workload(tmp_path)
    lines = opencache("simulate", path, "--policy", "sdcp", "--model", "slru").stdout.splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["sdcp", "Model"]
    assert lines[-1].startswith("Model slru, 100 slots of 1 KiB")


def test_a_trace_is_replayed_exactly(tmp_path):
    (tmp_path / "shop.csv").write_text("object,size\na,100\nb,300\na,100\na,100\n")
    path = write_workload(tmp_path, duration=None, providers=[{"name": "s", "trace": "shop.csv"}])
    for policy in json.loads(opencache("simulate", path, "--json").stdout)["policies"].values():
        assert (policy["miss_ratio"], policy["byte_miss_ratio"]) == (2 / 4, 400 / 600)


def test_a_304_saves_a_request_and_no_bytes(tmp_path):
    rows = "200,/a,1000\n304,/a,0\n304,/a,0\n200,/a,1000\n"
    (tmp_path / "shop.csv").write_text("status,url,bytes_sent\n" + rows)
    path = write_workload(tmp_path, duration=None, providers=[{"name": "s", "trace": "shop.csv"}])
    result = opencache("simulate", path, "--json", "--policy", "sdcp", "--policy", "belady")
    assert "taking size from bytes_sent" in result.stderr
    for policy in json.loads(result.stdout)["policies"].values():
        assert (policy["miss_ratio"], policy["byte_miss_ratio"]) == (1 / 4, 1 / 2)
        assert policy["saved_bytes"] == 1000


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = "_<script>$\\x$ 映画"
    path = write_workload(tmp_path, model="ideal", providers=[{"name": name, "objects": 500}])
    path = path.rename(tmp_path / "<b>.yaml")
    opencache("simulate", path, "--policy", "sdcp", "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()

    assert "<th>saved</th><th>Mbit/s</th>" in page
    assert "<script" not in page and "<b>" not in page and "&lt;b&gt;.yaml" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    last_plot = ElementTree.fromstring(base64.b64decode(sources[-1].partition(",")[2]))
    assert name in list(last_plot.itertext())


@pytest.mark.parametrize(
    ("keys", "flags", "cause"),
    [
        ({"slots": None}, [], "slots: is required"),
        ({"duration": None}, [], "duration: is required"),
        ({"slot": 1}, [], "did you mean slots?"),
        ({"duration": "1000w"}, [], "periods"),
        ({"duration": "1d", "providers": [FLICKERING]}, [], "on_off spells"),
        ({"rate": 10**6}, [], "optimal takes at most"),
        ({"rate": 10**9}, [], "model: lru takes at most"),
        ({"rate": 1e-6}, [], "no request"),
        ({}, ["--slots", 10**20], "with --slots"),
        ({}, ["--slots", 10, "--slots=20"], "--slots is given twice"),
        ({}, ["--report", "missing/report.html"], "cannot be written"),
        ({"providers": [{"name": "a", "trace": "gone.csv"}]}, [], "there is no file"),
        ({"providers": [{"name": "a", "trace": "workload.yaml"}]}, ["--model", "ideal"], "a trace"),
        ({"changes": [{"at": 1, "shares": {"flims": 1}}]}, [], "flims: is not a provider"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, keys, flags, cause):
    monkeypatch.chdir(tmp_path)
    result = opencache("simulate", write_workload(tmp_path, **keys), *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_paper_prints_a_table_and_draws_a_figure_for_each_experiment(tmp_path):
    write_workload(tmp_path, model="ideal")
    (tmp_path / "plan.yaml").write_text(SMALL_PLAN)
    result = opencache("paper", tmp_path / "plan.yaml", "--out", tmp_path / "out")

    assert re.findall(r"## (\w)\.", result.stdout) == list("ABCDE")
    assert re.search(r"conditional, blind +\| 0\.\d{4} ± 0\.\d{4}", result.stdout)
    assert "never reset" in ElementTree.parse(tmp_path / "out" / "e.svg").getroot().itertext()
    assert len(list((tmp_path / "out").iterdir())) == 5


def test_a_bundled_workload_runs_by_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "nor a bundled workload: bursty, crowd" in opencache("simulate", "nonesuch").stderr
    result = opencache("simulate", "flood", "--model", "ideal", "--policy", "uniform", "--json")
    assert json.loads(result.stdout)["policies"]["uniform"]["saved_bytes"] > 0


def test_the_bundled_files_are_valid():
    plan = Document(CONFIG / "paper" / "experiments.yaml").parse(Plan)
    paths = [*(CONFIG / "workloads").iterdir(), *(each.workload for _, each in plan)]
    assert all(Document(path).parse(Workload).slots for path in paths)
