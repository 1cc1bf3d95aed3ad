"""The folder that takes a run's results: which it is, and that nobody else is using it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.log.log_file import LogFile
from overlay_agent.log.schema import FILE_NAME
from overlay_agent.overlay.membership import IDENTITY_FILE

LOCK_NAME = ".writing"


def default_folder(name: str, prefix: str = "") -> Path:
    """Under `out`, whatever the scenario is called."""
    last = Path(name).name
    if not last.strip(". ") or not last.isprintable():
        raise InputError(
            f"A scenario called {name!r:.60} cannot name a folder; give it another `name`, or give --out."
        )
    return Path("out", prefix + last)


def cannot_write(out: Path, error: Exception) -> str:
    return f"Cannot write to {out}: {getattr(error, 'strerror', None) or error}; choose another folder."


@contextmanager
def claim(out: Path) -> Iterator[None]:
    """Makes the folder if need be, and keeps other runs out of it."""
    if os.path.exists(out / IDENTITY_FILE) or _holds_a_real_log(out):
        raise InputError(
            f"{out} is a node's state folder, and its log would be replaced; choose another with --out."
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
        # SQLite's lock works on every system, and ends with its process.
        lock = sqlite3.connect(out / LOCK_NAME, timeout=0)
    except (OSError, sqlite3.Error) as error:
        raise InputError(cannot_write(out, error)) from None
    with closing(lock):
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise InputError(cannot_write(out, error)) from None
            raise InputError(
                f"Another run is writing to {out}; wait for it, or choose another with --out."
            ) from None
        yield


def _holds_a_real_log(out: Path) -> bool:
    with suppress(OverlayError, InputError, OSError), closing(LogFile(out / FILE_NAME)) as log:
        # A file that has no tables yet has no identity, and may be that of a run which is just starting.
        return not log.simulated and log.identity is not None
    return False
