"""The store on disk: restarts, damage, a full disk, and what it reveals."""

import errno
import json
import os
import shutil
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from opencache.errors import UserError
from opencache.store import disk, files, reading
from opencache.store.pagecache import PageCache
from tests.support.clock import until
from tests.support.node import url
from tests.support.origin import FRESH, File, content

STORAGE = {"path": "store", "slots": 16, "slice_size": 4096}
MOVIE = content(10_000)


def entries(folder):
    return sorted((folder / "store").glob("?/*"))


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
async def restart(start):
    running = []

    async def restart(storage=(), **settings):
        if running:
            await running.pop().stop()
        running.append(await start(storage=STORAGE | dict(storage), **settings))
        await until(lambda: not running[0].store.loading)
        return running[0]

    return restart


@pytest.mark.parametrize("body", [b"small", MOVIE], ids=len)
async def test_a_restart_keeps_entries_and_their_ages(restart, origin, clock, body):
    origin.answer = File(body)
    before = await restart()
    await before.get()
    used = before.totals().used_bytes
    await clock.advance(20)
    node = await restart()
    hit = await node.get()
    assert (hit.outcome, hit.headers["age"], hit.body) == ("hit", "20", body)
    assert node.totals().used_bytes == used


async def test_a_restart_keeps_recency(restart, origin, clock):
    origin.always()
    node = await restart({"slot_size": 4096})
    for name in "abcd":
        await node.get(f"/{name}")
    await node.quiet()
    await node.get("/a")
    node = await restart({"slot_size": 4096, "slots": 3})
    await until(lambda: node.totals().entries == 2)
    held = [await node.get(f"/{name}", {"Cache-Control": "only-if-cached"}) for name in "abcd"]
    assert (held[0].status, sorted(answer.status for answer in held[1:])) == (200, [200, 504, 504])


async def test_a_restart_keeps_the_allocation(restart, origin, clock):
    origin.always()
    two = {"films": {}, "news": {}}
    node = await restart(providers=two)
    await node.get()
    await clock.advance(10)
    assert node.totals().slots == 16
    assert (await restart(providers=two)).totals().slots == 16


async def test_hits_are_served_and_purges_hold_while_the_index_loads(
    restart, start, origin, monkeypatch
):
    origin.always(b"old")
    node = await restart()
    await node.get("/a"), await node.get("/b")
    await node.stop()
    may_scan, scan = threading.Event(), files.Files.scan
    monkeypatch.setattr("opencache.node.node.INDEX_HEAD_START", 0)
    monkeypatch.setattr(files.Files, "scan", lambda *a: (scan(*a), may_scan.wait(20))[0])
    node = await start(storage=STORAGE)
    origin.always(b"new")
    assert (await node.get("/a")).outcome == "hit"
    assert (await node.trigger("purge", url("/b")))["status"] == "complete"
    may_scan.set()
    await until(lambda: not node.store.loading)
    assert (node.totals().entries, (await node.get("/b")).body) == (1, b"new")


async def test_slots_count_real_disk_use(restart, origin, tmp_path):
    node = await restart({"slot_size": 8192, "slots": 20})
    for number in range(60):
        origin.answer = File(content(number * 331))
        await node.get(f"/{number}")
    await node.quiet()
    on_disk = sum(path.stat().st_blocks * 512 for path in entries(tmp_path))
    assert 0.8 * 20 * 8192 < on_disk <= node.totals().used_bytes <= 20 * 8192


async def test_nothing_on_disk_is_readable(restart, origin, tmp_path):
    origin.answer = File(b"MARKER" * 2000, headers={**FRESH, "X-Marker": "MARKER"})
    node = await restart()
    await node.get("/MARKER?MARKER")
    await node.trigger("purge", patterns=[url("/other/MARKER*")])
    await node.stop()
    stored = snapshot(tmp_path / "store")
    assert len(entries(tmp_path)) == 4
    for path, held in stored.items():
        assert not any(word in held + path.name.encode() for word in (b"MARKER", b"films"))
        assert path.stat().st_mode & 0o077 == 0


