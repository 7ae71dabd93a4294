"""Hosts, server names and certificates."""

import ssl

import pytest

from tests.support.node import certificate_for, trusting


@pytest.fixture
async def node(start, origin, tmp_path):
    origin.answer = lambda asked: asked.respond(asked.headers["host"])
    films = ["films.example", "*.films.example"]
    return await start(
        providers={
            "plain": {"hosts": ["plain.example", "::1", "192.0.2.1", "own.films.example"]},
            "films": {"hosts": films, "tls": certificate_for(tmp_path, *films)},
            "news": {"tls": certificate_for(tmp_path, "news.example")},
        }
    )


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("name", ["films.example", "cdn.films.example", "news.example"])
async def test_each_provider_gets_its_own_certificate(node, name, version):
    context = trusting()
    context.minimum_version = context.maximum_version = version
    client = await node.connect("https", sni=name, tls=context)
    answers = [await client.ask(host=name).response() for _ in range(2)]
    assert [(each.body.decode(), each.outcome) for each in answers][1] == (name, "hit")


@pytest.mark.http1("it is about the providers' own certificates")
async def test_a_client_without_sni_gets_the_first_certificate(node):
    context = trusting()
    context.check_hostname = False
    client = await node.connect("https", sni="", tls=context)
    names = client.writer.get_extra_info("peercert")["subjectAltName"]
    assert ("DNS", "films.example") in names
    assert (await client.ask().response()).status == 200


@pytest.mark.parametrize("host", ["news.example", "plain.example", "own.films.example", "x.test"])
async def test_a_host_of_another_provider_than_the_sni_name_is_misdirected(node, origin, host):
    await node.get(host=host)
    assert (await node.get(host=host, sni="films.example")).status == 421


@pytest.mark.parametrize(
    ("host", "served"),
    [
        ("FILMS.Example.:80", "films.example"),
        ("a.b.films.example", "a.b.films.example"),
        ("[0:0::1]:8080", "[::1]"),
        ("192.0.2.1", "192.0.2.1"),
    ],
)
async def test_hosts_are_normalised(node, host, served):
    assert (await node.get(host=host)).body.decode() == served


@pytest.mark.parametrize(
    ("line", "host", "status"),
    [
        ("GET /a", "unknown.example", 421),
        ("GET /a", "notfilms.example", 421),
        ("GET /a", "films.example/x", 400),
        ("GET /a", "user@films.example", 400),
        ("GET http://unknown.example/a", "films.example", 421),
        ("CONNECT films.example:443", "films.example", 405),
    ],
)
@pytest.mark.http1("it writes request lines")
async def test_it_is_never_an_open_proxy(node, origin, line, host, status):
    client = await node.connect()
    client.send(f"{line} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    answer = await client.response()
    assert (answer.status, origin.requests) == (status, [])
    assert "cache-status" not in answer.headers


@pytest.mark.http1("it needs plain HTTP")
async def test_schemes_do_not_share_entries(node):
    await node.get()
    assert (await node.get(sni="films.example")).outcome == "fwd=uri-miss; stored"
