import os
import re
import shutil
import sqlite3
import stat
import threading
from contextlib import closing
from pathlib import Path
from random import Random

import pytest
import trio
import trio.testing

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.base.storage import InboxMessage, Stored
from overlay_agent.system import inbox as inbox_module
from overlay_agent.system.state_folder import INBOX_NAME, open_state_folder

SMALL = InboxLimits(max_messages=3, max_bytes=100, remembered_ids=2)


def message(number, data=b"hello", sender="aa"):
    return InboxMessage(bytes([number]) * 16, sender, "alice", data, 1000.0 + number)


@pytest.fixture(params=["memory", "folder"])
async def inbox(request, tmp_path):
    if request.param == "memory":
        yield MemoryStorage(SMALL).inbox
    else:
        async with open_state_folder(tmp_path, SMALL) as folder:
            yield folder.inbox


async def test_a_message_waits_until_removed_and_is_never_taken_twice(inbox):
    assert [await inbox.put(message(n)) for n in (2, 1, 2)] == [Stored.NEW, Stored.NEW, Stored.DUPLICATE]
    assert await inbox.first() == await inbox.first() == message(2)
    await inbox.remove(message(2))
    await inbox.remove(message(2))
    assert (await inbox.first(), len(inbox)) == (message(1), 1)
    assert await inbox.put(message(2)) is Stored.DUPLICATE
    assert await inbox.put(message(2, sender="bb")) is Stored.NEW


async def test_a_full_inbox_refuses_and_loses_nothing(inbox):
    assert await inbox.put(message(1, bytes(98))) is Stored.NEW
    assert await inbox.put(message(2, bytes(3))) is Stored.FULL
    assert [await inbox.put(message(n, b"")) for n in (3, 4, 5)] == [Stored.NEW, Stored.NEW, Stored.FULL]
    await inbox.remove(await inbox.first())
    assert await inbox.put(message(2, bytes(100))) is Stored.NEW


async def test_only_so_many_ids_are_remembered(inbox):
    for number in range(3):
        await inbox.put(message(number))
        await inbox.remove(message(number))
    assert [await inbox.put(message(n)) for n in range(3)] == [Stored.NEW, Stored.DUPLICATE, Stored.DUPLICATE]


async def test_copies_that_arrive_together_are_stored_once(inbox):
    results = []

    async def put(number):
        results.append(await inbox.put(message(number)))

    async with trio.open_nursery() as nursery:
        for number in [1, 2] * 10:
            nursery.start_soon(put, number)
    assert (results.count(Stored.NEW), results.count(Stored.DUPLICATE), len(inbox)) == (2, 18, 2)


async def test_a_restart_keeps_documents_messages_and_delivered_ids(tmp_path):
    async with open_state_folder(tmp_path) as folder:
        assert folder.read("key.json") is None
        folder.write("key.json", b"old")
        folder.write("key.json", b"new")
        await folder.inbox.put(message(1))
        await folder.inbox.put(message(2))
        await folder.inbox.remove(message(1))
    async with open_state_folder(tmp_path) as folder:
        assert (folder.read("key.json"), len(folder.inbox)) == (b"new", 1)
        assert await folder.inbox.first() == message(2)
        assert await folder.inbox.put(message(1)) is Stored.DUPLICATE


async def test_the_stored_sample_opens(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "samples/inbox-v1.db", tmp_path / INBOX_NAME)
    async with open_state_folder(tmp_path) as folder:
        assert await folder.inbox.first() == message(2)
        assert await folder.inbox.put(message(1)) is Stored.DUPLICATE


async def test_everything_is_the_owners_alone(tmp_path):
    state, mask = tmp_path / "state", os.umask(0)
    try:
        async with open_state_folder(state):
            (state / "restored.json").write_bytes(b"secret")
        async with open_state_folder(state) as folder:
            folder.read("restored.json")
            folder.write("key.json", b"secret")
            await folder.inbox.put(message(1))
            await folder.flush()
            modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in [state, *state.iterdir()]}
    finally:
        os.umask(mask)
    assert modes.pop("state") == 0o700
    assert set(modes.values()) == {0o600}


@pytest.mark.parametrize("entry", ["config.toml", "lost+found/"])
async def test_a_folder_made_by_mkdir_is_made_private(tmp_path, caplog, entry):
    (tmp_path / entry).mkdir() if entry.endswith("/") else (tmp_path / entry).touch()
    tmp_path.chmod(0o775)
    async with open_state_folder(tmp_path):
        assert (stat.S_IMODE(tmp_path.stat().st_mode), caplog.text) == (0o700, "")


@pytest.mark.parametrize(("mode", "has_folder"), [(0o1777, False), (0o755, True)])
async def test_a_shared_folder_is_left_open_with_a_warning(tmp_path, caplog, mode, has_folder):
    if has_folder:
        (tmp_path / "www").mkdir()
    tmp_path.chmod(mode)
    async with open_state_folder(tmp_path):
        assert stat.S_IMODE(tmp_path.stat().st_mode) == mode and "a folder of its own" in caplog.text


def numbers_on_disk(folder):
    stored = b"".join(file.read_bytes() for file in folder.glob(f"{INBOX_NAME}*"))
    return set(map(int, re.findall(rb"<(\d{6})>", stored)))


def numbered(number, repeats=1):
    return InboxMessage(number.to_bytes(16), "aa", "alice", b"<%06d>" % number * repeats, 0.0)


async def test_a_message_that_was_read_is_gone_from_the_files_at_once(tmp_path):
    async with open_state_folder(tmp_path) as folder:
        for number, repeats in enumerate((1, 8000, 2)):
            await folder.inbox.put(numbered(number, repeats))
        for left in ({1, 2}, {2}, set()):
            await folder.inbox.remove(await folder.inbox.first())
            assert numbers_on_disk(tmp_path) == left


