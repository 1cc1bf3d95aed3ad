"""An inbox that survives a crash. Waits for the disk happen in a worker thread, off the packet path.

A message that has been read leaves no trace in the files, which takes three steps. SQLite overwrites what is
deleted. It misses the copies that it left behind when it moved rows between pages, so the waiting messages
are written anew into cleared pages. All of that happens in the write-ahead file, beside the old pages, so
that file is then folded into the database and cut to nothing.
"""

import logging
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import trio
from attrs import astuple, define

from overlay_agent.base.files import FileIdentity, file_identity
from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.storage import InboxMessage, Stored
from overlay_agent.system.private_files import keep_private, touch_private
from peers.bounded import TokenBucket

T = TypeVar("T")

_logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
# A wipe waits for the disk twice. So a busy inbox gets only this many a second, and `tend` does the last one.
WIPES_PER_S, WIPES_AT_ONCE = 2, 10
# A backlog of more than this is written anew only so often that it costs this many bytes a second.
REWRITTEN_BYTES_PER_S = 256 * 1024
_ROW_BYTES = 128  # what a row takes besides its message
# The application id of a file in which all that was ever deleted has been overwritten: "OAIN".
_OVERWRITES = 0x4F41494E
_SCHEMA = f"""
BEGIN;
CREATE TABLE waiting (
    seq INTEGER PRIMARY KEY, id BLOB NOT NULL, sender TEXT NOT NULL, sender_name TEXT NOT NULL,
    data BLOB NOT NULL, time REAL NOT NULL, UNIQUE (sender, id)
);
CREATE TABLE handed_over (
    seq INTEGER PRIMARY KEY, id BLOB NOT NULL, sender TEXT NOT NULL, UNIQUE (sender, id)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_COLUMNS = {"waiting": "id, sender, sender_name, data, time", "handed_over": "id, sender"}
_KNOWN = """
SELECT 1 FROM waiting WHERE sender = :sender AND id = :id
UNION ALL SELECT 1 FROM handed_over WHERE sender = :sender AND id = :id
"""


@define(eq=False)
class _Put:
    message: InboxMessage
    result: Stored | None = None


class SqliteInbox:
    """While the file is damaged or the disk is full, `put` raises OSError, and `problem` says why.

    Make it, and close it, in a worker thread. `hold` raises OSError unless the folder is still this node's.
    """

    def __init__(self, path: Path, limits: InboxLimits, hold: Callable[[], None]) -> None:
        self._path = path
        self._limits = limits
        self._hold = hold
        self._database: sqlite3.Connection | None = None
        self._opened: list[FileIdentity | None] = []
        self._turn = trio.StrictFIFOLock()
        self._puts: list[_Put] = []
        self._count = 0
        self._bytes = 0
        # Read, but still in the file, because a full disk refuses even a deletion.
        self._unremoved: dict[tuple[str, bytes], int] = {}
        # The files may still hold a message that has been read, as they may after a crash.
        self._has_traces = True
        self._wipes = TokenBucket(WIPES_PER_S, WIPES_AT_ONCE)
        self._rewritten_at = float("-inf")
        # Each table's rows, on their way from a deleted file to a new one.
        self._rescued: dict[str, list[Any]] = {}
        self._failure: str | None = None
        self._was_deleted = False
        self._refusing = False
        # A node with no inbox can still route.
        with suppress(OSError):
            self._use(self._wipe)

    @property
    def problem(self) -> str | None:
        if self._failure:
            return self._failure
        if self._refusing:
            return (
                f"The inbox is full, with {len(self):,} messages, so senders are refused. "
                "Read them with 'overlay-agent recv', or raise inbox.max_messages and inbox.max_bytes."
            )
        if self._was_deleted:
            return f"Something deleted or replaced {self._path}, so its messages were stored again."
        return None

    async def put(self, message: InboxMessage) -> Stored:
        put = _Put(message)
        self._puts.append(put)
        try:
            async with self._turn:
                # All who queued during the last write share the next, and so one wait for the disk.
                if put.result is None:
                    batch = [waiting for waiting in self._puts if waiting.result is None]
                    await trio.to_thread.run_sync(self._use, lambda database: self._store(database, batch))
        finally:
            self._puts.remove(put)
        assert put.result is not None
        return put.result

    async def first(self) -> InboxMessage | None:
        query = f"SELECT {_COLUMNS['waiting']} FROM waiting ORDER BY seq LIMIT 1 OFFSET ?"
        row = await self._in_turn(lambda database: database.execute(query, [len(self._unremoved)]).fetchone())
        return InboxMessage(*row) if row else None

    async def remove(self, message: InboxMessage) -> None:
        """Takes the message that `first` gave. If the disk refuses, a restart may bring it back."""
        async with self._turn:
            self._unremoved[message.sender, message.id] = len(message.data)
            self._refusing = False
            # While the disk fails, `tend` tries for all of them at once.
            if not self._failure:
                with suppress(OSError):
                    await trio.to_thread.run_sync(self._use, self._hand_over)

    def set_limits(self, limits: InboxLimits) -> None:
        self._limits, self._refusing = limits, False

    async def tend(self) -> None:
        """Notices a deleted file, and a disk that works again, before a message depends on it."""
        with suppress(OSError):
            await self._in_turn(self._tend)

    def __len__(self) -> int:
        return max(0, self._count - len(self._unremoved))

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    async def _in_turn(self, work: Callable[[sqlite3.Connection], T]) -> T:
        async with self._turn:
            return await trio.to_thread.run_sync(self._use, work)

    def _use(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return work(self._current())
        except (sqlite3.Error, OSError) as error:
            damaged = type(error) is sqlite3.DatabaseError
            if damaged:
                self.close()
            fix = "move it aside" if damaged else "check its disk"
            failure = f"The inbox {self._path} cannot be used ({error}), so messages are refused; {fix}."
            if self._failure is None:
                _logger.warning(failure)
            self._failure = failure
            raise OSError(failure) from error

    @property
    def _files(self) -> tuple[Path, Path]:
        return self._path, self._path.with_name(f"{self._path.name}-wal")

    def _current(self) -> sqlite3.Connection:
        """SQLite goes on writing to a deleted file without a word, so each use looks at the names."""
        self._hold()
        if self._database and list(map(file_identity, self._files)) != self._opened:
            self._rescued = {
                table: self._database.execute(f"SELECT {columns} FROM {table} ORDER BY seq").fetchall()
                for table, columns in _COLUMNS.items()
            }
            # Left there, the old write-ahead file would be applied to whatever took the inbox's place.
            if file_identity(self._files[1]) == self._opened[1]:
                self._files[1].unlink()
            self.close()
            self._was_deleted = True
            _logger.warning(
                f"Something deleted or replaced {self._path}; its messages are being stored again."
            )
        if self._database is None:
            if not self._path.exists():
                touch_private(self._path)
            database = sqlite3.connect(self._path, check_same_thread=False)
            try:
                self._prepare(database)
                keep_private(self._files[1])  # on Windows it takes after its folder, and not its database
            except BaseException:
                database.close()
                raise
            self._database, self._opened = database, list(map(file_identity, self._files))
        return self._database

    def _prepare(self, database: sqlite3.Connection) -> None:
        # With no file of shared memory to make, the inbox opens on a full disk too.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        database.execute("PRAGMA fullfsync = ON")  # macOS flushes no drive without it
        database.execute("PRAGMA secure_delete = ON")
        database.execute("PRAGMA temp_store = MEMORY")  # or VACUUM would copy messages to a temporary file
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise sqlite3.DatabaseError("a newer version wrote it")
        database.execute("PRAGMA journal_mode = WAL")
        if version == 0:
            database.executescript(_SCHEMA)
        with database:
            for table, rows in self._rescued.items():
                for row in rows:
                    _insert(database, table, row)
        self._rescued = {}
        self._hand_over(database)
        _overwrite_leftovers(database)
        totals = "SELECT count(*), coalesce(sum(length(data)), 0) FROM waiting"
        self._count, self._bytes = database.execute(totals).fetchone()

    def _store(self, database: sqlite3.Connection, batch: list[_Put]) -> None:
        self._hand_over(database)
        # An acknowledged message must outlast a power cut too.
        database.execute("PRAGMA synchronous = FULL")
        count, size, results = self._count, self._bytes, []
        with database:
            for message in (put.message for put in batch):
                if database.execute(_KNOWN, {"sender": message.sender, "id": message.id}).fetchone():
                    results.append(Stored.DUPLICATE)
                elif not self._limits.admits(count + 1, size + len(message.data)):
                    results.append(Stored.FULL)
                else:
                    _insert(database, "waiting", astuple(message))
                    count, size = count + 1, size + len(message.data)
                    results.append(Stored.NEW)
        self._count, self._bytes = count, size
        self._current()  # the file may have gone during the write
        if Stored.NEW in results:
            self._failure, self._refusing = None, False
        self._refusing |= Stored.FULL in results and count > 0
        for put, result in zip(batch, results, strict=True):
            put.result = result

    def _hand_over(self, database: sqlite3.Connection) -> None:
        if not self._unremoved:
            return
        # No wait for the disk, or readers would fall behind: at worst a power cut brings the message back.
        database.execute("PRAGMA synchronous = NORMAL")
        count, size = self._count, self._bytes
        with database:
            for (sender, id), length in self._unremoved.items():
                if database.execute("DELETE FROM waiting WHERE sender = ? AND id = ?", (sender, id)).rowcount:
                    _insert(database, "handed_over", (id, sender))
                    count, size = count - 1, size - length
            database.execute(
                "DELETE FROM handed_over WHERE seq <= (SELECT max(seq) FROM handed_over) - ?",
                [self._limits.remembered_ids],
            )
        self._count, self._bytes, self._unremoved = count, size, {}
        self._has_traces = True
        if self._wipes.take(time.monotonic()):
            self._wipe(database)

    def _wipe(self, database: sqlite3.Connection) -> None:
        """A full disk may refuse either step while messages can still be read. `tend` then tries again."""
        pause_s = (self._bytes + _ROW_BYTES * self._count) / REWRITTEN_BYTES_PER_S
        rewritten = False
        if pause_s <= 1 or time.monotonic() - self._rewritten_at >= pause_s:
            self._rewritten_at = time.monotonic()
            with suppress(sqlite3.OperationalError):
                _rewrite_waiting(database)
                rewritten = True
        with suppress(sqlite3.OperationalError):
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._has_traces = not rewritten

    def _tend(self, database: sqlite3.Connection) -> None:
        if self._has_traces:
            self._wipe(database)
        if self._failure:
            self._hand_over(database)
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")  # the smallest write there is
            self._failure = None


def _rewrite_waiting(database: sqlite3.Connection) -> None:
    with database:
        rows = database.execute(f"SELECT {_COLUMNS['waiting']} FROM waiting ORDER BY seq").fetchall()
        database.execute("DELETE FROM waiting")
        for row in rows:
            _insert(database, "waiting", row)


def _overwrite_leftovers(database: sqlite3.Connection) -> None:
    """Earlier releases left it to SQLite's build whether deleted messages stayed in the file's free space."""
    if database.execute("PRAGMA application_id").fetchone() != (_OVERWRITES,):
        # On a full disk this waits for the next start.
        with suppress(sqlite3.OperationalError):
            database.execute("VACUUM")
            database.execute(f"PRAGMA application_id = {_OVERWRITES}")


def _insert(database: sqlite3.Connection, table: str, row: Sequence[object]) -> None:
    places = ", ".join("?" * len(row))
    database.execute(f"INSERT OR IGNORE INTO {table} ({_COLUMNS[table]}) VALUES ({places})", row)
