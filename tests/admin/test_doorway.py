import pytest

from opencache.admin import doorway


@pytest.mark.parametrize("kind", ["admin", "control"])
async def test_idle_connections_make_way_for_a_caller(node, monkeypatch, kind):
    monkeypatch.setattr(doorway, "MAX_CONNECTIONS", 4)
    oldest, *_ = [await node.connect(kind) for _ in range(4)]
    assert (await (node.admin() if kind == "admin" else node.api())).status == 200
    assert await oldest.is_closed()
