"""Writes report.html from a run and its decision log."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from attrs import asdict

from overlay_agent.base.decisions import Kind
from overlay_agent.log.query import Query
from overlay_agent.log.reader import LogReader
from sims.report import series
from sims.report.bundle import write_page
from sims.report.details import NODES_A_PACK, Details, logged
from sims.report.facts import RunFacts
from sims.report.ladder import ladder
from sims.report.troubles import Trouble, troubles

_SCRIPTS = ("run.js", "charts.js", "overlay.js", "pairs.js", "nodes.js", "ladder.js", "report.js")


def write_report(path: Path, run: RunFacts, decisions: Path) -> None:
    with LogReader([decisions]) as log:
        write_page_of(path, run, log, troubles(run.summary))


def write_page_of(path: Path, run: RunFacts, log: LogReader, wrong: Sequence[Trouble]) -> None:
    place = {node.id: number for number, node in enumerate(run.nodes)}
    data = {
        "name": run.name,
        "description": run.description,
        "simulated": run.simulated,
        "epoch": run.epoch,
        "summary": run.summary,
        "changes": _changes(run),
        "troubles": [asdict(each) for each in wrong],
        "events": sorted(run.events, key=lambda event: event[0]),
        "nodes": [
            asdict(node) | {"homes": [place[home] for home in node.homes if home in place]}
            for node in run.nodes
        ],
        "pairs": [
            (
                place[pair.sender],
                place[pair.receiver],
                pair.feasible,
                pair.ended_direct,
                pair.seconds_to_direct,
            )
            for pair in run.pairs
        ],
        "roles": [asdict(count) for count in run.roles],
        "delivery": series.delivery(run.messages),
        "matrix": series.direct_matrix(run),
        "time_to_direct": series.time_to_direct(run),
        "classification": series.classification(run),
        "trace": _trace(run, log),
        "nodes_a_pack": NODES_A_PACK,
        "packs": Details(run, log).packs(),
    }
    title = f"{run.name} · overlay-agent {'simulation' if run.simulated else 'report'}"
    write_page(path, title=title, body="report.html", scripts=_SCRIPTS, data=data)


def _changes(run: RunFacts) -> list[str]:
    changed = dict(run.summary.get("changed", {}))
    if (policy := run.summary.get("role_policy", "default")) != "default":
        changed["--role-policy"] = policy
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in changed.items()]


def _trace(run: RunFacts, log: LogReader) -> dict[str, Any] | None:
    if run.traced is None:
        return None
    both = tuple(logged(node) for node in run.nodes if node.name in run.traced)
    rows = list(log.rows(Query(kinds=(Kind.PLAN, Kind.TRAVERSAL), nodes=both, peers=both)))
    return {"peers": run.traced, "rounds": [asdict(each) for each in ladder(run.trace, rows, run.epoch)]}
