import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.programs import require

SHIPPED = Path(__file__).parents[2] / "config" / "opencache.service"


@pytest.fixture
def unit(tmp_path):
    unit = tmp_path / SHIPPED.name
    text = SHIPPED.read_text().replace("/opt/opencache/bin/opencache", sys.executable)
    unit.write_text(text.replace("/bin/kill", sys.executable))
    return unit


def analyse(*arguments):
    return subprocess.run([require("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_systemd_knows_every_line(unit):
    result = analyse("verify", unit)
    assert result.returncode == 0, result.stderr
    assert unit.name not in result.stderr


def test_systemd_rates_its_exposure_at_most_2_of_10(unit):
    result = analyse("security", "--offline=true", "--threshold=20", unit)
    assert result.returncode == 0, result.stdout + result.stderr


def test_one_workers_death_for_memory_does_not_stop_the_unit():
    assert "OOMPolicy=continue" in SHIPPED.read_text().splitlines()
