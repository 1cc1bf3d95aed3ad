import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path
from random import Random

import pytest
import trio

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.log.files import MAX_SET_ASIDE
from overlay_agent.log.store import SMALLEST_MAX_BYTES
from overlay_agent.log.synchronous import SynchronousLog
from overlay_agent.system.log_writer import MAX_WAITING, RETRY_S, open_decision_log
from tests.overlay_agent.log.logs import decision, read, write

ROOT = Path(__file__).parents[3]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "decisions.db"


def filler(count, peers=1):
    return [decision("route", "fallback", "x" * 300, f"peer{n % peers}", at=n) for n in range(count)]


@contextmanager
def disk_full_at(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.02)


async def test_rows_can_be_read_while_the_node_runs_and_after_it_is_cancelled(path):
    with trio.CancelScope() as scope:
        async with open_decision_log(path) as log:
            log(decision("role", "client"))
            await until(lambda: path.exists() and read(path))
            log(decision("role", "candidate"))
            scope.cancel()
            await trio.lowlevel.checkpoint()
    assert [row.outcome for row in read(path)] == ["client", "candidate"]
    assert path.stat().st_mode & 0o077 == 0


def test_odd_values_do_not_cost_the_row(path):
    odd = decision("nat", "open", "\ud800" + "r" * 9999, rate=float("nan"), key=b"\x01", where=Path("a"))
    first, second = read(write(path, [odd, decision("nat", "open", blob="x" * 99_999)]))
    assert first.evidence == {"rate": None, "key": "01", "where": "a"}
    assert first.reason == "?" + "r" * 1999
    assert second.evidence == {"omitted_chars": 100_010}


def test_pruning_holds_the_cap_and_keeps_what_why_needs(path):
    early = [
        decision("nat", "open", family=6),
        *(decision("nat", "open", family=4) for _ in range(50)),
        decision("role", "supernode"),
        decision("plan", "birthday", peer="bob"),
        decision("path", "direct", peer="bob"),
    ]
    rows = read(write(path, early + filler(8_000), SMALLEST_MAX_BYTES))
    assert path.stat().st_size <= SMALLEST_MAX_BYTES
    assert [row.seq for row in rows[:16]] == [1, *range(40, 55)]
    assert rows[16].seq > 5_000
    assert rows[-1].seq == len(early) + 8_000


def test_the_cap_holds_even_when_every_row_is_about_another_peer(path):
    rows = read(write(path, [decision("role", "client"), *filler(6_000, peers=6_000)], SMALLEST_MAX_BYTES))
    assert path.stat().st_size <= SMALLEST_MAX_BYTES
    assert (rows[0].outcome, rows[-1].peer) == ("client", "peer5999")


def test_a_lowered_cap_shrinks_the_file(path):
    assert write(path, filler(6_000)).stat().st_size > 2 * SMALLEST_MAX_BYTES
    assert write(path, filler(1), SMALLEST_MAX_BYTES).stat().st_size <= SMALLEST_MAX_BYTES


async def test_a_full_disk_is_reported_once_and_writing_resumes_by_itself(path, mock_clock):
    warnings = []
    async with open_decision_log(path, warn=warnings.append) as log:
        await log.flush()
        with disk_full_at(1):
            for each in filler(MAX_WAITING + 7):
                log(each)
            assert not await log.flush()
            assert not await log.flush()
        assert "cannot be written" in log.problem
        assert (warnings, log.dropped) == ([log.problem], 7)
        while log.problem:
            mock_clock.jump(RETRY_S)
            await trio.lowlevel.checkpoint()
    gap, *rest = read(path)
    assert (gap.outcome, gap.evidence, len(rest)) == ("log-gap", {"dropped": 7}, MAX_WAITING)
    assert "written again" in warnings[-1]


async def test_a_disk_that_is_full_from_the_start_is_not_taken_for_damage(path):
    write(path, [decision("role", "client")])
    with disk_full_at(1):
        async with open_decision_log(path) as log:
            log(decision("role", "candidate"))
            assert not await log.flush()
        assert [row.outcome for row in read(path)] == ["client"]
    assert not list(path.parent.glob("*damaged*"))


