import pytest

from tests.support.node import certificate_for


@pytest.fixture
def connected(start, tmp_path):
    """Gives a node for films and these other providers, and an HTTP/2 connection for films."""

    async def connected(*others, provider=(), window=2**20, **settings):
        own = {"tls": certificate_for(tmp_path, "films.example"), **dict(provider)}
        node = await start(providers=dict.fromkeys(("films", *others), own), **settings)
        return node, await node.connect("https", sni="films.example", window=window)

    return connected