DAMAGE = {
    "flipped": lambda path: path.write_bytes(b"\xff" + path.read_bytes()[1:-1] + b"\xff"),
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2),
    "emptied": lambda path: os.truncate(path, 0),
    "missing": Path.unlink,
    "swapped": lambda path: shutil.copy(
        next(other for other in entries(path.parents[2]) if other != path), path
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("etag", ['"v1"', None])
async def test_a_damaged_file_is_a_miss(restart, origin, tmp_path, damage, etag):
    origin.answer = File(MOVIE, etag=etag)
    node = await restart({"memory": 0})
    await node.get()
    for place in range(4):
        await node.quiet()
        DAMAGE[damage](entries(tmp_path)[place])
        asked = len(origin.requests)
        assert (await node.get()).body == MOVIE
        assert len(origin.requests) == asked + 1
        await node.trigger("purge", url())
        node = await restart({"memory": 0, "slots": 16})
        for orphan in entries(tmp_path):
            orphan.unlink()
        await node.get()


async def test_what_is_not_in_the_page_cache_is_read_by_a_thread(restart, origin, monkeypatch):
    origin.answer = File(MOVIE)
    node = await restart({"memory": 0})
    await node.get()
    await node.quiet()
    for cached in (None, memoryview(bytes(100))):
        monkeypatch.setattr(PageCache, "read", lambda *_, cached=cached: cached)
        hit = await node.get()
        assert (hit.outcome, hit.body) == ("hit", MOVIE)
    assert node.node.status().disk.damaged == 0


async def test_leftovers_are_cleaned(restart, tmp_path):
    await restart()
    leftover = tmp_path / "store" / "a" / f"{'a' * 32}.{files.tag_of('films')}.tmp"
    leftover.write_bytes(b"half")
    await restart()
    assert not leftover.exists()


async def test_a_full_disk_degrades_to_relaying_and_recovers(
    restart, origin, clock, logs, tmp_path, monkeypatch
):
    origin.answer = File(MOVIE)
    node = await restart()

    def full(descriptor, *_):
        os.write(descriptor, b"part")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "writev", full)
        patch.setattr(os, "sendfile", full)
        clients = [await node.ask(f"/{number}") for number in range(30)]
        assert {(await client.response()).body for client in clients} == {MOVIE}
        await node.quiet()
        assert (await node.get("/later")).outcome.endswith("detail=disk-unavailable")
    assert (entries(tmp_path), node.totals().used_bytes) == ([], 0)
    assert node.node.status().disk.errors > 0
    await clock.advance(2)
    await node.get()
    await node.quiet()
    assert ((await node.get()).outcome, node.node.status().disk.failing) == ("hit", False)
    events = [line["event"] for line in logs if line["event"].startswith("disk")]
    assert events == ["disk failing; relaying without storing", "disk recovered"]


async def test_a_disk_that_cannot_keep_up_is_skipped(restart, origin, monkeypatch):
    origin.always()
    monkeypatch.setattr(reading, "MAX_QUEUED_BYTES", 3 * disk.LEAST_WRITE)
    node = await restart()
    may_write = threading.Event()
    write = files.Files.write
    monkeypatch.setattr(files.Files, "write", lambda *each: may_write.wait(20) and write(*each))
    outcomes = [(await node.get(f"/{number}")).outcome for number in range(5)]
    assert [outcome.endswith("stored") for outcome in outcomes] == [True] * 3 + [False] * 2
    assert (await node.get("/0")).outcome == "hit"
    may_write.set()


@pytest.mark.parametrize(
    "purge",
    [
        lambda node: node.trigger("purge", url()),
        lambda node: node.trigger("invalidate", url()),
        lambda node: node.trigger("purge", patterns=[url("/*")]),
        lambda node: node.trigger("invalidate", patterns=[url("/*")]),
        lambda node: node.get(method="DELETE"),
    ],
)
async def test_what_was_purged_stays_so_after_a_crash(restart, origin, tmp_path, purge):
    origin.answer = File(b"old")
    node = await restart()
    await node.get()
    await purge(node)
    shutil.copytree(tmp_path / "store", tmp_path / "as-a-crash-left-it")
    origin.answer = File(b"new", etag='"v2"')
    node = await restart({"path": "as-a-crash-left-it"})
    assert [(await node.get()).body for _ in range(2)] == [b"new", b"new"]
    assert (await (await restart({"path": "as-a-crash-left-it"})).get()).outcome == "hit"


@pytest.mark.parametrize("lost", ["bans", "bans.*"])
async def test_a_lost_ban_list_purges_what_it_might_have(restart, origin, tmp_path, logs, lost):
    origin.always(b"old")
    node = await restart()
    await node.get()
    await node.trigger("purge", patterns=[url("/a*")])
    await node.stop()
    next((tmp_path / "store").glob(lost)).unlink()
    origin.always(b"new")
    assert (await (await restart()).get()).body == b"new"
    assert [line["file"][:4] for line in logs if "file" in line] == ["bans"]


