"""The pieces of shared memory, each against a plain model."""

import asyncio
import mmap
import os
import random
import socket

import pytest

from opencache.ipc import channel, memory
from opencache.ipc.channel import Channel, Unreachable
from opencache.ipc.flags import Flags
from opencache.node import cores
from opencache.store.shared import directory, erasures
from opencache.store.shared.arenas import Arenas
from opencache.store.shared.directory import Directory, Parcel, Where
from opencache.store.shared.erasures import Erasures, Overtaken


@pytest.fixture
def create():
    opened = []
    yield lambda size=0: opened.append(memory.create("test", size)) or opened[-1]
    for descriptor in opened:
        os.close(descriptor)


def test_the_directory_is_a_dictionary_however_it_grows(create):
    shared, chance, model = create(directory.SIZE), random.Random(1), {}
    writer, reader = (Directory(memory.view(shared)) for _ in range(2))
    keys = [chance.randbytes(15) + b"\7" for _ in range(20_000)]  # all in one shard
    for _ in range(60_000):
        if chance.random() < 0.3:
            writer.remove(key := chance.choice(keys))
            model.pop(key, None)
        else:
            place = Parcel(chance.choice([0, 2**40]), 0, 0).place(chance.choice(list(Where)))
            writer.put(key := chance.choice(keys), place)
            model[key] = place
    assert [reader.find(key) for key in keys] == [model.get(key) for key in keys]
    assert os.fstat(shared).st_blocks * 512 < 160 * len(model)


def test_an_arena_keeps_what_is_held_and_gives_back_the_rest(create):
    descriptor, chance, held = create(), random.Random(1), {}
    worker, supervisor = Arenas([descriptor]), Arenas([descriptor])
    for _ in range(300):
        sizes = chance.choices([1, 100, 4095, 4096, 4097, 20_000], k=3)
        written = {worker.append(0, [data]): data for data in map(chance.randbytes, sizes)}
        for parcel, data in written.items():
            supervisor.receive(parcel)
            held[parcel] = data
            if chance.random() < 0.9:
                supervisor.free(gone := chance.choice(list(held)))
                del held[gone]
    assert {parcel: worker.read(parcel) for parcel in held} == held
    worker.append(0, [bytes(50_000)])
    supervisor.drop_unreceived(0)
    for parcel in held:
        supervisor.free(parcel)
    assert os.fstat(descriptor).st_blocks * 512 <= mmap.PAGESIZE


def test_a_reader_of_erasures_learns_each_or_that_it_has_missed_some():
    shared = mmap.mmap(-1, erasures.SIZE)
    writer, reader = Erasures(shared), Erasures(shared)
    writer.add(7, first := os.urandom(16))
    assert writer.may_be_after(first, reader.count)
    assert (reader.read_on(), reader.read_on()) == ((7, first), None)
    assert not writer.may_be_after(first, reader.count)
    for number in range(erasures.LENGTH + 5):
        writer.add(number, number.to_bytes(16))
    assert writer.may_be_after(first, reader.count)
    with pytest.raises(Overtaken):
        reader.read_on()
    assert [row for row, _ in iter(reader.read_on, None)][-1] == erasures.LENGTH + 4


def test_a_flag_is_seen_by_the_others_until_it_is_down():
    shared = mmap.mmap(-1, Flags.size_for(3))
    one, two, three = (Flags(shared, column) for column in range(3))
    one.put_up(b"a")
    assert [each.another_with(b"a") for each in (one, two, three)] == [None, 0, 0]
    three.put_up(b"a")
    assert (one.another_with(b"a"), one.another_with(b"b")) == (2, None)
    one.take_down(b"a")
    two.clear(2)
    assert two.another_with(b"a") is None


class Echo:
    def now(self, said):
        return said

    async def never(self):
        await asyncio.Event().wait()


async def test_a_channel_carries_more_than_its_socket_holds_in_order():
    ours, theirs = socket.socketpair()
    near, far = Channel(ours, None, lambda: None), Channel(theirs, Echo(), lambda: None)
    said = [os.urandom(size) for size in (3_000_000, 1, 500_000)]
    assert await asyncio.gather(*(near.call(Echo.now, each) for each in said)) == said
    waiting = near.call(Echo.never)
    far.close()
    with pytest.raises(Unreachable):
        await waiting


async def test_a_silent_process_is_not_waited_for_until_it_speaks_again(monkeypatch):
    monkeypatch.setattr(channel, "PING_SECONDS", 0)
    ours, theirs = socket.socketpair()
    near = Channel(ours, None, lambda: None)
    with pytest.raises(Unreachable):
        await near.call(Echo.now, 1)
    assert near.call(Echo.now, 2).exception()
    monkeypatch.undo()
    far = Channel(theirs, Echo(), lambda: None)
    while near.is_silent:
        await asyncio.sleep(0)
    assert await near.call(Echo.now, 3) == 3
    near.close()
    far.close()


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000"}, 32),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("3:cpu,cpuacct:/docker/x", {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 32),
    ],
)
def test_auto_heeds_a_containers_quota(tmp_path, monkeypatch, own, files, expected):
    for name, text in {"own": own, "cpu,cpuacct/cpu.cfs_period_us": "100000", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(32)))
    assert cores.usable_cores() == expected
