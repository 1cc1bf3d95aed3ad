"""The stored format. The views are public and documented; the tables under them are not."""

import sqlite3
from enum import Enum, auto

FILE_NAME = "decisions.db"
VERSION = 1
APPLICATION_ID = 0x4F41444C  # "OADL"

# Rows are ordered by `seq`, because a wall clock may jump. To find a time quickly all the same,
# `span` holds the earliest and latest time in each block of this many rows.
BLOCK_ROWS = 1024

# Most selective first. Each ends in `seq` implicitly, so the newest matches need no sort.
INDEXES = (
    ("peer", "node", "kind"),
    ("peer", "kind"),
    ("peer",),
    ("node", "kind"),
    ("outcome",),
    ("node",),
    ("kind",),
)

_TABLES = """
CREATE TABLE member (key INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, name TEXT NOT NULL);
CREATE INDEX member_by_name ON member (name COLLATE NOCASE);
CREATE TABLE entry (
    seq INTEGER PRIMARY KEY, time REAL NOT NULL, node INTEGER NOT NULL, kind TEXT NOT NULL,
    peer INTEGER, outcome TEXT NOT NULL, reason TEXT NOT NULL, evidence TEXT NOT NULL
);
CREATE TABLE span (block INTEGER PRIMARY KEY, earliest REAL NOT NULL, latest REAL NOT NULL);
CREATE TABLE about (simulated INTEGER NOT NULL);
"""


def select_decisions(source: str = "entry") -> str:
    return f"""
        SELECT seq, time, strftime('%Y-%m-%dT%H:%M:%fZ', time, 'unixepoch') AS utc,
            n.name AS node, n.id AS node_id, kind, p.name AS peer, p.id AS peer_id, outcome, reason, evidence
        FROM {source} LEFT JOIN member AS n ON n.key = node LEFT JOIN member AS p ON p.key = peer
    """


def _view(kind: str, columns: str, *evidence: str) -> str:
    fields = "".join(f"json_extract(evidence, '$.{name}') AS {name}, " for name in evidence)
    return (
        f"SELECT seq, time, utc, node, node_id, {columns}, {fields}reason "
        f"FROM decisions WHERE kind = '{kind}'"
    )


# One view for each kind that people count, with its evidence spread into columns.
KIND_VIEWS = {
    "nats": _view(
        "nat", "outcome AS type", "family", "mapped", "mapping", "filtering", "allocation", "delta"
    ),
    "roles": _view("role", "outcome AS role", "attempts", "successes", "rate", "low", "high", "threshold"),
    "plans": _view("plan", "peer, peer_id, outcome AS method", "class", "chance", "leader"),
    "traversals": _view(
        "traversal", "peer, peer_id, outcome", "class", "method", "chance", "seconds", "leader"
    ),
    "paths": _view("path", "peer, peer_id, outcome AS path", "address"),
}


class Content(Enum):
    EMPTY = auto()
    LOG = auto()
    NEWER_LOG = auto()
    OTHER = auto()


def index_name(columns: tuple[str, ...]) -> str:
    return "entry_by_" + "_".join(columns)


def content_of(db: sqlite3.Connection) -> Content:
    application, version, tables = db.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application == APPLICATION_ID:
        return Content.NEWER_LOG if version > VERSION else Content.LOG
    return Content.OTHER if tables else Content.EMPTY


def create(db: sqlite3.Connection, *, simulated: bool) -> None:
    """In one transaction, so that a process killed half-way leaves an empty file."""
    views = {"decisions": select_decisions(), **KIND_VIEWS}
    db.executescript(
        "BEGIN;"
        + _TABLES
        + f"INSERT INTO about VALUES ({simulated:d});"
        + "".join(f"CREATE INDEX {index_name(each)} ON entry ({', '.join(each)});" for each in INDEXES)
        + "".join(f"CREATE VIEW {name} AS {select};" for name, select in views.items())
        + f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;"
    )


def is_damage(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
