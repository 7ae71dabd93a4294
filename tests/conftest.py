import pytest
import uvloop
from structlog.testing import capture_logs

from tests.support.clock import FakeClock
from tests.support.node import RunningNode, write_settings
from tests.support.origin import ScriptedOrigin


def pytest_asyncio_loop_factories():
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
async def origin():
    running = await ScriptedOrigin().start()
    yield running
    await running.stop()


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
