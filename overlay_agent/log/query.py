"""What is asked of a log, and what comes back."""

import json
from typing import Any

from attrs import frozen


@frozen(order=True)
class LoggedNode:
    """A node or a peer that a log mentions. The id is in hex."""

    name: str
    id: str


@frozen(kw_only=True)
class Query:
    """None and an empty `kinds` or `outcomes` match everything. Both ends of the time are included."""

    kinds: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    nodes: tuple[LoggedNode, ...] | None = None
    peers: tuple[LoggedNode, ...] | None = None
    since: float | None = None
    until: float | None = None


@frozen
class Row:
    """In the order of the `decisions` view. `node` and `peer` are names."""

    seq: int
    time: float
    utc: str
    node: str
    node_id: str
    kind: str
    peer: str | None
    peer_id: str | None
    outcome: str
    reason: str
    evidence_json: str

    @property
    def evidence(self) -> dict[str, Any]:
        try:
            evidence = json.loads(self.evidence_json)
        except ValueError:
            evidence = None
        # SQLite has no checksums, so damage inside a value is first seen here.
        return evidence if isinstance(evidence, dict) else {"unreadable": self.evidence_json}


COLUMNS = (
    "seq",
    "time",
    "utc",
    "node",
    "node_id",
    "kind",
    "peer",
    "peer_id",
    "outcome",
    "reason",
    "evidence",
)

# What rows can be counted by, as SQL over the `decisions` view.
GROUPS = {
    "kind": "kind",
    "outcome": "outcome",
    "class": "json_extract(evidence, '$.class')",
    "method": "CASE kind WHEN 'plan' THEN outcome ELSE json_extract(evidence, '$.method') END",
    "peer": "peer",
    "node": "node",
}
