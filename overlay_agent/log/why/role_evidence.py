"""A node's role evidence at any moment, rebuilt from its log."""

from attrs import frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.role import EvidenceOutcome
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import ROWS_FOR_WHY
from overlay_agent.log.why.history import History
from planner.role import RoleEvidence, logged

# Enough to reach back to a whole value, past some rows about a policy's faults.
_EVIDENCE_ROWS = 4 * ROWS_FOR_WHY


class HistoryUntil(History):
    """As if the log ended at that time."""

    def __init__(self, reader: LogReader, node: LoggedNode, until: float) -> None:
        super().__init__(reader, node)
        self.until = until

    def rows(self, kind: Kind, peer: LoggedNode | None = None, limit: int = ROWS_FOR_WHY) -> list[Row]:
        query = Query(kinds=(kind,), nodes=(self.node,), peers=(peer,) if peer else None, until=self.until)
        return self.reader.newest(query, limit)


@frozen
class Rebuilt:
    evidence: RoleEvidence
    # The moment that it holds for.
    time: float


def moment_of(history: History) -> float:
    return history.until if isinstance(history, HistoryUntil) else history.timeframe.now


def rebuild(history: History) -> Rebuilt | None:
    """None if the log has been pruned that far, or is older than such rows. A stop freezes the evidence."""
    evidence, last = None, None
    for row in history.rows(Kind.ROLE_EVIDENCE, limit=_EVIDENCE_ROWS):
        if row.outcome == EvidenceOutcome.WHOLE:
            evidence, last = logged.read_whole(row.evidence.get("value")), row
        elif row.outcome == EvidenceOutcome.CHANGES and evidence:
            evidence, last = logged.apply(evidence, row.evidence.get("value")), row
    if evidence is None or last is None:
        return None
    # A node that was killed writes nothing, so only a time that was asked for ages the evidence.
    asked = history.until if isinstance(history, HistoryUntil) else last.time
    end = next((row.time for row in history.starts_and_stops if row.seq > last.seq), asked)
    time = max(last.time, min(asked, end))
    return Rebuilt(evidence.at(evidence.uptime_s + int(time - last.time)), time)


def latest_of_run(history: History, kind: Kind, outcome: str) -> Row | None:
    query = Query(kinds=(kind,), outcomes=(outcome,), nodes=(history.node,), until=moment_of(history))
    began = history.started.seq if history.started else 0
    return next((row for row in history.reader.newest(query, 1) if row.seq > began), None)
