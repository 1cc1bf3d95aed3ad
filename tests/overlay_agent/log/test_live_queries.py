import sqlite3
from contextlib import closing

import pytest

from overlay_agent.base.errors import OverlayError
from overlay_agent.log import sql
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import Store
from tests.overlay_agent.log.logs import decision

ROWS = [decision("role", "client", "x" * 2000)] * 100


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "decisions.db", None)) as opened:
        opened.append(ROWS)
        yield opened


def test_a_query_that_waits_for_its_pager_does_not_make_the_write_ahead_file_grow(tmp_path, store):
    with LogReader([tmp_path]) as reader, sql.run_sql(reader, Query(), "SELECT * FROM roles") as (_, rows):
        next(rows)
        for _ in range(30):
            store.append(ROWS)
        assert (tmp_path / "decisions.db-wal").stat().st_size < 6 * 2**20
        assert len(list(rows)) == len(ROWS) - 1


def test_a_runaway_query_is_stopped_with_the_reason(tmp_path, store, monkeypatch):
    monkeypatch.setattr(sql, "LIVE_QUERY_S", 0.05)
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n, roles"
    with (
        LogReader([tmp_path]) as reader,
        pytest.raises(OverlayError, match="was stopped after"),
        sql.run_sql(reader, Query(), endless),
    ):
        pass


def test_filters_leave_the_other_views_whole(tmp_path, store):
    with closing(sqlite3.connect(tmp_path / "decisions.db")) as db:
        db.execute("CREATE VIEW events AS SELECT 7 AS time")
    asked = "SELECT time, (SELECT count(*) FROM decisions) FROM events"
    with LogReader([tmp_path]) as reader, sql.run_sql(reader, Query(kinds=("nat",)), asked) as (_, rows):
        assert list(rows) == [(7, 0)]
