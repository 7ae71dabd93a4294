"""Several origins, in order."""

import asyncio

import pytest

from opencache.origin.servers import REST_SECONDS
from tests.support.clock import until
from tests.support.origin import ScriptedOrigin

FAILURES = {
    "closes": lambda asked: asked.close(),
    "is silent": lambda asked: None,
    **{
        status: lambda asked, status=status: asked.respond(b"", {}, status) for status in (502, 504)
    },
}


@pytest.fixture
async def second():
    running = await ScriptedOrigin().start()
    running.always(b"second", {})
    yield running
    await running.stop()


@pytest.fixture
async def node(start, origin, second):
    return await start(provider={"origin": [origin.url, second.url + "/b"], "read_timeout": "0.5s"})


async def health(node):
    return [each["up"] for each in (await node.admin()).json()["providers"][0]["origins"]]


@pytest.mark.parametrize("failure", FAILURES)
async def test_one_that_fails_is_passed_over_and_tried_again_later(
    node, origin, second, clock, failure
):
    origin.answer = FAILURES[failure]
    assert [(await node.get()).body for _ in range(3)] == [b"second"] * 3
    assert (len(origin.requests), second.requests[0].target) == (1, "/b/a")
    assert await health(node) == [False, True]
    assert (
        b'opencache_origin_up{origin="1",provider="films"} 0' in (await node.admin("/metrics")).body
    )
    origin.always(b"first", {})
    await clock.advance(REST_SECONDS)
    assert [(await node.get()).body for _ in range(2)] == [b"first"] * 2
    assert await health(node) == [True, True]


async def test_only_one_request_waits_on_a_trial(node, origin, clock):
    origin.answer = FAILURES["closes"]
    await node.get()
    origin.answer = None
    await clock.advance(REST_SECONDS)
    trial = await node.ask("/trial")
    await origin.next()
    assert (await node.get()).body == b"second"
    assert ((await trial.response()).body, len(origin.requests)) == (b"second", 2)


@pytest.mark.parametrize("status", [404, 500])
async def test_an_ordinary_error_is_the_answer(node, origin, second, status):
    origin.always(b"", {}, status)
    assert ((await node.get()).status, second.requests) == (status, [])


@pytest.mark.parametrize(("method", "body"), [("POST", b"pay"), ("DELETE", None)])
@pytest.mark.parametrize("failure", FAILURES)
async def test_nothing_unsafe_is_sent_twice(node, origin, second, method, body, failure):
    origin.always()
    await node.get("/warm")
    origin.answer = FAILURES[failure]
    assert (await node.get(method=method, body=body)).status in (502, 504)
    assert (len(origin.requests), second.requests) == (2, [])


async def test_an_unsafe_request_that_was_never_sent_goes_to_the_next(node, origin, second):
    await origin.stop()
    assert (await node.get(method="POST", body=b"pay")).status == 200
    assert [asked.body for asked in second.requests] == [b"pay"]


async def test_when_all_are_down_each_is_still_tried(node, origin, second):
    origin.answer = second.answer = FAILURES[502]
    assert (await node.get()).status == 502
    second.always(b"back", {})
    assert (await node.get()).body == b"back"


async def test_a_client_that_leaves_marks_no_origin_down(node, origin):
    client = await node.ask()
    asked = await origin.next()
    client.close()
    await asyncio.wait_for(asked.hung_up.wait(), 20)
    await until(lambda: not node.fetches())
    assert await health(node) == [True, True]
