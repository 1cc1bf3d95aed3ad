"""A node's state folder. Its documents are held in memory, and only worker threads touch the disk."""

import logging
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path

import trio
from attrs import frozen

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.inbox_limits import InboxLimits
from overlay_agent.base.tasks import keep_running, open_background
from overlay_agent.overlay.membership import IDENTITY_FILE, OVERLAY_FILE
from overlay_agent.system.folder_lock import FolderLock
from overlay_agent.system.inbox import SqliteInbox
from overlay_agent.system.private_files import append_private, keep_private, write_private

INBOX_NAME = "inbox.db"
# How soon a failed write is tried again, and a deleted file is missed.
TEND_INTERVAL_S = 2.0
_logger = logging.getLogger(__name__)


@frozen
class _Version:
    """The first `count` parts of a document. More may be appended while a worker thread writes these."""

    parts: list[bytes]
    count: int

    def since(self, start: int) -> bytes:
        return b"".join(self.parts[start : self.count])


class StateFolder:
    """Make it, and close it, in a worker thread."""

    def __init__(self, path: Path, limits: InboxLimits) -> None:
        self.path = path
        # It is called with a sentence when writing begins to fail. The node that logs it is made later.
        self.on_failure: Callable[[str], object] = lambda _: None
        self._files = _Files(path)
        self._found, self._unreadable = self._files.read_all()
        # Those that the node has read or written. Other files in the folder are none of its business.
        self._documents: dict[str, list[bytes]] = {}
        # How much of each is on the disk. One that is missing here is written anew.
        self._written: dict[str, _Version] = {}
        self._deposits: dict[str, bytes] = {}
        self._failures: dict[str, str] = {}
        self._restored: dict[str, None] = {}
        self._writing = trio.StrictFIFOLock()
        self._changed = trio.Event()
        self.inbox = SqliteInbox(path / INBOX_NAME, limits, self._files.hold)

    def read(self, name: str) -> bytes | None:
        if name in self._unreadable:
            raise OverlayError(f"Cannot read {self.path / name}: {self._unreadable[name]}; check its owner.")
        if name in self._found and name not in self._documents:
            parts = self._documents[name] = [self._found.pop(name)]
            self._written[name] = _Version(parts, 1)
        return b"".join(self._documents[name]) if name in self._documents else None

    def write(self, name: str, data: bytes) -> None:
        self._documents[name] = [data]
        self._changed.set()

    def append(self, name: str, data: bytes) -> None:
        self._documents[name].append(data)
        self._changed.set()

    def deposit(self, name: str, data: bytes) -> None:
        self._deposits[name] = data
        self._changed.set()

    async def fetch(self, name: str) -> bytes | None:
        if name in self._deposits:
            return self._deposits[name]
        try:
            return await trio.to_thread.run_sync((self.path / name).read_bytes)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise OverlayError(
                f"Cannot read {self.path / name}: {error.strerror}; check its owner."
            ) from None

    async def flush(self, *names: str) -> None:
        await self._write_out()
        if failed := [name for name in names or self._failures if name in self._failures]:
            raise OverlayError(self._cannot_write(failed[0]))

    @property
    def problem(self) -> str | None:
        if self._failures:
            return f"{self._cannot_write(next(iter(self._failures)))} The node goes on, and keeps trying."
        if self._restored:
            return (
                f"Something deleted {', '.join(self._restored)} in {self.path}, and the node wrote what it "
                "knew there again. Stop a node before you remove its state."
            )
        return None

    def _cannot_write(self, name: str) -> str:
        return f"Cannot write {name} in the state folder {self.path}: {self._failures[name]}."

    async def _write_out(self) -> None:
        async with self._writing:
            before, was_failing = self.problem, bool(self._failures)
            # overlay.json says that the overlay is closed, which must not be so before the ledger is there.
            names = sorted(self._documents, key=lambda name: name == OVERLAY_FILE)
            wanted = {name: _Version(self._documents[name], len(self._documents[name])) for name in names}
            deposits = dict(self._deposits)
            missing, self._failures = await trio.to_thread.run_sync(
                self._files.write_all, deposits, wanted, self._written
            )
            self._restored |= dict.fromkeys(missing)
            self._written = {name: each for name, each in wanted.items() if name not in self._failures}
            for name in deposits.keys() - self._failures.keys():
                del self._deposits[name]
            if (problem := self.problem) and problem != before:
                _logger.warning(problem)
                if self._failures and not was_failing:
                    self.on_failure(problem)

    async def _keep_writing(self) -> None:
        while True:
            with trio.move_on_after(TEND_INTERVAL_S):
                await self._changed.wait()
            self._changed = trio.Event()
            await self._write_out()
            await self.inbox.tend()

    def _close(self) -> None:
        self.inbox.close()
        self._files.close()


