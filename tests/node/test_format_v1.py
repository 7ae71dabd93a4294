"""A store that version 1 of the format wrote. Never regenerate it: every release must open it."""

import shutil
from pathlib import Path

import pytest

from tests.support.clock import until

STORE = Path(__file__).with_name("store-v1")
SECRET = "01" * 32
SLICED = bytes(range(256)) * 10


@pytest.mark.parametrize("workers", [1, 3])
async def test_it_opens_whole(start, origin, clock, tmp_path, workers):
    shutil.copytree(STORE, tmp_path / "store")
    (tmp_path / "secret").write_text(SECRET)
    await clock.advance(30)
    node = await start(
        workers=workers,
        providers={"films": {}, "news": {"set_cookie": "store"}},
        storage={"slots": 16, "path": "store", "secret_file": "secret"},
    )
    await until(lambda: not node.store.loading)
    assert (node.totals().slots, node.totals("news").slots) == (14, 2)

    hits = [
        await node.get("/small?q=1"),
        await node.get("/sliced"),
        await node.get("/varied", {"Accept-Language": "fr"}),
        await node.get("/varied", {"Accept-Language": "de"}),
        await node.get("/cookie", host="news.example"),
    ]
    assert [hit.body for hit in hits] == [b"small", SLICED, b"fr", b"de", b"news"]
    assert {(hit.headers["cache-status"], hit.headers["age"]) for hit in hits} == {
        ("OpenCache; hit; ttl=30", "40")
    }
    assert (hits[1].headers["etag"], hits[4].headers["set-cookie"]) == ('"v1"', "a=1")

    origin.always(b"new")
    assert (await node.get("/banned/a")).outcome == "fwd=uri-miss; stored"
    assert (await node.get("/invalidated")).outcome.startswith("fwd=stale")