async def test_a_node_killed_while_it_made_the_file_carries_on(path):
    with closing(sqlite3.connect(path.with_name("half.db"))) as db:
        db.executescript("PRAGMA cache_size = 1; BEGIN; CREATE TABLE t AS SELECT zeroblob(99999)")
        for suffix in ("", "-journal"):
            shutil.copy(path.with_name(f"half.db{suffix}"), f"{path}{suffix}")
    async with open_decision_log(path) as log:
        log(decision("role", "client"))
    assert read(path)[-1].outcome == "client"


def not_sqlite(path):
    path.write_bytes(b"my notes\n" * 500)


def truncated(path):
    path.write_bytes(write(path, filler(500)).read_bytes()[:100_000])


def scrambled(path):
    data = bytearray(write(path, filler(500)).read_bytes())
    data[100_000:150_000] = Random(1).randbytes(50_000)
    path.write_bytes(data)


def another_database(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE recipes (name)")


@pytest.mark.parametrize("spoil", [not_sqlite, truncated, scrambled, another_database])
async def test_a_damaged_file_is_kept_byte_for_byte_and_a_new_log_begins(path, spoil):
    spoil(path)
    damaged = path.read_bytes()
    earlier = path.with_name("decisions.db.damaged-1")
    earlier.write_text("earlier")
    warnings = []
    async with open_decision_log(path, warn=warnings.append) as log:
        log(decision("role", "client"))
    assert path.with_name("decisions.db.damaged-2").read_bytes() == damaged
    assert earlier.read_text() == "earlier"
    assert warnings == [log.problem]
    assert "damaged-2" in log.problem
    assert [row.outcome for row in read(path)] == ["log-damaged", "client"]


async def test_damage_under_a_running_node_is_noticed_and_not_written_over(path):
    write(path, filler(500))
    async with open_decision_log(path) as log:
        await log.flush()
        with path.open("r+b") as file:
            file.seek(4096)
            file.write(b"\xff" * 200_000)
        damaged = path.read_bytes()
        log(decision("role", "client"))
    assert path.with_name("decisions.db.damaged-1").read_bytes() == damaged
    assert read(path)[-1].outcome == "client"


async def test_damaged_files_do_not_pile_up(path):
    for _ in range(MAX_SET_ASIDE + 1):
        not_sqlite(path)
        async with open_decision_log(path) as log:
            log(decision("role", "client"))
    assert "remove them" in log.problem
    assert path.read_bytes().startswith(b"my notes")


async def test_a_log_of_a_later_version_is_left_alone(path):
    with closing(sqlite3.connect(write(path, filler(1)))) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    async with open_decision_log(path) as log:
        log(decision("role", "client"))
    assert "newer" in log.problem
    assert path.read_bytes() == before
    with pytest.raises(InputError, match="newer"):
        read(path)


async def test_a_deleted_log_is_begun_again(path):
    async with open_decision_log(path) as log:
        log(decision("role", "client"))
        await log.flush()
        path.unlink()
        log(decision("role", "candidate"))
    assert [row.outcome for row in read(path)] == ["candidate"]


WRITER = """
import pathlib, sys, trio
from overlay_agent.system.log_writer import open_decision_log
from tests.overlay_agent.log.logs import decision

async def main():
    async with open_decision_log(pathlib.Path(sys.argv[1])) as log:
        for n in range(100_000):
            log(decision("route", "fallback", "x" * 300, "bob", n=n))
            await log.flush()
trio.run(main)
"""


def test_every_row_that_a_query_showed_survives_a_kill(path):
    shown = []
    for _ in range(3):
        with subprocess.Popen([sys.executable, "-c", WRITER, path], cwd=ROOT) as writer:
            wanted = len(shown) + 50
            while len(shown) < wanted and writer.poll() is None:
                time.sleep(0.02)
                shown = read(path) if path.exists() else []
            writer.kill()
        assert len(shown) >= wanted
        assert read(path)[: len(shown)] == shown
        shown = read(path)
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_simulation_replaces_the_last_log_with_a_single_file(path):
    write(path, filler(3))
    with SynchronousLog(path) as log:
        log(decision("role", "client"))
    assert [row.outcome for row in read(path)] == ["client"]
    assert list(path.parent.iterdir()) == [path]


def test_a_simulation_hears_of_a_full_disk_at_its_end(path):
    log = SynchronousLog(path)
    with disk_full_at(1):
        for each in filler(5_001):
            log(each)
    with pytest.raises(OverlayError, match="Cannot write"):
        log.close()
