"""The lab against a real node, in processes of its own."""

import os
import re
import signal
import subprocess
import sys

import aiohttp
import pytest

from opencache.lab.load.generator import LoadGenerator
from opencache.lab.load.scripts import MadeUp
from opencache.lab.simulator.comparison import compare
from opencache.lab.simulator.policies import POLICIES
from opencache.lab.stage.rig import running_rig
from tests.support.lab import opencache, traffic_of


def films_and_flood(object_size, **model):
    films = {"name": "films", "share": 2, "objects": 300, "object_size": object_size}
    flood = {"name": "flood", "objects": 10**6, "zipf": 0, "object_size": object_size}
    keys = {"slot_size": "8KiB", "rate": 1500, "duration": "3s", "allocator": {"period": 0.1}}
    return traffic_of(providers=[films, flood], **keys, **model)


@pytest.mark.parametrize(
    ("model", "disk"), [("lru", False), ("adaptive", False), ("adaptive", True)]
)
async def test_the_simulator_and_a_live_node_agree_within_one_point(model, disk):
    traffic = films_and_flood(7000, model=model)
    async with running_rig(traffic.workload, path="store" if disk else None) as rig:
        generator = LoadGenerator(MadeUp(traffic), rig.target, connections=4, timeout=100)
        await generator.run()
        status = await rig.status()
    live = generator.summary()
    charged = status["used_bytes"] // sum(each["entries"] for each in status["providers"])
    results = compare(films_and_flood(charged, model=model, disk=disk), POLICIES)
    simulated = {name: 1 - result.miss_ratio for name, result in results.items()}

    assert live["errors"] == live["wrong_bodies"] == 0
    assert live["hit_ratio"] == pytest.approx(simulated["sdcp"], abs=0.01)
    if disk:
        written = sum(each["written_bytes"] for each in status["providers"])
        assert written == pytest.approx(results["sdcp"].outcome.written_bytes, rel=0.3)
    # A node that moved no slots would not pass.
    assert simulated["sdcp"] > max(simulated["uniform"], simulated["shared"]) + 0.03


@pytest.fixture
def start_demo(tmp_path):
    """In a process group of its own, with its temporary files under `tmp_path`."""
    started = []

    def start(*flags):
        process = subprocess.Popen(
            [sys.executable, "-m", "opencache", "demo", *flags],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(tmp_path)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


def read_until(process, words):
    output = ""
    for line in process.stdout:
        output += line
        if words in line:
            return output
    pytest.fail(output)


def assert_nothing_is_left(process, folder):
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    assert not list(folder.iterdir())


async def test_the_demo_beats_an_equal_split_and_can_stay_up(start_demo, tmp_path):
    demo = start_demo("--duration", "3s", "--keep-running")
    output = read_until(demo, "curl")
    async with aiohttp.request("GET", re.search(r"Dashboard: (\S+)", output)[1]) as dashboard:
        assert (dashboard.status, dashboard.content_type) == (200, "text/html")
    demo.terminate()
    demo.communicate()

    measured, equal_split = map(float, re.findall(r": (0\.\d{3})$", output, re.MULTILINE))
    assert measured > equal_split
    assert "0 errors, 0 wrong bodies" in output
    assert demo.returncode == 0
    assert_nothing_is_left(demo, tmp_path)


def test_ctrl_c_leaves_nothing_behind(start_demo, tmp_path):
    demo = start_demo("--duration", "1h")
    read_until(demo, "Dashboard")
    os.killpg(demo.pid, signal.SIGINT)
    output, _ = demo.communicate()

    assert (demo.returncode, output.split()[-1]) == (130, "Stopped.")
    assert "Traceback" not in output
    assert_nothing_is_left(demo, tmp_path)


def test_a_demo_too_short_to_show_anything_is_refused():
    result = opencache("demo", "--duration", "10ms")
    assert result.exit_code == 2 and "--duration" in result.stderr
