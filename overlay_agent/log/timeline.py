"""A node's role rows as the periods for which it held each role, each with its reason."""

from collections.abc import Iterable

from attrs import evolve, frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.role import RoleTaken
from overlay_agent.log.entries import only, read_entries
from overlay_agent.log.query import Row

STOPPED = "stopped"
STARTED = "started"


@frozen
class Period:
    """`role` may also be "stopped". `end` is None while it lasts."""

    role: str
    start: float
    cause: Row
    end: float | None = None


def role_name(row: Row) -> str:
    provisional = any(each.entry.provisional for each in only(RoleTaken, read_entries([row])))
    return f"provisional {row.outcome}" if provisional else row.outcome


def role_periods(rows: Iterable[Row]) -> list[Period]:
    """Takes role and node rows, oldest first. A new reason for the same role begins a new period."""
    periods: list[Period] = []
    open_ones: dict[str, int] = {}
    for row in rows:
        if row.kind == Kind.NODE and row.outcome not in (STARTED, STOPPED):
            continue
        role = role_name(row)
        if (number := open_ones.get(row.node_id)) is not None:
            period = periods[number]
            if (period.role, period.cause.reason) == (role, row.reason):
                continue
            periods[number] = evolve(period, end=row.time)
            del open_ones[row.node_id]
        if row.outcome != STARTED:
            open_ones[row.node_id] = len(periods)
            periods.append(Period(role, row.time, row))
    return periods
