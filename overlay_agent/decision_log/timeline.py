"""A node's role rows as the periods for which it held each role."""

from collections.abc import Iterable

from attrs import evolve, frozen

from overlay_agent.decision_log.query import Row
from overlay_agent.decisions import Kind

STOPPED = "stopped"
STARTED = "started"


@frozen
class Period:
    """`row` began it. `end` is None while it lasts."""

    row: Row
    end: float | None = None


def role_periods(rows: Iterable[Row]) -> list[Period]:
    """Takes role and node rows, oldest first. The time for which a node was stopped is a period too."""
    periods: list[Period] = []
    current: dict[str, int] = {}
    for row in rows:
        if row.kind == Kind.NODE and row.outcome not in (STARTED, STOPPED):
            continue
        open_one = current.get(row.node_id)
        if open_one is not None:
            if periods[open_one].row.outcome == row.outcome:
                continue
            periods[open_one] = evolve(periods[open_one], end=row.time)
            del current[row.node_id]
        if row.outcome != STARTED:
            current[row.node_id] = len(periods)
            periods.append(Period(row))
    return periods
