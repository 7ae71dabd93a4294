"""`opencache init`, and that what it writes works."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from click.testing import CliRunner, _NamedTextIOWrapper

from opencache.cli import main
from opencache.config.document import Document
from opencache.config.settings import Settings
from opencache.lab.stage.processes import running_node, running_origin
from tests.support.lab import CONFIG, opencache, opencache_process
from tests.support.programs import require


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def settings_in(folder="."):
    return Document(Path(folder, "opencache.yaml")).parse(Settings)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


async def test_its_node_stub_and_workload_work_together():
    result = opencache("init", "trial")
    assert (result.exit_code, result.stderr) == (0, "")
    assert Path("trial/films.key").stat().st_mode & 0o077 == 0
    advised = re.search(r"opencache (loadgen .*)", result.stdout)[1].split()
    async with running_origin() as stub:
        text = (config := Path("trial/opencache.yaml")).read_text()
        text = re.sub(
            r"(?<= 127.0.0.1:)\d+", "0", text.replace("http://127.0.0.1:8000", stub.url("http"))
        )
        config.write_text(text)
        async with running_node(config) as node:
            advised[advised.index("https://127.0.0.1:8443")] = node.url("https")
            load = await opencache_process(*advised, "--duration", "0.3s", "--json")
    assert (load.exit_code, json.loads(load.stdout)["hits"] > 0) == (0, True)


def test_every_commented_key_is_a_real_one():
    opencache("init")
    config = Path("opencache.yaml")
    config.write_text(re.sub(r"(?m)^( *)# (?=[a-z_]+: )", r"\1", config.read_text()))
    assert (settings_in().workers, settings_in().providers[0].min_slots) == ("auto", 100)


def test_flags_fill_it_in_and_text_stays_text():
    name = 'a: "b" #c'
    flags = "--host", "*.films.example,films.example", "--origin", "https://o.example/x"
    opencache(
        "init", *flags, "--name", name, "--capacity", "2 GB", "--store", "my store", "--public"
    )
    settings = settings_in()
    (films,) = settings.providers
    assert (films.name, films.hosts) == (name, ("*.films.example", "films.example"))
    assert (settings.storage.slots, settings.storage.path) == (1907, Path("my store").absolute())
    assert str(settings.listen.https[0]) == "0.0.0.0:443"
    assert opencache("check", "--config", "opencache.yaml").stderr == ""


def test_on_a_terminal_it_asks_and_asks_again(monkeypatch):
    monkeypatch.setattr(_NamedTextIOWrapper, "isatty", lambda _: True, raising=False)
    answers = "https://a.example\nv.news.example\n\n500G\n1GB\n\nnone.pem\n\n"
    result = CliRunner().invoke(main, ["init"], answers)
    assert all(cause in result.stdout for cause in ("no scheme", "ambiguous", "no file none.pem"))
    assert (settings_in().providers[0].name, settings_in().storage.slots) == ("news", 953)


def test_it_overwrites_nothing_and_can_add_files_later():
    Path("alerts.yaml").write_text("mine")
    assert "Kept alerts.yaml" in opencache("init", "--alerts").stdout
    before = contents()
    for flags in ([], ["--host", "news.example", "--alerts"]):
        result = opencache("init", *flags)
        assert (result.exit_code, "already exists" in result.stderr, contents()) == (
            2,
            True,
            before,
        )
    assert "needs trusted_proxies" in opencache("init", "--haproxy", "--examples").stderr
    assert contents().items() > before.items()
    assert Path("haproxy.cfg").exists() and Path("examples/recipes/s3.yaml").exists()


def test_a_bad_certificate_leaves_nothing_behind():
    Path("bad.pem").write_text("no")
    result = opencache("init", "--certificate", "bad.pem", "--key", "bad.pem")
    assert (result.exit_code, list(contents())) == (2, [Path("bad.pem")])
    assert "not a PEM certificate" in result.stderr


def test_behind_haproxy_it_listens_where_that_file_says():
    opencache("init", "--haproxy")
    listen = settings_in().listen
    assert f"{listen.http[0]} id 1 port {listen.admin[0].port}" in Path("haproxy.cfg").read_text()


def test_systemd_takes_its_unit_whatever_the_folder_is_called():
    result = opencache("init", "50% of $HOME", "--systemd", "--store", "/srv/a b")
    unit = Path("50% of $HOME/opencache.service")
    assert '50%% of $$HOME/opencache.yaml"' in unit.read_text()
    assert 'ReadWritePaths="/srv/a b"' in unit.read_text()
    assert ("cannot see /tmp" in result.stderr) == Path.cwd().is_relative_to("/tmp")
    Path(unit.name).write_text(unit.read_text().replace("/bin/kill", sys.executable))
    command = [require("systemd-analyze"), "verify", Path(unit.name).absolute()]
    assert subprocess.run(command, capture_output=True).returncode == 0


def test_the_wheel_holds_all_that_init_and_the_manual_use(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(CONFIG.parent)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    zipfile.ZipFile(wheel).extractall("installed")
    flags = "--systemd", "--haproxy", "--alerts", "--examples"
    command = [sys.executable, "-m", "opencache", "init", "../new", *flags]
    subprocess.run(command, cwd="installed", capture_output=True, check=True)
    assert Path("installed/opencache/share/alerts.yaml").exists()
    for kind in ("workloads", "recipes", "paper"):
        names = [
            {each.name for each in (top / kind).iterdir()} for top in (Path("new/examples"), CONFIG)
        ]
        assert names[0] == names[1]
