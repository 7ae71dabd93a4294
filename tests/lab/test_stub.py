import aiohttp
import pytest

from opencache.config.addresses import Address
from opencache.errors import UserError
from opencache.lab.stage.stub import LAST_MODIFIED, Stub, serving
from tests.support.lab import opencache

ANY_PORT = Address("127.0.0.1", 0)


async def get(address, target, method="GET", **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    async with aiohttp.request(method, f"http://{address}{target}", headers=named) as response:
        return response.status, response.headers, await response.read()


@pytest.fixture
async def stub():
    async with serving(Stub(max_age=60), ANY_PORT) as address:
        yield address


async def test_a_path_always_has_the_same_bytes_and_no_other_path_has_them(stub):
    status, headers, body = await get(stub, "/a?size=1MiB")
    assert (status, len(body), headers["Cache-Control"]) == (200, 2**20, "max-age=60")
    assert (await get(stub, "/a?size=1MiB"))[2] == body != (await get(stub, "/b?size=1MiB"))[2]


async def test_validators(stub):
    _, headers, _ = await get(stub, "/a")
    assert (await get(stub, "/a", If_None_Match=headers["ETag"]))[0] == 304
    assert (await get(stub, "/b", If_None_Match=headers["ETag"]))[0] == 200
    assert (await get(stub, "/a", If_Modified_Since=LAST_MODIFIED))[0] == 304


@pytest.mark.parametrize(
    ("headers", "status", "part"),
    [
        ({"Range": "bytes=130-399"}, 206, slice(130, 400)),
        ({"Range": "bytes=-5"}, 206, slice(-5, None)),
        ({"Range": "bytes=0-9", "If_Range": '"other"'}, 200, slice(None)),
        ({"Range": "bytes=0-1,5-6"}, 200, slice(None)),
    ],
)
async def test_ranges(stub, headers, status, part):
    _, _, whole = await get(stub, "/a?size=1000")
    answered, _, body = await get(stub, "/a?size=1000", **headers)
    assert (answered, body) == (status, whole[part])


async def test_refusals(stub):
    assert (await get(stub, "/a?size=10", Range="bytes=10-"))[0] == 416
    assert (await get(stub, "/a?size=big"))[0] == 400
    assert (await get(stub, "/a", "POST"))[0] == 405


async def test_a_port_in_use_is_named(stub):
    with pytest.raises(UserError, match=f"{stub}: Address already in use"):
        async with serving(Stub(), stub):
            pytest.fail("it listened")


def test_a_certificate_needs_its_key():
    result = opencache("origin", "--certificate", __file__)
    assert result.exit_code == 2 and "--key" in result.stderr
