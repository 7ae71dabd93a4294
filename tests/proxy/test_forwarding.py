"""What passes between client and origin, and what does not."""

import pytest

from tests.support.origin import FRESH, content

SPOOFED = {
    "X-Forwarded-Host": "evil",
    "X-Forwarded-Proto": "evil",
    "X-Forwarded-For": "evil",
    "X-Forwarded-Port": "evil",
    "X_Forwarded_Host": "evil",
    "Forwarded": "host=evil",
    "X-Original-URL": "/evil",
    "X-HTTP-Method-Override": "evil",
}


@pytest.mark.parametrize(
    "target", ["/a%2fb%7E%zz", "//a//b/", "/a/../b", "/a?", "/a?x=%20+y&&x=[1]|{}", "/a;v=1?b?c"]
)
async def test_targets_pass_byte_for_byte(node, origin, target):
    origin.always()
    await node.get(target)
    assert origin.requests[0].target == target


@pytest.mark.http1("HTTP/2 has names in lower case")
async def test_response_fields_pass_byte_for_byte(node, origin):
    odd = [(b"X-Latin", b"caf\xe9"), (b"x-twice", b"1"), (b"X-Twice", b"2"), (b"X-Empty", b"")]
    origin.always(headers=[*FRESH.items(), *odd])
    for _ in range(2):
        assert (await node.get()).fields[1:5] == odd


@pytest.mark.http1("it names the scheme and the version")
async def test_the_origin_gets_the_clients_fields_and_ours_alone(node, origin):
    origin.always(headers={"Set-Cookie": "jar=1"})
    await node.get()
    await node.get(headers=[("x-a", "1"), ("X-A", "2")], host="FILMS.example.:8080")
    headers = origin.requests[1].headers
    assert headers.pop("cdn-loop").startswith("opencache-")
    assert headers == {
        "host": "films.example",
        "x-a": "1, 2",
        "x-forwarded-for": "127.0.0.1",
        "x-forwarded-proto": "http",
        "x-forwarded-host": "films.example",
        "via": "1.1 opencache",
    }


@pytest.mark.http1("HTTP/2 has no such fields")
async def test_hop_by_hop_fields_stop_here(node, origin):
    hops = {"Connection": "x-hop", "X-Hop": "1", "Keep-Alive": "timeout=5"}
    origin.always(headers=FRESH | hops)
    answer = await node.get(headers={**hops, "TE": "trailers", "Proxy-Authorization": "x"})
    for headers in (answer.headers, origin.requests[0].headers):
        assert not {"x-hop", "keep-alive", "te", "proxy-authorization"} & set(headers)


async def test_forwarding_fields_from_a_client_are_replaced(node, origin):
    origin.always()
    await node.get(headers=SPOOFED)
    assert "evil" not in str(origin.requests[0].headers)


@pytest.mark.http1("it names the scheme and the version")
async def test_a_trusted_proxys_scheme_is_part_of_the_key(start, origin):
    node = await start(trusted_proxies=["127.0.0.0/8"])
    origin.answer = lambda asked: asked.respond(asked.headers["x-forwarded-proto"])
    secure = {"X-Forwarded-Proto": "https", "X-Forwarded-For": "192.0.2.7"}
    bodies = [(await node.get(headers=headers)).body for headers in (secure, {}, secure)]
    assert (bodies, len(origin.requests)) == ([b"https", b"http", b"https"], 2)
    assert origin.requests[0].headers["x-forwarded-for"] == "192.0.2.7, 127.0.0.1"


async def test_via_and_cache_status_are_appended_to(node, origin):
    origin.always(headers={**FRESH, "Via": "1.1 shield", "Cache-Status": "Shield; hit"})
    await node.get()
    headers = (await node.get()).headers
    assert headers["via"] == "1.1 shield, 1.1 opencache"
    assert headers["cache-status"] == "Shield; hit, OpenCache; hit; ttl=60"


async def test_a_request_that_has_been_here_before_is_refused(node, origin):
    origin.always()
    await node.get(headers={"CDN-Loop": "other.example; hop=1"})
    passed = origin.requests[0].headers["cdn-loop"]
    assert passed.startswith("other.example; hop=1, opencache-")
    assert (await node.get("/b", {"CDN-Loop": passed})).status == 508


async def test_origin_host_headers_and_prefix(start, origin):
    own = {"origin_host": "inner:81", "origin_headers": {"X-Key": "k"}}
    node = await start(provider={"origin": f"{origin.url}/base/", **own})
    origin.always()
    await node.get("/a?b", {"x-key": "forged"})
    (asked,) = origin.requests
    assert (asked.target, asked.headers["host"], asked.headers["x-key"]) == (
        *("/base/a?b", "inner:81", "k"),
    )


@pytest.mark.parametrize(
    "target", ["/../x", "/a/%2e%2E/x", "/..%2fx", "/.%2e", "/%252e%252e/x", "/..;/x", "/..%5cx"]
)
async def test_dot_segments_cannot_escape_the_prefix(start, origin, target):
    node = await start(provider={"origin": f"{origin.url}/base"})
    assert ((await node.get(target)).status, origin.requests) == (400, [])


async def test_a_value_that_is_not_utf8_passes_intact(node, origin):
    origin.always()
    await node.get(headers=[(b"x-name", b"caf\xe9")])
    assert (b"x-name", b"caf\xe9") in origin.requests[0].fields


@pytest.mark.http1("it writes chunks")
async def test_uploads_stream_with_either_framing(node, origin):
    origin.answer = lambda asked: asked.respond(asked.body)
    big = content(3_000_000)
    assert (await node.get(method="POST", body=big)).body == big
    client = await node.ask(method="PUT", headers={"Transfer-Encoding": "chunked"})
    client.send(b"2\r\nab\r\n1\r\nc\r\n0\r\nX-Trailer: 1\r\n\r\n")
    assert (await client.response()).body == b"abc"


async def test_trace_and_max_forwards(node, origin):
    origin.always()
    assert (await node.get(method="TRACE")).status == 405
    assert (await node.get(method="OPTIONS", headers={"Max-Forwards": 0})).status == 204
    await node.get(method="OPTIONS", headers={"Max-Forwards": 3})
    assert [asked.headers["max-forwards"] for asked in origin.requests] == ["2"]
