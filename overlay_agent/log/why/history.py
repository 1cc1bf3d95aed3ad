"""One node's latest rows, which is all that an explanation reads however large the log is."""

from collections.abc import Mapping
from functools import cached_property

from attrs import frozen

from overlay_agent.base.decisions import Entry, Kind
from overlay_agent.base.decisions.home import HomeAttached
from overlay_agent.base.decisions.nat import NatVerdict, PortMappingOutcome
from overlay_agent.base.decisions.node import Started, Stopped
from overlay_agent.log.entries import E, Logged, only, read_entries
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.store import ROWS_FOR_WHY
from planner.address import Family
from planner.causes import Diagnosis

# Rows about both families, or about several homes, are mixed, so more of those are read.
MIXED_ROWS = 4 * ROWS_FOR_WHY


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
    """With `until`, it is as if the log ended at that time."""

    def __init__(self, reader: LogReader, node: LoggedNode, until: float | None = None) -> None:
        self.reader = reader
        self.node = node
        self.name = node.name
        self.until = until
        self.timeframe = reader.timeframe()
        self.now = self.timeframe.now if until is None else until

    def rows(
        self, *kinds: Kind, peer: LoggedNode | None = None, limit: int = ROWS_FOR_WHY
    ) -> list[Logged[Entry]]:
        """The latest of each kind, oldest first."""
        peers = (peer,) if peer else None
        queries = [Query(kinds=(kind,), nodes=(self.node,), peers=peers, until=self.until) for kind in kinds]
        rows = [row for query in queries for row in self.reader.newest(query, limit)]
        return read_entries(sorted(rows, key=lambda row: row.seq) if kinds[1:] else rows)

    def last(self, kind: Kind, peer: LoggedNode | None = None) -> Logged[Entry] | None:
        return next(iter(self.rows(kind, peer=peer, limit=1)), None)

    def at(self, row: Row) -> str:
        return self.timeframe.show(row.time)

    @cached_property
    def starts_and_stops(self) -> list[Logged[Entry]]:
        rows = self.rows(Kind.NODE, limit=MIXED_ROWS)
        return [row for row in rows if isinstance(row.entry, Started | Stopped)]

    @property
    def run_began(self) -> int:
        """The `seq` of the last start. What an earlier run found may be of another network."""
        return next((row.seq for row in reversed(only(Started, self.starts_and_stops))), 0)

    def ended_after(self, row: Row) -> str | None:
        """A sentence, if the run that wrote the row is over. A node that is killed writes nothing."""
        end = next((each for each in self.starts_and_stops if each.seq > row.seq), None)
        if end is None:
            return None
        how = "stopped" if isinstance(end.entry, Stopped) else "was restarted"
        return f"{self.name} {how} at {self.at(end)}."

    def of_this_run(self, kind: Kind) -> list[Logged[Entry]]:
        began = self.run_began
        return [row for row in self.rows(kind, limit=MIXED_ROWS) if row.seq > began]

    def last_of_run(self, shape: type[E], outcome: str) -> Logged[E] | None:
        """It is found however many rows of its kind have followed."""
        query = Query(kinds=(shape.kind,), outcomes=(outcome,), nodes=(self.node,), until=self.now)
        rows = only(shape, read_entries(self.reader.newest(query, 1)))
        return next((row for row in rows if row.seq > self.run_began), None)

    @cached_property
    def nats(self) -> dict[Family, Logged[NatVerdict]]:
        latest = {row.entry.family: row for row in only(NatVerdict, self.of_this_run(Kind.NAT))}
        return dict(sorted(latest.items()))

    @cached_property
    def homes(self) -> list[Logged[HomeAttached]]:
        return only(HomeAttached, {row.peer_id: row for row in self.of_this_run(Kind.HOME)}.values())

    @cached_property
    def port_mapping(self) -> Logged[Entry] | None:
        rows = [
            row for row in self.of_this_run(Kind.PORT_MAPPING) if row.outcome != PortMappingOutcome.REMOVED
        ]
        return rows[-1] if rows else None