class _Files:
    """The worker threads' side."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._identity: bytes | None = None
        self._relocking = threading.Lock()
        try:
            self._lock = FolderLock(path)
        except OSError as error:
            raise InputError(
                f"Cannot use {path} as a state folder: {error.strerror}; choose another with --state."
            ) from None

    def hold(self) -> None:
        """Makes and locks a deleted folder again. Raises OSError if it has become another node's."""
        with self._relocking:
            if self._lock.holds():
                return
            with suppress(FileNotFoundError):
                if (self._path / IDENTITY_FILE).read_bytes() != self._identity:
                    raise OSError("the folder now holds another node's key")
            try:
                lost, self._lock = self._lock, FolderLock(self._path)
            except OverlayError:
                raise OSError("another node has taken the folder") from None
            lost.close()

    def read_all(self) -> tuple[dict[str, bytes], dict[str, str | None]]:
        """The documents, and why some could not be read."""
        documents, unreadable = {}, {}
        for file in self._path.glob("*.json"):
            try:
                documents[file.name] = file.read_bytes()
            except OSError as error:
                unreadable[file.name] = error.strerror
        return documents, unreadable

    def write_all(
        self,
        deposits: Mapping[str, bytes],
        wanted: Mapping[str, "_Version"],
        written: Mapping[str, "_Version"],
    ) -> tuple[list[str], dict[str, str]]:
        """Returns the documents that had gone and are back, and why any could not be written."""
        missing, failures = [], {}
        self._identity = wanted[IDENTITY_FILE].since(0) if IDENTITY_FILE in wanted else None
        try:
            for name, data in deposits.items():
                self.hold()
                _deposit(self._path / name, data)
        except OSError as error:
            return [], dict.fromkeys([*deposits, *wanted], error.strerror or str(error))
        for name, version in wanted.items():
            file, before = self._path / name, written.get(name)
            try:
                self.hold()
                if before is None or before.parts is not version.parts:
                    write_private(file, version.since(0))
                elif not keep_private(file):
                    write_private(file, version.since(0))
                    missing.append(name)
                elif before.count < version.count:
                    append_private(file, version.since(before.count))
            except OSError as error:
                failures[name] = error.strerror or str(error)
        return missing, failures

    def close(self) -> None:
        self._lock.close()


def _deposit(file: Path, data: bytes) -> None:
    """Another secret under that name is moved aside, since it may be the only copy."""
    if file.exists() and file.read_bytes() != data:
        spare = (file.with_name(f"{file.name}.old-{number}") for number in count(1))
        file.rename(next(each for each in spare if not each.exists()))
    write_private(file, data)


@asynccontextmanager
async def open_state_folder(path: Path, limits: InboxLimits | None = None) -> AsyncIterator[StateFolder]:
    """Makes the folder if need be, holds it for one node, and writes what is left on the way out."""
    folder = await trio.to_thread.run_sync(StateFolder, path, limits or InboxLimits())
    try:
        async with open_background() as nursery:
            nursery.start_soon(keep_running, folder._keep_writing)
            yield folder
    finally:
        with trio.CancelScope(shield=True):
            await folder._write_out()
            await folder.inbox.tend()
            await trio.to_thread.run_sync(folder._close)
