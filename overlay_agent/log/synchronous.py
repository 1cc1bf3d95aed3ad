"""The log of a simulation: no thread and no task, so that it cannot disturb a repeatable run."""

import sqlite3
from pathlib import Path
from typing import Self

from overlay_agent.base.decisions import Decision
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.files import with_companions
from overlay_agent.log.store import Store

_BATCH_ROWS = 5_000


class SynchronousLog:
    """A DecisionSink that any number of nodes may share. It replaces the file and has no size cap.

    A failure to write is raised by `close`, not into the node that happened to fill the batch.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: list[Decision] = []
        self._failure: sqlite3.Error | None = None
        try:
            for old in with_companions(path):
                old.unlink(missing_ok=True)
            self._store = Store(path, None, simulated=True)
        except (OSError, sqlite3.Error) as error:
            raise self._cannot_write(error) from error

    def __call__(self, decision: Decision) -> None:
        self._waiting.append(decision)
        if len(self._waiting) >= _BATCH_ROWS:
            self.flush()

    def flush(self) -> None:
        batch, self._waiting = self._waiting, []
        try:
            self._store.append(batch)
        except sqlite3.Error as error:
            self._failure = error

    def close(self) -> None:
        self.flush()
        self._store.close()
        if self._failure:
            raise self._cannot_write(self._failure)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _cannot_write(self, error: Exception) -> OverlayError:
        return OverlayError(f"Cannot write {self._path}: {error}. Free some space or choose another folder.")