async def test_a_busy_inbox_keeps_no_copy_of_a_row_that_sqlite_moved(tmp_path):
    rng, stored, read = Random(0), 0, 0
    async with open_state_folder(tmp_path) as folder:
        for _ in range(20):
            for _ in range(rng.randrange(60, 120)):
                await folder.inbox.put(numbered(stored, rng.choice((1, 3, 10))))
                stored += 1
            for _ in range(rng.randrange(len(folder.inbox))):
                await folder.inbox.remove(await folder.inbox.first())
                read += 1
            await folder.inbox.tend()
            assert numbers_on_disk(tmp_path) == set(range(read, stored))


async def test_what_a_crash_or_an_earlier_release_left_is_wiped_at_the_start(tmp_path, monkeypatch):
    state, crash, old = tmp_path / "state", tmp_path / "crash", tmp_path / "old"
    monkeypatch.setattr(inbox_module, "WIPES_AT_ONCE", 0)
    monkeypatch.setattr("overlay_agent.system.state_folder.TEND_INTERVAL_S", 3600)
    async with open_state_folder(state) as folder:
        await folder.inbox.put(numbered(1))
        await folder.inbox.remove(numbered(1))
        shutil.copytree(state, crash)
    old.mkdir()
    shutil.copy(Path(__file__).parents[2] / "samples/inbox-v1.db", old / INBOX_NAME)
    with closing(sqlite3.connect(old / INBOX_NAME, isolation_level=None)) as database:
        database.execute("PRAGMA secure_delete = OFF")
        database.execute("INSERT INTO waiting VALUES (99, x'00', 'aa', '', ?, 0)", [numbered(1, 8000).data])
        database.execute("DELETE FROM waiting WHERE seq = 99")
    for path in (crash, old):
        assert numbers_on_disk(path) == {1}
        async with open_state_folder(path):
            assert numbers_on_disk(path) == set()


async def test_a_second_node_is_refused_until_the_first_has_gone(tmp_path):
    async with open_state_folder(tmp_path):
        with pytest.raises(OverlayError, match=f"already running.*process {os.getpid()}"):
            async with open_state_folder(tmp_path):
                pass
    async with open_state_folder(tmp_path):
        pass


async def test_a_file_is_no_state_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="as a state folder"):
        async with open_state_folder(tmp_path / "file"):
            pass


async def test_a_damaged_inbox_refuses_messages_and_is_left_as_it_is(tmp_path):
    damaged = b"not a database" * 100
    (tmp_path / INBOX_NAME).write_bytes(damaged)
    async with open_state_folder(tmp_path) as folder:
        assert "move it aside" in folder.inbox.problem
        with pytest.raises(OSError, match="messages are refused"):
            await folder.inbox.put(message(1))
        assert (tmp_path / INBOX_NAME).read_bytes() == damaged
        (tmp_path / INBOX_NAME).rename(tmp_path / "aside")
        assert await folder.inbox.put(message(1)) is Stored.NEW
        assert folder.inbox.problem is None


@pytest.mark.parametrize("lost", [[""], ["-wal"], ["", "-wal"]], ids=str)
async def test_a_deleted_inbox_is_stored_anew(tmp_path, lost):
    state, crash = tmp_path / "state", tmp_path / "crash"
    async with open_state_folder(state) as folder:
        for number in (1, 2):
            await folder.inbox.put(message(number))
        await folder.inbox.remove(message(1))
        for suffix in lost:
            (state / (INBOX_NAME + suffix)).unlink()
        assert await folder.inbox.put(message(3)) is Stored.NEW
        assert "Something deleted" in folder.inbox.problem
        shutil.copytree(state, crash)
    async with open_state_folder(crash) as folder:
        assert (await folder.inbox.first(), len(folder.inbox)) == (message(2), 2)
        assert await folder.inbox.put(message(1)) is Stored.DUPLICATE


async def test_a_folder_that_another_node_has_taken_is_left_alone(tmp_path):
    state = tmp_path / "state"
    async with open_state_folder(state) as first:
        first.write("identity.json", b"first")
        await first.flush()
        await trio.testing.wait_all_threads_completed()
        await trio.testing.wait_all_tasks_blocked(0.05)
        state.rename(tmp_path / "away")
        state.mkdir()
        (state / "identity.json").write_bytes(b"second")
        first.write("peers.json", b"first")
        with pytest.raises(OverlayError, match="another node's key"):
            await first.flush()
        with pytest.raises(OSError, match="messages are refused"):
            await first.inbox.put(message(1))
    assert {file.name: file.read_bytes() for file in state.iterdir()} == {"identity.json": b"second"}


async def test_the_loop_goes_on_while_the_disk_stalls_and_the_latest_write_wins(tmp_path, monkeypatch):
    stalled, released = threading.Event(), threading.Event()
    async with open_state_folder(tmp_path) as folder:
        monkeypatch.setattr(os, "fsync", lambda _: (stalled.set(), released.wait(30)))
        folder.write("peers.json", b"old")
        assert await trio.to_thread.run_sync(stalled.wait, 30)
        folder.write("peers.json", b"new")
        assert (folder.read("peers.json"), (tmp_path / "peers.json").exists()) == (b"new", False)
        released.set()
        await folder.flush("peers.json")
        assert (tmp_path / "peers.json").read_bytes() == b"new"


async def test_a_full_inbox_is_a_problem_until_it_is_read(tmp_path):
    async with open_state_folder(tmp_path, SMALL) as folder:
        for number in range(4):
            await folder.inbox.put(message(number))
        assert "full, with 3 messages" in folder.inbox.problem
        await folder.inbox.remove(message(0))
        assert folder.inbox.problem is None