async def test_a_removed_providers_patterns_are_erased(restart, tmp_path):
    node = await restart()
    await node.trigger("purge", patterns=[url("/" + "a" * 1000)])
    await node.reload(providers={"news": {}}, storage=STORAGE)
    assert next((tmp_path / "store").glob("bans.*")).stat().st_size < 200


async def test_hits_rewrite_nothing_on_a_failing_disk(restart, origin, clock, monkeypatch):
    origin.always()
    node = await restart()
    await node.get()
    await node.trigger("purge", patterns=[url("/other")])
    with monkeypatch.context() as patch:
        patch.setattr(os, "writev", lambda *_: os.close(-1))
        await node.get("/fails")
        await node.quiet()
        for _ in range(2):
            await clock.advance(2)
            assert (await node.get()).outcome == "hit"
            await node.quiet()


def newer_format(store):
    marker = json.loads((store / "opencache.json").read_text())
    (store / "opencache.json").write_text(json.dumps(marker | {"format": 2}))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (newer_format, "format version 2, from a newer OpenCache"),
        (lambda store: (store / "opencache.json").unlink(), "not an OpenCache store"),
        (lambda store: (store / "secret").unlink(), "secret .* is missing"),
        (lambda store: (store / "secret").write_text("ab" * 32), "not the secret that sealed"),
    ],
)
async def test_a_store_that_cannot_be_used_is_refused_and_left_alone(
    restart, origin, tmp_path, spoil, cause
):
    origin.always()
    node = await restart()
    await node.get()
    await node.stop()
    spoil(tmp_path / "store")
    before = snapshot(tmp_path / "store")
    with pytest.raises(UserError, match=rf"opencache.yaml:\d+: storage.path: .*{cause}"):
        await restart()
    assert snapshot(tmp_path / "store") == before


async def test_a_second_node_on_the_folder_is_refused(start):
    await start(storage=STORAGE)
    with pytest.raises(UserError, match="in use by another node"):
        await start(storage=STORAGE)


async def test_the_secret_can_be_kept_elsewhere(restart, tmp_path):
    await restart({"secret_file": "node.secret"})
    assert (tmp_path / "node.secret").stat().st_mode & 0o777 == 0o600
    assert not (tmp_path / "store" / "secret").exists()


@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_step_of_the_calendar_changes_no_age_over_a_restart(restart, origin, clock, step):
    origin.always()
    before = await restart()
    await before.get()
    await before.stop()
    clock.stepped = clock.steady_offset = step  # a new process starts from the calendar
    node = await restart()
    await clock.advance(20)
    assert (await node.get()).headers.get("age") == "20"


async def test_disk_hits_need_no_rwf_nowait(restart, origin, monkeypatch):
    monkeypatch.delattr(os, "RWF_NOWAIT", raising=False)
    origin.answer = File(MOVIE)
    node = await restart({"memory": 0})
    await node.get()
    await node.quiet()
    hit = await node.get()
    assert (hit.status, hit.body, len(origin.requests)) == (200, MOVIE, 1)


def report_file_system(monkeypatch, figures):
    """`figures` gives the fields of statvfs to replace."""
    real = os.statvfs

    def statvfs(path):
        status = real(path)
        fields = {name: getattr(status, name) for name in dir(status) if name.startswith("f_")}
        return SimpleNamespace(**fields | figures())

    monkeypatch.setattr(os, "statvfs", statvfs)


async def test_out_of_inodes_the_oldest_entries_make_way(
    restart, origin, tmp_path, monkeypatch, logs
):
    def write_if_there_is_an_inode(*arguments, write=files.Files.write):
        if len(entries(tmp_path)) >= 50:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(files.Files, "write", write_if_there_is_an_inode)
    report_file_system(
        monkeypatch, lambda: {"f_files": 50, "f_favail": 50 - len(entries(tmp_path))}
    )
    origin.always()
    node = await restart()
    for number in range(80):
        await node.get(f"/{number}")
    await node.quiet()
    assert (await node.get("/79")).outcome == "hit"
    warnings = [line["cause"] for line in logs if line["event"].startswith("evicting")]
    assert warnings == ["the file system is out of inodes"]


async def test_a_file_is_charged_what_it_takes_whatever_the_block_is_said_to_be(
    restart, origin, monkeypatch
):
    report_file_system(monkeypatch, lambda: {"f_frsize": 128 * 1024})
    origin.always()
    node = await restart()
    await node.get()
    assert 0 < node.totals().used_bytes <= 8192
