"""What other settings, or another policy, would have decided on the logged evidence."""

from collections.abc import Callable

from attrs import frozen

from overlay_agent.base.decisions.role import RoleTaken
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.entries import Logged
from overlay_agent.log.why.history import Explanation, History
from overlay_agent.log.why.role import rebuild, role_rows
from planner.role import PolicyFunction, Role, RoleEvidence, logged
from planner.role.policy import RoleRuling, rule
from planner.role.replay import evidence_gaps
from planner.role.wording import diagnose

# How far back a change of role is looked for, among rows that only give a new reason.
_ROWS_SEARCHED = 1000


@frozen(kw_only=True)
class Replay:
    """`explanation.outcome` is the role on the input of the last change."""

    explanation: Explanation
    logged_role: str
    changed_at: float
    # On the evidence at the time that was asked for, if the log still holds that.
    role_at: Role | None
    gaps: list[str]


def replay(
    history: History, change: Callable[[RoleEvidence], RoleEvidence], policy: PolicyFunction | None
) -> Replay:
    row = _last_change(history)
    given = logged.read_whole(row.entry.input)
    ruling = rule(change(given), policy)
    role = ruling.verdict.role
    same = role == row.outcome
    summary = (
        f"At {history.at(row)}, {history.name} would {'also ' if same else ''}have been a {role}"
        f"{'' if same else f', and not a {row.outcome}'}. {ruling.verdict.reason}"
    )
    gaps = evidence_gaps(given, change(given), Role(row.outcome), role)
    if policy is None and (name := row.entry.policy):
        gaps.append(f"The node ran the policy {name}, and this replay ran the built-in one.")
    later, role_at = [], None
    if rebuilt := rebuild(history):
        then = rule(change(rebuilt.evidence), policy)
        role_at = then.verdict.role
        later = [
            f"At {history.timeframe.show(rebuilt.time)} it was a {rebuilt.evidence.role}. On the evidence of "
            f"that moment it would be a {role_at}. {then.verdict.reason}",
            *_fault(then),
        ]
        gaps += evidence_gaps(rebuilt.evidence, change(rebuilt.evidence), rebuilt.evidence.role, role_at)
    gaps = list(dict.fromkeys(gaps))
    sections = {
        "What was decided": [f"It became a {row.outcome}. {row.reason}", *_fault(ruling)],
        "Later": later or ["The log no longer holds the evidence between changes for that time."],
        "Where the evidence would have differed": gaps,
    }
    return Replay(
        explanation=Explanation(
            outcome=role,
            summary=summary,
            sections=sections,
            advice=[],
            diagnosis=diagnose(ruling.verdict.cause),
        ),
        logged_role=row.outcome,
        changed_at=row.time,
        role_at=role_at,
        gaps=gaps,
    )


def _last_change(history: History) -> Logged[RoleTaken]:
    """For a node that has never changed its role, its last decision."""
    rows, run_began = role_rows(history, _ROWS_SEARCHED), history.run_began
    changes = [row for row in rows if row.seq > run_began and row.outcome != row.entry.previous]
    row = (changes or rows)[-1]
    if not row.entry.input:
        raise OverlayError(
            f"The decision at {history.at(row)} was logged by a version that did not keep its whole input, "
            "so it cannot be replayed. Ask about a later time."
        )
    return row


def _fault(ruling: RoleRuling) -> list[str]:
    return [f"The policy {ruling.fault.rstrip('.')}, so the built-in one decided."] if ruling.fault else []
