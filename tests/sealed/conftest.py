import tempfile
from pathlib import Path

import pytest

from tests.support.sealed import LASTING, OBJECT, Site


@pytest.fixture
def folder():
    """pytest's own have paths too long for a socket."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture(params=["unix", "tcp"])
def transport(request):
    return request.param


@pytest.fixture
async def site(folder, origin, clock, logs):
    origin.always(OBJECT, LASTING)
    yield (running := Site(folder, origin, clock))
    await running.stop()
