"""What a node tried in order to open a direct path, and what stood in the way."""

from collections.abc import Mapping

from attrs import frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.traversal import TraversalOutcome
from overlay_agent.log.query import Row
from overlay_agent.log.why.history import History, family_of
from peers.durations import format_duration
from planner.causes import Cause
from planner.profile import NatType
from planner.traversal.plan import Finding, Method, Obstacle, Technique

_METHODS: Mapping[str, str] = {
    Method.DIRECT: "sending straight to it",
    Method.INVITATION: "invitations (hole punching)",
    Method.PORT_RECORDING: "source port recording",
    Method.PREDICTION: "port prediction",
    Method.BIRTHDAY: "birthday probing",
}
# Causes that the two nodes know at first hand, and those that follow once both NATs are fully measured.
_FIRST_HAND = (
    Obstacle.NO_ADDRESS,
    Obstacle.UNWITNESSED,
    Finding.REFUSED,
    Finding.OVER_BUDGET,
)
_FROM_THE_TYPES = (Obstacle.RANDOM_PORTS, Obstacle.METHOD_OFF, Cause.OLD_VERSION)


@frozen
class PunchDiagnosis:
    """Why the last attempt was given up."""

    # An `Obstacle`, or the `Finding` that cut the attempt short.
    cause: str
    certain: bool
    assumed: tuple[str, ...]


def last_attempt(rows: list[Row]) -> list[Row]:
    """An attempt is rounds of a plan and its result, until one opens a path or the node gives up."""
    ends = [
        index
        for index, row in enumerate(rows[:-1])
        if row.kind == Kind.TRAVERSAL and row.outcome != TraversalOutcome.FAILED
    ]
    return rows[ends[-1] + 1 :] if ends else rows


def diagnose(rounds: list[Row]) -> PunchDiagnosis | None:
    """None unless the attempt has ended on the relay."""
    if not rounds or (rounds[-1].kind, rounds[-1].outcome) != (Kind.TRAVERSAL, TraversalOutcome.RELAYED):
        return None
    found = rounds[-1].evidence
    cause = found.get("finding") or found.get("obstacle") or Obstacle.EXHAUSTED
    plan = next((row.evidence for row in reversed(rounds) if row.kind == Kind.PLAN), {})
    nats = [plan.get(name) or {} for name in ("nat", "peer_nat")]
    measured = all(nat.get("type", NatType.UNKNOWN) != NatType.UNKNOWN for nat in nats)
    certain = (
        cause in _FIRST_HAND
        or (cause in _FROM_THE_TYPES and measured)
        or (cause == Obstacle.NO_HAIRPIN and any(nat.get("hairpin") is False for nat in nats))
    )
    return PunchDiagnosis(str(cause), certain, tuple(found.get("assumptions", ())))


def tried(history: History, rounds: list[Row], direct: bool) -> list[str]:
    if direct and not rounds:
        return ["No punch was needed: one of the two reached the other's advertised address."]
    # A plan for the relay is followed by a row that says the same, with when it will be looked at again.
    told = [row for row in rounds if (row.kind, row.outcome) != (Kind.PLAN, Method.RELAY)]
    sentences = [
        f"{history.at(row)}: {_plan(row) if row.kind == Kind.PLAN else _result(row)}" for row in told
    ]
    if direct and rounds[-1].outcome in (TraversalOutcome.RELAYED, TraversalOutcome.FAILED):
        sentences.append("The present path opened without a punch by this node.")
    return sentences


def _plan(row: Row) -> str:
    found = row.evidence
    method = Method.DIRECT if found.get("technique") == Technique.ADVERTISED else row.outcome
    how = f"{_METHODS.get(method, method)} over IPv{family_of(row):d}"
    # A plan's first sentence names the NATs, which have a section of their own.
    reason = row.reason.partition(". ")[2] or row.reason
    if not found.get("round"):
        return f"It opened by {how}. {reason}"
    return f"Round {found['round']}: {how}, with a chance of {found['chance']:.0%}. {reason}"


def _result(row: Row) -> str:
    found = row.evidence
    if row.outcome == TraversalOutcome.DIRECT:
        took = f" after {format_duration(found['seconds'])} on the relay" if found.get("seconds") else ""
        return f"It worked{took}. {row.reason}{_spent(row)}"
    if row.outcome == TraversalOutcome.FAILED:
        return f"It failed. {row.reason}{_spent(row)}"
    pause = found.get("retry_in_s")
    again = f" It looks again after {format_duration(pause)}, if there is traffic." if pause else ""
    return f"{'It gave up.' if found.get('rounds') else 'No punch was tried.'} {row.reason}{again}"


def _spent(row: Row) -> str:
    counts = [(row.evidence.get(f"{unit}s"), unit) for unit in ("packet", "mapping")]
    spent = [f"{count:,} {unit}{'s' * (count != 1)}" for count, unit in counts if count]
    return f" This side spent {' and '.join(spent)}." if spent else ""
