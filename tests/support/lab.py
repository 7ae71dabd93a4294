"""Workload files and commands for tests of the lab."""

import asyncio
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import yaml
from click.testing import CliRunner

from opencache.cli import main
from opencache.lab.workloads.traffic import Traffic
from opencache.lab.workloads.workload import Workload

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


async def opencache_process(*arguments):
    """For a command with a loop and signals of its own, while the test's loop runs on."""
    command = [sys.executable, "-m", "opencache", *map(str, arguments)]
    ended = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
    return SimpleNamespace(exit_code=ended.returncode, stdout=ended.stdout, stderr=ended.stderr)
