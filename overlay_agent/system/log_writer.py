"""The log of a real node: written in batches by a worker thread, whatever happens to the disk.

Logging a decision only puts it in a bounded queue. One task hands batches to a thread, and puts a batch back
if it could not be written. The thread opens the file anew after it was deleted or replaced, and sets a
damaged one aside. Whatever was lost is then told in the log itself, so that a gap is never silent.
"""

import sqlite3
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import trio
from attrs import evolve

from overlay_agent.base.decisions import Decision
from overlay_agent.base.decisions.operation import OperationEntry, OperationOutcome
from overlay_agent.base.files import file_identity
from overlay_agent.base.tasks import keep_running, open_background
from overlay_agent.log import files, schema
from overlay_agent.log.store import DEFAULT_MAX_BYTES, Store
from overlay_agent.system.private_files import keep_private, touch_private

# Shorter than a command takes to start, so `why` sees what `ping` has just caused.
BATCH_DELAY_S = 0.05
RETRY_S = 5.0
# Small against the smallest size cap, which is checked between batches.
BATCH_ROWS = 100
# Rows held in memory while the disk is slow or full. Past this the oldest are dropped and counted.
MAX_WAITING = 10_000


class BackgroundLog:
    """A DecisionSink that never blocks and never raises.

    `problem` is a sentence while something is wrong, or once a damaged file has been set aside.
    `dropped` counts the decisions that will never be in the file.
    """

    def __init__(self, path: Path, max_bytes: int, warn: Callable[[str], object]) -> None:
        self.problem: str | None = None
        self.dropped = 0
        self._file = _LogFile(path, max_bytes)
        self._max_bytes = max_bytes
        self._warn = warn
        self._waiting: deque[Decision] = deque()
        self._unreported_drops = 0
        self._arrived = trio.Event()
        self._writing = trio.Lock()
        self._damage: str | None = None

    def __call__(self, decision: Decision) -> None:
        self._waiting.append(decision)
        self._drop_excess()
        self._arrived.set()

    def set_max_bytes(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes

    async def flush(self) -> bool:
        """Writes what is waiting, and returns whether that worked."""
        async with self._writing:
            for _ in range(len(self._waiting) // BATCH_ROWS + 1):
                if not await self._write_batch():
                    return False
        return True

    async def _write_batch(self) -> bool:
        batch = [self._waiting.popleft() for _ in range(min(BATCH_ROWS, len(self._waiting)))]
        drops = self._unreported_drops if batch else 0
        rows = batch
        if drops:
            reason = f"{drops:,} decisions before this one were lost while the log could not be written"
            rows = [_about_the_log(batch[0], OperationEntry(OperationOutcome.LOG_GAP, drops), reason), *batch]
        failure = None
        try:
            # Shielded, or a cancellation would lose the batch between the queue and the thread.
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._file.append, rows, self._max_bytes)
            self._unreported_drops -= drops
        except (OSError, sqlite3.Error) as error:
            self._waiting.extendleft(reversed(batch))
            self._drop_excess()
            cause = getattr(error, "strerror", None) or error
            failure = (
                f"The decision log {self._file.path} cannot be written: {cause}. "
                "The node goes on, holds its latest decisions in memory and keeps trying."
            )
        self._report(failure)
        return failure is None

    def _report(self, failure: str | None) -> None:
        """Says each change once, so that a full disk does not also flood the terminal."""
        if self._file.damage != self._damage and self._file.damage:
            self._damage = self._file.damage
            self._warn(self._damage)
        elif failure is None and self.problem != self._damage:
            self._warn(f"The decision log {self._file.path} is being written again.")
        if failure and failure != self.problem:
            self._warn(failure)
        self.problem = failure or self._damage

    def _drop_excess(self) -> None:
        while len(self._waiting) > MAX_WAITING:
            self._waiting.popleft()
            self.dropped += 1
            self._unreported_drops += 1

    async def _keep_writing(self) -> None:
        while True:
            if not await self.flush():
                await trio.sleep(RETRY_S)
                continue
            if not self._waiting:
                self._arrived = trio.Event()
                await self._arrived.wait()
            await trio.sleep(BATCH_DELAY_S)

    async def _close(self) -> None:
        with trio.CancelScope(shield=True):
            if not await self.flush() and self._waiting:
                self._warn(f"{len(self._waiting):,} decisions could not be written before the node stopped.")
            await trio.to_thread.run_sync(self._file.close)


@asynccontextmanager
async def open_decision_log(
    path: Path, *, max_bytes: int = DEFAULT_MAX_BYTES, warn: Callable[[str], object] = lambda _: None
) -> AsyncIterator[BackgroundLog]:
    """Enters at once whatever state the file is in, and writes what is left on the way out."""
    log = BackgroundLog(path, max_bytes, warn)
    try:
        async with open_background() as nursery:
            nursery.start_soon(keep_running, log._keep_writing)
            yield log
    finally:
        await log._close()


def _about_the_log(like: Decision, entry: OperationEntry, reason: str) -> Decision:
    own = evolve(like, peer=None, peer_name=None, reason=reason)
    return evolve(own, kind=entry.kind, outcome=str(entry.outcome), evidence=entry.evidence())


class _LogFile:
    """The worker thread's side: opens the store when it is needed, and again after any trouble."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self.damage: str | None = None
        self._damage_logged: str | None = None
        self._max_bytes = max_bytes
        self._store: Store | None = None
        self._identity: tuple[int, int] | None = None

    def append(self, rows: list[Decision], max_bytes: int) -> None:
        if file_identity(self.path) != self._identity or max_bytes != self._max_bytes:
            self.close()
        self._max_bytes = max_bytes
        try:
            self._append(rows)
        except sqlite3.Error as error:
            if not schema.is_damage(error):
                raise
            self._set_aside()
            self._append(rows)

    def close(self) -> None:
        if self._store:
            self._store.close()
            self._store = None

    def _append(self, rows: list[Decision]) -> None:
        store = self._store or self._open()
        if rows:
            if self.damage and self.damage != self._damage_logged:
                rows = [
                    _about_the_log(rows[0], OperationEntry(OperationOutcome.LOG_DAMAGED), self.damage),
                    *rows,
                ]
            store.append(rows)
            self._damage_logged = self.damage

    def _open(self) -> Store:
        content = files.examine(self.path)
        if content is schema.Content.NEWER_LOG:
            raise OSError("a newer overlay-agent wrote it; upgrade, or move the file away")
        if content is schema.Content.OTHER:
            self._set_aside()
        if not self.path.exists():
            touch_private(self.path)  # it names peers and their addresses
        self._store = Store(self.path, self._max_bytes)
        # On Windows they take after their folder, and not their database.
        for companion in files.with_companions(self.path)[:-1]:
            keep_private(companion)
        self._identity = file_identity(self.path)
        return self._store

    def _set_aside(self) -> None:
        # Renamed before it is closed: SQLite writes its WAL into a file on closing, unless it has moved.
        try:
            kept = files.set_aside(self.path)
        finally:
            self.close()
        self.damage = f"The decision log was damaged. It is kept as {kept}, and a new one was started."
