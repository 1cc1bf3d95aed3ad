"""The log as files on a disk: looking without touching, and moving a damaged one out of the way."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from overlay_agent.decision_log import schema

# A disk that keeps damaging files must not be filled with them.
MAX_SET_ASIDE = 5


def with_companions(path: Path) -> list[Path]:
    """The file and those that SQLite keeps beside it, which only make sense together."""
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm", "-journal", "")]


def identity(path: Path) -> tuple[int, int] | None:
    """Changes when the file is deleted or replaced under an open connection."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_dev, status.st_ino


def read_only_uri(path: Path) -> str:
    # A reader of a WAL file makes companions for it. Where it cannot, no node is writing either.
    path = path.resolve()
    frozen = not os.access(path.parent, os.W_OK) and not with_companions(path)[0].exists()
    return path.as_uri() + ("?immutable=1" if frozen else "?mode=ro")


def examine(path: Path) -> schema.Content:
    """Reads every page and writes none. A damaged log counts as OTHER."""
    if not path.exists() or path.stat().st_size == 0:
        return schema.Content.EMPTY
    try:
        with closing(sqlite3.connect(read_only_uri(path), uri=True)) as db:
            content = schema.content_of(db)
            if content is schema.Content.LOG and db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                return schema.Content.OTHER
            return content
    except UnicodeDecodeError:  # SQLite quoted the damaged bytes in its complaint
        return schema.Content.OTHER
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_READONLY_ROLLBACK:
            # Only a file's first page is written with a rollback journal: a node was killed making it.
            return schema.Content.EMPTY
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
