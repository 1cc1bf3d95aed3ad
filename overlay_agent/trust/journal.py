"""Tables in one file of JSON lines. A change adds a line, so it costs the same however much is stored."""

import json
from collections.abc import Iterator, MutableMapping
from typing import Any, TypeVar

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Coalescer
from overlay_agent.base.storage import Storage
from overlay_agent.overlay.documents import UNREADABLE, damaged, from_plain, of_another_version, to_plain

VERSION = 2
# The file is written anew once it has this many more dead lines than live ones.
SLACK_LINES = 64
T = TypeVar("T")


class Journal:
    """The first line has the version. Each later one has a table, a key and a value, or null for none."""

    def __init__(self, clock: Clock, storage: Storage, name: str) -> None:
        self._storage = storage
        self._name = name
        self._stored: dict[str, dict[bytes, Any]] = {}
        self._tables: dict[str, dict[bytes, Any]] = {}
        self._unwritten: list[bytes] = []
        # How many lines the file has, or None if it must be written anew.
        self._lines: int | None = None
        # All that one event changes reaches the disk together.
        self._commit_soon = Coalescer(clock, 0.0, self.commit)
        # That of the file as it was found. An older one is for the caller to read.
        self.version: int | None = None

    def load(self) -> None:
        if (data := self._storage.read(self._name)) is None:
            return
        try:
            self.version = json.JSONDecoder().raw_decode(data.decode("utf-8-sig").lstrip())[0]["version"]
            if self.version == VERSION:
                # A crash may have cut the last line short. Nobody had been told that it was stored.
                _, *lines, torn = data.split(b"\n")
                for table, key, value in (json.loads(line) for line in lines if line.strip()):
                    values = self._stored.setdefault(table, {})
                    if value is None:
                        values.pop(bytes.fromhex(key), None)
                    else:
                        values[bytes.fromhex(key)] = value
                self._lines = None if torn else len(lines)
        except UNREADABLE as error:
            raise damaged(self._name) from error
        if self.version not in range(1, VERSION + 1):
            raise of_another_version(self._name, self.version)

    def table(self, name: str, kind: type[T]) -> "Table[T]":
        try:
            values = {key: from_plain(value, kind) for key, value in self._stored.pop(name, {}).items()}
        except UNREADABLE as error:
            raise damaged(self._name) from error
        self._tables[name] = values
        return Table(self, name, values)

    def note(self, table: str, key: bytes, value: object) -> None:
        self._unwritten.append(_line(table, key, value))
        self._commit_soon()

    def commit(self) -> None:
        if not self._unwritten:
            return
        tables = self._stored | self._tables
        live = sum(map(len, tables.values()))
        if self._lines is None or self._lines + len(self._unwritten) > 2 * live + SLACK_LINES:
            lines = [_line(name, *entry) for name, table in tables.items() for entry in table.items()]
            self._storage.write(self._name, b"".join([b'{"version": %d}\n' % VERSION, *lines]))
            self._lines = live
        else:
            self._storage.append(self._name, b"".join(self._unwritten))
            self._lines += len(self._unwritten)
        self._unwritten = []


def _line(table: str, key: bytes, value: object) -> bytes:
    return json.dumps([table, key.hex(), to_plain(value)]).encode() + b"\n"


class Table(MutableMapping[bytes, T]):
    """Its values are frozen: a change is an assignment."""

    def __init__(self, journal: Journal, name: str, values: dict[bytes, T]) -> None:
        self._journal = journal
        self._name = name
        self._values = values

    def __getitem__(self, key: bytes) -> T:
        return self._values[key]

    def __setitem__(self, key: bytes, value: T) -> None:
        if self._values.get(key) != value:
            self._values[key] = value
            self._journal.note(self._name, key, value)

    def __delitem__(self, key: bytes) -> None:
        del self._values[key]
        self._journal.note(self._name, key, None)

    def __iter__(self) -> Iterator[bytes]:
        return iter(list(self._values))

    def __len__(self) -> int:
        return len(self._values)
