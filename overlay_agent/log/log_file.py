"""Reads one log file, whether or not a node is writing it. It never changes the file."""

import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.base.files import FileIdentity, file_identity
from overlay_agent.log import files, schema
from overlay_agent.log.query import GROUPS, LoggedNode, Query, Row
from peers.record import name_key

# Long results are read a page at a time: a reader that paused inside a transaction, as under a
# pager, would keep the writing node from ever emptying its WAL.
_PAGE_ROWS = 2_000
_LAST_SEQ = 2**63 - 1


class LogFile:
    def __init__(self, path: Path, in_memory: sqlite3.Connection | None = None) -> None:
        self.path = path
        if in_memory is not None:
            self.identity: FileIdentity | None = None
            self.db = in_memory
            return
        self.identity = file_identity(path)
        if not path.is_file():
            raise InputError(
                f"There is no decision log at {path}. Give a node's folder with --state, "
                "or a simulation's decisions.db with --file."
            )
        try:
            self.db, content = files.open_read_only(path)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
                raise InputError(f"{path} is not a decision log, or its start is damaged.") from error
            raise self.cannot_read(error) from error
        if content is not schema.Content.LOG:
            self.db.close()
            if content is schema.Content.NEWER_LOG:
                raise InputError(f"A newer overlay-agent wrote {path}; upgrade to read it.")
            if content is schema.Content.OTHER:
                raise InputError(f"{path} is a SQLite file, but not a decision log.")
            # A node that is just starting has made the file but not yet its tables.
            self.identity = None
            self.db = sqlite3.connect(":memory:")
            schema.create(self.db, simulated=False)
        self.db.text_factory = lambda data: data.decode(errors="replace")

    def close(self) -> None:
        self.db.close()

    @property
    def simulated(self) -> bool:
        return bool(self._ask("SELECT simulated FROM about")[0][0])

    def snapshot(self, path: Path | None = None) -> sqlite3.Connection:
        """A copy of the log as it is now; without a path, one that goes when it is closed."""
        copy = sqlite3.connect(path or "")
        try:
            self.db.backup(copy)
        except sqlite3.Error as error:
            copy.close()
            raise self.cannot_read(error) from None
        copy.text_factory = self.db.text_factory
        return copy

    def last_seq(self) -> int:
        return int(self._ask("SELECT coalesce(max(seq), 0) FROM entry")[0][0])

    def period(self) -> tuple[float, float] | None:
        earliest, latest = self._ask("SELECT min(earliest), max(latest) FROM span")[0]
        return None if earliest is None else (earliest, latest)

    def members_named(self, name: str) -> list[LoggedNode]:
        if name.isascii() and (found := self._members("name = ? COLLATE NOCASE", name)):
            return found
        # The index knows neither the case of other letters nor their composition.
        wanted = name_key(name)
        return [each for each in self._members("true") if name_key(each.name) == wanted]

    def members_with_prefix(self, prefix: str) -> list[LoggedNode]:
        return self._members("id >= ? AND id < ?", prefix, prefix + "g")

    def members(self, limit: int) -> list[LoggedNode]:
        return self._members("true LIMIT ?", limit)

    def nodes(self, limit: int) -> list[LoggedNode]:
        """The members that wrote to this log, as opposed to those that it only mentions."""
        return self._members(
            """key IN (
                WITH RECURSIVE writer(node) AS (
                    SELECT min(node) FROM entry UNION ALL
                    SELECT (SELECT min(node) FROM entry WHERE node > writer.node) FROM writer
                    WHERE node IS NOT NULL LIMIT ?
                ) SELECT node FROM writer
            )""",
            limit,
        )

    def newest(self, query: Query, limit: int, *, upto: int = _LAST_SEQ) -> list[Row]:
        """The last `limit` matches, oldest first."""
        select, values = self._select(query, 0, upto)
        found = self._ask(f"{select} ORDER BY seq DESC LIMIT ?", *values, min(limit, _LAST_SEQ))
        return [Row(*each) for each in reversed(found)]

    def rows(self, query: Query, *, after: int = 0, upto: int = _LAST_SEQ) -> Iterator[Row]:
        while True:
            select, values = self._select(query, after, upto)
            page = self._ask(f"{select} ORDER BY seq LIMIT {_PAGE_ROWS}", *values)
            yield from (Row(*each) for each in page)
            if len(page) < _PAGE_ROWS:
                return
            after = page[-1][0]

    def counts(self, query: Query, groups: Sequence[str]) -> list[Any]:
        select, values = self._select(query, 0, _LAST_SEQ)
        columns = ", ".join(GROUPS[group] for group in groups)
        return self._ask(f"SELECT {columns}, count(*) FROM ({select}) GROUP BY {columns}", *values)

    def cannot_read(self, error: Exception) -> OverlayError:
        if isinstance(error, sqlite3.Error) and not schema.is_damage(error):
            return OverlayError(f"Cannot read the decision log {self.path}: {error}.")
        return OverlayError(
            f"The decision log {self.path} is damaged. A node sets such a file aside when it starts; "
            "the sqlite3 program's .recover command may save rows from it."
        )

    def _select(self, query: Query, after: int, upto: int) -> tuple[str, list[Any]]:
        wanted: dict[str, Sequence[object]] = {}
        for column, members in (("node", query.nodes), ("peer", query.peers)):
            if members is not None:
                wanted[column] = [key for member in members for key in self._keys(member)]
        for column, words in (("kind", query.kinds), ("outcome", query.outcomes)):
            if words:
                wanted[column] = words
        # A NULL keeps an empty list from making SQLite refuse the index; it matches nothing.
        terms = [
            f"entry.{column} IN ({', '.join('?' * len(each)) or 'NULL'})" for column, each in wanted.items()
        ]
        values: list[Any] = [value for each in wanted.values() for value in each]

        if query.since is not None or query.until is not None:
            since = float("-inf") if query.since is None else query.since
            until = float("inf") if query.until is None else query.until
            first, last = self._ask(
                "SELECT coalesce(min(block), 0), coalesce(max(block), -1) FROM span "
                "WHERE latest >= ? AND earliest <= ?",
                since,
                until,
            )[0]
            after = max(after, first * schema.BLOCK_ROWS - 1)
            upto = min(upto, (last + 1) * schema.BLOCK_ROWS - 1)
            terms.append("time BETWEEN ? AND ?")
            values += [since, until]

        # With no statistics SQLite would take `kind` as readily as `peer`, so the index is named.
        index = next((each for each in schema.INDEXES if wanted.keys() >= set(each)), None)
        source = f"entry INDEXED BY {schema.index_name(index)}" if index else "entry"
        where = " AND ".join([*terms, "seq > ? AND seq <= ?"])
        return f"{schema.select_decisions(source)} WHERE {where}", [*values, after, upto]

    def _keys(self, member: LoggedNode) -> list[int]:
        return [key for (key,) in self._ask("SELECT key FROM member WHERE id = ?", member.id)]

    def _members(self, where: str, *values: object) -> list[LoggedNode]:
        return [
            LoggedNode(*each) for each in self._ask(f"SELECT name, id FROM member WHERE {where}", *values)
        ]

    def _ask(self, statement: str, *values: object) -> list[Any]:
        try:
            return self.db.execute(statement, values).fetchall()
        except UnicodeEncodeError:  # typed bytes that are no text, and so in no row
            return []
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self.cannot_read(error) from error
