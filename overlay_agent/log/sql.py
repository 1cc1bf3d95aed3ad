"""A user's own SQL over the log's views. It can read them and do nothing else."""

import math
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from attrs import astuple

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.log import files, schema
from overlay_agent.log.query import COLUMNS, Query
from overlay_agent.log.reader import LogReader

# A read-only connection could still write other files, with ATTACH or VACUUM INTO.
_ALLOWED = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)
_STEPS_BETWEEN_SIGNAL_CHECKS = 100_000
# Processor time for a query on a running node's log. A scan of the largest default log takes about 2 s.
LIVE_QUERY_S = 15.0


@contextmanager
def run_sql(reader: LogReader, query: Query, statement: str) -> Iterator[tuple[list[str], Iterator[Any]]]:
    """The result's column names and rows. The views of decisions hold only the rows that `query` matches."""
    live = any(files.with_companions(file.path)[0].exists() for file in reader.files)
    if len(reader.files) > 1 or query != Query():
        db = _copy(reader, query)
    else:
        # While a query, or a pager behind it, has the file open, a node cannot empty its write-ahead file.
        db = reader.files[0].snapshot() if live else reader.files[0].db
    with closing(db):
        views = f"The views are {', '.join(_views(db))}."
        # SQLite sets these two up on first use, in a way that the authorizer takes for a write.
        db.execute("SELECT * FROM json_each('[]'), json_tree('[]')")
        db.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _ALLOWED else sqlite3.SQLITE_DENY)
        deadline = time.process_time() + (LIVE_QUERY_S if live else math.inf)
        # Python also handles Ctrl-C only while it runs, so an endless query has to call back now and then.
        db.set_progress_handler(lambda: time.process_time() > deadline, _STEPS_BETWEEN_SIGNAL_CHECKS)
        try:
            cursor = db.execute(statement)
            if cursor.description is None:
                raise InputError(f"The SQL holds no SELECT. {views}")
            yield [column[0] for column in cursor.description], cursor
        except (sqlite3.Error, UnicodeEncodeError) as error:
            raise _explain(error, reader, views, time.process_time() > deadline) from None


def _explain(error: Exception, reader: LogReader, views: str, out_of_time: bool) -> BaseException:
    code = getattr(error, "sqlite_errorcode", None)
    if code == sqlite3.SQLITE_INTERRUPT and out_of_time:
        return OverlayError(
            f"The query was stopped after {LIVE_QUERY_S:g} s, the limit beside a running node. "
            "Look for a join or a recursion that has no end, or ask a copy of the log."
        )
    if code == sqlite3.SQLITE_INTERRUPT:
        return KeyboardInterrupt()
    if isinstance(error, sqlite3.Error) and schema.is_damage(error):
        return reader.files[0].cannot_read(error)
    if code == sqlite3.SQLITE_AUTH or "cannot modify" in str(error) or "authoriz" in str(error):
        return InputError("The log is read-only: give one SELECT statement.")
    hint = f"The decisions view has {', '.join(COLUMNS)}." if "no such column" in str(error) else views
    return InputError(f"The SQL was refused: {str(error).rstrip('.')}. {hint}")


def _views(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'view'")]


def _copy(reader: LogReader, query: Query) -> sqlite3.Connection:
    """SQLite attaches only ten files, so several are copied into a temporary one."""
    db = sqlite3.connect("")
    types = {"seq": "INTEGER", "time": "REAL"}
    columns = ", ".join(f"{column} {types.get(column, 'TEXT')}" for column in COLUMNS)
    db.execute(f"CREATE TABLE matched ({columns})")
    db.execute("CREATE VIEW decisions AS SELECT * FROM matched")
    for name, select in schema.KIND_VIEWS.items():
        db.execute(f"CREATE VIEW {name} AS {select}")
    with db:
        db.executemany(
            f"INSERT INTO matched VALUES ({', '.join('?' * len(COLUMNS))})",
            map(astuple, reader.rows(query)),
        )
        for file in reader.files:
            for name in _views(file.db):
                if name not in ("decisions", *schema.KIND_VIEWS) and name.isidentifier():
                    _copy_view(file.db, db, name)
    return db


def _copy_view(source: sqlite3.Connection, db: sqlite3.Connection, name: str) -> None:
    """Such as a simulation's truth, to which the filters of decisions do not apply."""
    rows = source.execute(f'SELECT * FROM "{name}"')
    columns = ['"' + column[0].replace('"', '""') + '"' for column in rows.description]
    db.execute(f'CREATE TABLE IF NOT EXISTS "all_{name}" ({", ".join(columns)})')
    db.execute(f'CREATE VIEW IF NOT EXISTS "{name}" AS SELECT * FROM "all_{name}"')
    db.executemany(f'INSERT INTO "all_{name}" VALUES ({", ".join("?" * len(columns))})', rows)
