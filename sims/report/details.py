"""What the page shows of one node: its decisions, the history of its role, and why it has each path."""

import base64
import gzip
import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from overlay_agent.base.decisions import Kind
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.query import LoggedNode, Query, Row
from overlay_agent.log.reader import LogReader
from overlay_agent.log.timeline import role_periods
from overlay_agent.log.why.history import History
from overlay_agent.log.why.path import explain_path
from planner.causes import Diagnosis
from sims.report.facts import NodeFacts, RunFacts

# Details are packed in groups of nodes, and the page unpacks only the group that is looked at.
NODES_A_PACK = 50
# These bound the file. A node with more decisions shows its first and its last.
_MOST_ROWS = 300_000
_MOST_ROWS_A_NODE = 1_000
_FEWEST_ROWS_A_NODE = 20
_MOST_RATES_A_NODE = 400
# Each takes about a millisecond. Pairs that did not end direct come first.
_MOST_WHYS = 1_000


class Details:
    def __init__(self, run: RunFacts, log: LogReader) -> None:
        self._run = run
        self._log = log
        self._place = {node.id: number for number, node in enumerate(run.nodes)}
        self._rows_a_node = max(
            _FEWEST_ROWS_A_NODE, min(_MOST_ROWS_A_NODE, _MOST_ROWS // max(1, len(run.nodes)))
        )
        self._explained: dict[str, list[int]] = defaultdict(list)
        for pair in sorted(run.pairs, key=lambda pair: (pair.ended_direct, not pair.feasible))[:_MOST_WHYS]:
            self._explained[pair.sender].append(self._place[pair.receiver])

    def packs(self) -> list[str]:
        nodes = self._run.nodes
        return [
            _pack([self._of(node) for node in nodes[start : start + NODES_A_PACK]])
            for start in range(0, len(nodes), NODES_A_PACK)
        ]

    def _of(self, node: NodeFacts) -> dict[str, Any]:
        rows = list(self._log.rows(Query(nodes=(logged(node),))))
        # The evidence between changes of role is in the plot, and would crowd the decisions out.
        shown = [row for row in rows if row.kind != Kind.ROLE_EVIDENCE]
        left_out = max(0, len(shown) - self._rows_a_node)
        del shown[self._rows_a_node // 2 : self._rows_a_node // 2 + left_out]
        return {
            "left_out": left_out,
            "rows": [
                (
                    self._seconds(row.time),
                    row.kind,
                    self._place.get(row.peer_id or "", row.peer),
                    row.outcome,
                    row.reason,
                    row.evidence_json,
                )
                for row in shown
            ],
            "history": {"periods": self._periods(rows), "rates": self._rates(rows)},
            "whys": self._whys(node),
        }

    def _periods(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        return [
            {
                "role": period.cause.outcome,
                "start_s": self._seconds(period.start),
                "end_s": self._run.summary["virtual_s"] if period.end is None else self._seconds(period.end),
            }
            for period in role_periods(row for row in rows if row.kind in (Kind.ROLE, Kind.NODE))
        ]

    def _rates(self, rows: Sequence[Row]) -> list[dict[str, float | None]]:
        about_role = [row for row in rows if row.kind in (Kind.ROLE, Kind.ROLE_EVIDENCE)]
        step = len(about_role) // _MOST_RATES_A_NODE + 1
        return [
            {"time_s": self._seconds(row.time)}
            | {key: evidence.get(key) for key in ("rate", "low", "high", "threshold")}
            for number, row in enumerate(about_role)
            if (row.kind == Kind.ROLE or number % step == 0)
            and (evidence := row.evidence).get("attempts")
            and evidence.get("rate") is not None
        ]

    def _whys(self, node: NodeFacts) -> dict[int, dict[str, Any]]:
        if node.id not in self._explained:
            return {}
        history = History(self._log, logged(node))
        whys: dict[int, dict[str, Any]] = {}
        for other in self._explained[node.id]:
            try:
                why = explain_path(history, logged(self._run.nodes[other]))
            except OverlayError as error:
                whys[other] = {"summary": str(error), "sections": {}}
            else:
                sections = {**why.sections, "What you could change": why.advice}
                whys[other] = {"summary": why.summary, "cause": _cause(why.diagnosis), "sections": sections}
        return whys

    def _seconds(self, time: float) -> float:
        return round(time - self._run.epoch, 3)


def _cause(diagnosis: Diagnosis | None) -> str:
    if diagnosis is None:
        return ""
    others = f"; or {', '.join(diagnosis.others)}" if diagnosis.others else ""
    return f"Cause: {diagnosis.cause} ({diagnosis.certainty}{others}). {diagnosis.settled_by or ''}"


def logged(node: NodeFacts) -> LoggedNode:
    return LoggedNode(node.name, node.id)


def _pack(value: Any) -> str:
    return base64.b64encode(gzip.compress(json.dumps(value).encode(), compresslevel=5, mtime=0)).decode()
