"""Workload files and commands for tests of the lab."""

from pathlib import Path

import yaml
from click.testing import CliRunner

from opencache.cli import main
from opencache.lab.traffic import Traffic
from opencache.lab.workload import Workload

CONFIG = Path(__file__).parents[2] / "config"
TWO_PROVIDERS = {
    "slots": 100,
    "slot_size": "1KiB",
    "rate": 20,
    "duration": "200s",
    "providers": [
        {"name": "films", "share": 9, "objects": 1000},
        {"name": "news", "share": 1, "objects": 1000},
    ],
}


def traffic_of(**keys):
    return Traffic(Workload.model_validate(TWO_PROVIDERS | keys))


def write_workload(folder, **keys):
    path = folder / "workload.yaml"
    path.write_text(yaml.safe_dump(TWO_PROVIDERS | keys, sort_keys=False))
    return path


def opencache(*arguments):
    """Runs a command in this process. What would be a traceback is raised."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
