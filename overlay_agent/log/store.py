"""Appends decisions to one SQLite file and keeps it under its size cap. Every call may block."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from overlay_agent.base.decisions import Decision
from overlay_agent.log import schema

DEFAULT_MAX_BYTES = 64 * 1024 * 1024
SMALLEST_MAX_BYTES = 1024 * 1024

# Some of a row's text comes from peers, so a row has a size limit of its own.
MAX_TEXT_CHARS = 2_000
MAX_EVIDENCE_CHARS = 32_000

# Pruning reads the whole table, so it frees a good share at a time.
_PRUNE_AT = 0.9
_PRUNE_SHARE = 0.25
_WAL_KEPT_BYTES = 4 * 1024 * 1024

# `why` tells of this many rows of one kind about one peer, or about the node itself.
ROWS_FOR_WHY = 12

# First to go are the oldest rows that `why` would not read; then, if that is not enough, what it
# knows of the peers longest unheard of; last, what the node decided about itself. The newest row
# always stays, so that no `seq` is used twice.
_PRUNE = f"""
DELETE FROM entry WHERE seq IN (
    SELECT seq FROM (
        SELECT seq, peer,
            row_number() OVER (PARTITION BY node, peer, kind ORDER BY seq DESC) <= {ROWS_FOR_WHY}
            OR row_number() OVER (
                PARTITION BY node, peer, kind, outcome, family ORDER BY seq DESC
            ) = 1 AS needed
        FROM (
            SELECT *, CASE kind WHEN 'nat' THEN json_extract(evidence, '$.family') END AS family
            FROM entry
        )
    )
    WHERE seq < (SELECT max(seq) FROM entry)
    ORDER BY needed, needed AND peer IS NULL, seq
    LIMIT ?
)
"""

_FORGET_MEMBERS = """
DELETE FROM member WHERE NOT EXISTS (SELECT 1 FROM entry WHERE peer = key)
    AND NOT EXISTS (SELECT 1 FROM entry WHERE node = key)
"""
_FORGET_SPANS = f"""
DELETE FROM span WHERE NOT EXISTS (
    SELECT 1 FROM entry
    WHERE seq >= block * {schema.BLOCK_ROWS} AND seq < (block + 1) * {schema.BLOCK_ROWS}
)
"""
_WIDEN_SPANS = f"""
INSERT INTO span SELECT seq / {schema.BLOCK_ROWS}, min(time), max(time) FROM entry WHERE seq > ? GROUP BY 1
ON CONFLICT (block) DO UPDATE
    SET earliest = min(earliest, excluded.earliest), latest = max(latest, excluded.latest)
"""


class Store:
    """Raises sqlite3.Error. An append that fails has written nothing, and may be repeated."""

    def __init__(self, path: Path, max_bytes: int | None, *, simulated: bool = False) -> None:
        self._max_bytes = max_bytes
        self.db = sqlite3.connect(path, check_same_thread=False)
        try:
            empty = schema.content_of(self.db) is schema.Content.EMPTY
            if empty:
                self.db.execute("PRAGMA auto_vacuum = INCREMENTAL")
            # NORMAL loses nothing when the process is killed, and stays whole when the power fails.
            # A simulation can be run again, and its log is handed round as a single file.
            self.db.execute(f"PRAGMA synchronous = {'OFF' if simulated else 'NORMAL'}")
            self.db.execute("PRAGMA checkpoint_fullfsync = ON")  # macOS flushes no drive without it
            self.db.execute(f"PRAGMA journal_mode = {'MEMORY' if simulated else 'WAL'}")
            self.db.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
            if empty:
                schema.create(self.db, simulated=simulated)
        except BaseException:
            self.db.close()
            raise

    def append(self, decisions: Sequence[Decision]) -> None:
        self._make_room()
        with self.db:
            keys = self._member_keys(decisions)
            (last,) = self.db.execute("SELECT coalesce(max(seq), 0) FROM entry").fetchone()
            self.db.executemany(
                "INSERT INTO entry VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                (
                    (
                        each.time,
                        keys[each.node],
                        str(each.kind),
                        keys[each.peer] if each.peer else None,
                        _text(each.outcome),
                        _text(each.reason),
                        _json(each.evidence),
                    )
                    for each in decisions
                ),
            )
            self.db.execute(_WIDEN_SPANS, (last,))

    def close(self) -> None:
        self.db.close()

    def _member_keys(self, decisions: Sequence[Decision]) -> dict[str, int]:
        """A member goes by its latest name, or by the start of its id until it has one."""
        names: dict[str, str] = {}
        for each in decisions:
            names[each.node] = each.node_name
            if each.peer:
                names[each.peer] = each.peer_name or names.get(each.peer, "")
        keys = {}
        for member, raw_name in names.items():
            name = _text(raw_name)
            known = self.db.execute("SELECT key, name FROM member WHERE id = ?", (member,)).fetchone()
            if known is None:
                added = self.db.execute(
                    "INSERT INTO member VALUES (NULL, ?, ?)", (member, name or member[:8])
                )
                known = (added.lastrowid, name)
            elif name and name != known[1]:
                self.db.execute("UPDATE member SET name = ? WHERE key = ?", (name, known[0]))
            keys[member] = known[0]
        return keys

    def _make_room(self) -> None:
        if self._max_bytes is None:
            return
        while self._bytes_used() > self._max_bytes * _PRUNE_AT:
            with self.db:
                (rows,) = self.db.execute("SELECT count(*) FROM entry").fetchone()
                pruned = self.db.execute(_PRUNE, (int(rows * _PRUNE_SHARE) + 1,)).rowcount
                self.db.execute(_FORGET_MEMBERS)
                self.db.execute(_FORGET_SPANS)
            self.db.executescript("PRAGMA incremental_vacuum")
            if not pruned:
                return

    def _bytes_used(self) -> int:
        (used,) = self.db.execute(
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        return int(used)


def _text(value: str) -> str:
    """Cut to size, and without the lone surrogates that SQLite refuses."""
    return str(value)[:MAX_TEXT_CHARS].encode(errors="replace").decode()


def _plain(value: object) -> object:
    return value.hex() if isinstance(value, bytes) else str(value)


_STRICT = json.JSONEncoder(separators=(",", ":"), allow_nan=False, skipkeys=True, default=_plain)


def _json(evidence: Mapping[str, Any]) -> str:
    try:
        text = _STRICT.encode(dict(evidence))
    except ValueError:
        # JSON has no NaN or infinity, and SQLite's functions would refuse the whole row.
        lenient = json.dumps(dict(evidence), skipkeys=True, default=_plain)
        text = _STRICT.encode(json.loads(lenient, parse_constant=lambda _: None))
    return text if len(text) <= MAX_EVIDENCE_CHARS else _STRICT.encode({"omitted_chars": len(text)})
