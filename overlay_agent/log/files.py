"""The log as files on a disk: looking without touching, and moving a damaged one out of the way."""

import sqlite3
from contextlib import closing
from pathlib import Path

from overlay_agent.log import schema

# A disk that keeps damaging files must not be filled with them.
MAX_SET_ASIDE = 5
# READONLY also covers a node killed while it made the file, whose rollback journal a reader cannot undo.
_NO_COMPANIONS = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def with_companions(path: Path) -> list[Path]:
    """The file and those that SQLite keeps beside it, which only make sense together."""
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm", "-journal", "")]


def open_read_only(path: Path) -> tuple[sqlite3.Connection, schema.Content]:
    """Raises sqlite3.Error, or UnicodeDecodeError when SQLite quotes damaged bytes in its complaint."""
    path = path.resolve()
    try:
        return _open(path.as_uri() + "?mode=ro")
    except sqlite3.OperationalError as error:
        # A reader of a WAL file makes companions for it, which a full or read-only disk does not allow.
        # With nothing in the WAL, the file alone is the whole log.
        wal = with_companions(path)[0]
        if error.sqlite_errorcode & 0xFF not in _NO_COMPANIONS or (wal.exists() and wal.stat().st_size):
            raise
        return _open(path.as_uri() + "?immutable=1")


def _open(uri: str) -> tuple[sqlite3.Connection, schema.Content]:
    db = sqlite3.connect(uri, uri=True)
    try:
        return db, schema.content_of(db)
    except BaseException:
        db.close()
        raise


def examine(path: Path) -> schema.Content:
    """Reads every page and writes none. A damaged log counts as OTHER."""
    if not path.exists() or path.stat().st_size == 0:
        return schema.Content.EMPTY
    try:
        db, content = open_read_only(path)
        with closing(db):
            if content is schema.Content.LOG and db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                return schema.Content.OTHER
            return content
    except UnicodeDecodeError:
        return schema.Content.OTHER
    except sqlite3.Error as error:
        if schema.is_damage(error) or getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_ERROR:
            return schema.Content.OTHER
        raise


def set_aside(path: Path) -> Path:
    """Renames the file to a name that nothing has. Raises OSError."""
    for number in range(1, MAX_SET_ASIDE + 1):
        target = path.with_name(f"{path.name}.damaged-{number}")
        if not target.exists():
            for old, new in zip(with_companions(path), with_companions(target), strict=True):
                if old.exists():
                    old.rename(new)
            return target
    raise OSError(f"it is damaged, and {MAX_SET_ASIDE} damaged logs are already kept beside it; remove them")
