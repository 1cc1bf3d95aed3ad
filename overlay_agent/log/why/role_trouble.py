"""What keeps a node out of the overlay, which matters more to its operator than why it has its role."""

from itertools import takewhile

from attrs import frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.home import HomeOutcome
from overlay_agent.base.decisions.host import HostOutcome
from overlay_agent.base.decisions.route import RouteOutcome
from overlay_agent.log.query import Row
from overlay_agent.log.why.history import History
from overlay_agent.log.why.role_evidence import Rebuilt, latest_of_run, moment_of
from planner.causes import Cause, Certainty, Diagnosis
from planner.role import Role, RoleCause

# The node logs it again while it goes on.
CLONED_HOLDS_S = 180
_MAKE_ROOM = "Raise overlay.max_clients on a supernode, or add a supernode. The node keeps trying by itself."


@frozen
class JoinTrouble:
    sentences: list[str]
    diagnosis: Diagnosis
    advice: list[str]


def join_trouble(history: History, role: Row, rebuilt: Rebuilt | None) -> JoinTrouble | None:
    cloned = latest_of_run(history, Kind.NODE, HostOutcome.CLONED)
    if cloned and moment_of(history) - cloned.time < CLONED_HOLDS_S:
        return JoinTrouble([cloned.reason], _diagnosis_in(cloned), [])
    homes = history.of_this_run(Kind.HOME)
    answered = [row.seq for row in homes if row.outcome in (HomeOutcome.ATTACHED, HomeOutcome.REFUSED)]
    alone = latest_of_run(history, Kind.ROUTE, RouteOutcome.NO_WAY_IN)
    # A node that stood in takes no home when the others come back.
    relieved = role.outcome == Role.SUPERNODE and rebuilt and rebuilt.evidence.neighbours
    if alone and alone.seq > max(answered, default=0) and not relieved:
        return JoinTrouble([f"At {history.at(alone)}: {alone.reason}"], _diagnosis_in(alone), [])
    refusals = [row.reason for row in takewhile(lambda row: row.outcome == HomeOutcome.REFUSED, homes[::-1])]
    if refusals and role.outcome != Role.SUPERNODE:
        sentences = [f"{history.name} has no home, so no member can reach it.", *refusals]
        return JoinTrouble(sentences, Diagnosis(Cause.SUPERNODE_FULL, Certainty.MEASURED), [_MAKE_ROOM])
    return None


def _diagnosis_in(row: Row) -> Diagnosis:
    """Codes that this version does not know are left out."""
    named = [row.evidence.get("cause"), *row.evidence.get("other_causes", ())]
    causes = [cause for name in named for cause in Cause if cause == name]
    if not causes or causes[0] != named[0]:
        return Diagnosis(RoleCause.UNRECORDED, Certainty.UNKNOWN)
    certainty = next((each for each in Certainty if each == row.evidence.get("certainty")), Certainty.UNKNOWN)
    return Diagnosis(causes[0], certainty, tuple(causes[1:3]))
