"""One node's latest rows, which is all that an explanation reads however large the log is."""

from collections.abc import Mapping
from functools import cached_property

from attrs import frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import ROWS_FOR_WHY
from overlay_agent.log.timeline import STARTED, STOPPED
from planner.address import Family
from planner.causes import Diagnosis

# Rows about both families, or about several homes, are mixed, so more of those are read.
_MIXED_ROWS = 4 * ROWS_FOR_WHY


@frozen(kw_only=True)
class Explanation:
    # The role, or the path.
    outcome: str
    summary: str
    # Title -> sentences. A section with none is not shown.
    sections: Mapping[str, list[str]]
    advice: list[str]
    diagnosis: Diagnosis | None = None


class History:
    def __init__(self, reader: LogReader, node: LoggedNode) -> None:
        self.reader = reader
        self.node = node
        self.name = node.name
        self.timeframe = reader.timeframe()

    def rows(self, kind: Kind, peer: LoggedNode | None = None, limit: int = ROWS_FOR_WHY) -> list[Row]:
        return self.reader.newest(
            Query(kinds=(kind,), nodes=(self.node,), peers=(peer,) if peer else None), limit
        )

    def last(self, kind: Kind, peer: LoggedNode | None = None) -> Row | None:
        return next(iter(self.rows(kind, peer, 1)), None)

    def at(self, row: Row) -> str:
        return self.timeframe.show(row.time)

    @cached_property
    def starts_and_stops(self) -> list[Row]:
        return [row for row in self.rows(Kind.NODE, limit=_MIXED_ROWS) if row.outcome in (STARTED, STOPPED)]

    @property
    def started(self) -> Row | None:
        return next((row for row in reversed(self.starts_and_stops) if row.outcome == STARTED), None)

    def ended_after(self, row: Row) -> str | None:
        """A sentence, if the run that wrote the row is over. A node that is killed writes nothing."""
        end = next((each for each in self.starts_and_stops if each.seq > row.seq), None)
        if end is None:
            return None
        return f"{self.name} {'stopped' if end.outcome == STOPPED else 'was restarted'} at {self.at(end)}."

    def of_this_run(self, kind: Kind) -> list[Row]:
        """What an earlier run found may be of another network."""
        since = self.started.seq if self.started else 0
        return [row for row in self.rows(kind, limit=_MIXED_ROWS) if row.seq > since]

    @cached_property
    def nats(self) -> dict[Family, Row]:
        latest = {family_of(row): row for row in self.of_this_run(Kind.NAT)}
        return dict(sorted(latest.items()))

    @cached_property
    def homes(self) -> list[Row]:
        latest = {row.peer_id: row for row in self.of_this_run(Kind.HOME)}
        return [row for row in latest.values() if row.outcome == "attached"]

    @cached_property
    def port_mapping(self) -> Row | None:
        rows = [row for row in self.of_this_run(Kind.PORT_MAPPING) if row.outcome != "removed"]
        return rows[-1] if rows else None


def family_of(row: Row) -> Family:
    return Family.IPV6 if row.evidence.get("family") == Family.IPV6 else Family.IPV4
