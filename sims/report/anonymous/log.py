"""A reader that shows other logs through the allow-list."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from attrs import evolve

from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.times import Timeframe
from sims.report.anonymous.fields import OUTCOMES, UNKNOWN, allowed_evidence
from sims.report.anonymous.sentences import reason_for
from sims.report.anonymous.stand_ins import StandIns

_ALL = 2**62


class AnonymousLog(LogReader):
    """It has no files of its own, so a method that it inherits finds an empty log, and not the real one."""

    def __init__(self, real: LogReader) -> None:
        super().__init__(())
        self._real = real
        self._stand_ins = StandIns(each for file in real.files for each in file.members(_ALL))

    def period(self) -> tuple[float, float] | None:
        return self._real.period()

    def timeframe(self) -> Timeframe:
        return self._real.timeframe()

    def nodes(self, limit: int) -> list[LoggedNode]:
        # In the order of the stand-ins, since that of the real names says something about them.
        return sorted(self._stand_ins.member(each.id) for each in self._real.nodes(limit))

    def rows(self, query: Query) -> Iterator[Row]:
        return self._hidden(self._real.rows(self._unmasked(query)))

    def newest(self, query: Query, limit: int) -> list[Row]:
        return list(self._hidden(self._real.newest(self._unmasked(query), limit)))

    def _unmasked(self, query: Query) -> Query:
        nodes, peers = (
            members and tuple(map(self._stand_ins.real, members)) for members in (query.nodes, query.peers)
        )
        return evolve(query, nodes=nodes, peers=peers)

    def _hidden(self, rows: Iterable[Row]) -> Iterator[Row]:
        return (_HiddenRow(row, self._stand_ins) for row in rows if row.kind in OUTCOMES)


class _HiddenRow(Row):
    """A page counts every row of a log, and shows few. So evidence and reason are made on demand."""

    _real: Row
    _stand_ins: StandIns

    def __init__(self, real: Row, stand_ins: StandIns) -> None:
        node = stand_ins.member(real.node_id)
        peer = stand_ins.member(real.peer_id) if real.peer_id else None
        # The fields are named one by one, so that one which is added to `Row` fails here and does not leak.
        put = object.__setattr__
        put(self, "_real", real)
        put(self, "_stand_ins", stand_ins)
        put(self, "seq", real.seq)
        put(self, "time", real.time)
        put(self, "utc", real.utc)
        put(self, "node", node.name)
        put(self, "node_id", node.id)
        put(self, "kind", real.kind)
        put(self, "peer", peer and peer.name)
        put(self, "peer_id", peer and peer.id)
        put(self, "outcome", real.outcome if real.outcome in OUTCOMES[real.kind] else UNKNOWN)

    @property
    def evidence(self) -> dict[str, Any]:
        return allowed_evidence(self.kind, self._real.evidence, self._stand_ins)

    @property
    def evidence_json(self) -> str:
        return json.dumps(self.evidence, separators=(",", ":"))

    @property
    def reason(self) -> str:
        return reason_for(self.kind, self.outcome, self.evidence)
