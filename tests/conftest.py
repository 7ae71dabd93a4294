import pytest
import uvloop
from hypothesis import HealthCheck, settings
from structlog.testing import capture_logs

from opencache.store.shared import remote
from tests.support.clock import FakeClock
from tests.support.node import OVER, USUAL, RunningNode, serving_as, write_settings
from tests.support.origin import ScriptedOrigin

# No verdict depends on the machine's speed, and the quick profile's examples never change.
UNHURRIED = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("long", max_examples=5000, derandomize=False, **UNHURRIED)
settings.register_profile("quick", max_examples=200, derandomize=True, **UNHURRIED)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--workers", type=int, default=1, help="for every node that sets none")
    parser.addoption("--http2", action="store_true", help="for clients that name no version")


def pytest_collection_modifyitems(config, items):
    left_out = {"one_worker": config.option.workers > 1, "http1": config.option.http2}
    for item in items:
        for marker in item.iter_markers():
            if left_out.get(marker.name):
                item.add_marker(pytest.mark.skip(marker.args[0]))


@pytest.fixture(autouse=True)
def usual_node(request, monkeypatch):
    monkeypatch.setattr(OVER, "http2", request.config.option.http2)
    monkeypatch.setitem(USUAL, "workers", request.config.option.workers)
    # Tests take one step after another far faster than viewers do.
    monkeypatch.setattr(remote, "NOTE_SECONDS", 0)


def pytest_asyncio_loop_factories():
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
async def origin(request):
    """It speaks TLS in turn if the test uses `either_scheme`, and always if it is marked so."""
    scheme = "either_scheme" in request.fixturenames and request.getfixturevalue("either_scheme")
    is_secure = scheme == "https" or request.node.get_closest_marker("https_origin")
    running = await ScriptedOrigin().start(serving_as("127.0.0.1") if is_secure else None)
    yield running
    await running.stop()


@pytest.fixture(params=["http", "https"])
def either_scheme(request):
    return request.param


@pytest.fixture
def logs():
    """What the node logged. A fault that a test does not take out of the list fails it."""
    with capture_logs() as lines:
        yield lines
    assert [line for line in lines if line["event"] == "fault"] == []


@pytest.fixture
async def start(tmp_path, origin, clock, logs):
    """Starts nodes in front of `origin`, and audits their budgets afterwards."""
    nodes = []

    async def start(**settings):
        config = write_settings(tmp_path, origin.url, **settings)
        nodes.append(await RunningNode(config, origin.url, clock).start())
        return nodes[-1]

    yield start
    for node in nodes:
        await node.stop()


@pytest.fixture
async def node(start):
    return await start()
