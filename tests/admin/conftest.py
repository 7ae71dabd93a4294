import aiohttp
import pytest

from tests.admin.served import serving_admin


@pytest.fixture
async def served():
    async with serving_admin() as served:
        yield served


@pytest.fixture
async def client(served):
    async with aiohttp.ClientSession(served.url) as session:
        yield session
