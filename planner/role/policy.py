"""The built-in role policy, and the limits within which a user's policy replaces it."""

from attrs import frozen

from planner.role.audit import LARGE_CENSUS, AuditResult, judge, recovery
from planner.role.evidence import PolicyFunction, RoleEvidence
from planner.role.terms import Role, RoleCause, RoleSetting, RoleVerdict
from planner.role.wording import describe_votes

# Long enough for a supernode that is only restarting.
STRANDED_S = 15
MAX_REASON_LENGTH = 500
BUILT_IN = "default"


def decide_role(evidence: RoleEvidence) -> RoleVerdict:
    """The built-in policy. It is pure: the same evidence always gives the same verdict."""
    return _imposed(evidence) or _unless_last(evidence, _on_merit(evidence))


@frozen
class RoleRuling:
    verdict: RoleVerdict
    # What was wrong with the user's policy, if the built-in one had to decide.
    fault: str | None = None


def rule(evidence: RoleEvidence, policy: PolicyFunction | None) -> RoleRuling:
    """The operator's setting, and the overlay's need of one supernode, go before any policy."""
    if policy is None or _imposed(evidence):
        return RoleRuling(decide_role(evidence))
    try:
        verdict: object = policy(evidence)
    except (Exception, SystemExit) as error:
        fault = f"raised {type(error).__name__}: {error}".removesuffix(": ")
    else:
        if not isinstance(verdict, RoleVerdict):
            fault = f"returned a {type(verdict).__name__}, and not a RoleVerdict"
        elif not 0 < len(verdict.reason.strip()) <= MAX_REASON_LENGTH:
            fault = f"gave a reason that is empty, or over {MAX_REASON_LENGTH} characters"
        else:
            return RoleRuling(_unless_last(evidence, verdict))
    return RoleRuling(decide_role(evidence), fault[:MAX_REASON_LENGTH])


def policy_name(policy: PolicyFunction | None) -> str:
    return BUILT_IN if policy is None else getattr(policy, "__name__", type(policy).__name__)


def _imposed(evidence: RoleEvidence) -> RoleVerdict | None:
    if evidence.guest:
        return RoleVerdict(Role.CLIENT, "It is a guest, and a guest holds no role.", cause=RoleCause.GUEST)
    if evidence.setting is not RoleSetting.AUTO:
        reason = f"The operator set the role to {evidence.setting}."
        return RoleVerdict(Role(evidence.setting.value), reason, cause=RoleCause.OPERATOR)
    if evidence.founding:
        reason = "It founded the overlay, and is a provisional supernode until others can test it."
        return RoleVerdict(Role.SUPERNODE, reason, cause=RoleCause.FOUNDER)
    if evidence.role is not Role.SUPERNODE and evidence.stranded_at_s is not None:
        # Someone must be the first again, or the overlay never comes back.
        waited = evidence.uptime_s - evidence.stranded_at_s >= STRANDED_S
        if evidence.was_supernode or (waited and (evidence.role is Role.CANDIDATE or evidence.fitness.fit)):
            reason = "No supernode answers, so it is a provisional one until others can test it."
            return RoleVerdict(Role.SUPERNODE, reason, cause=RoleCause.NO_SUPERNODE)
    return None


def _unless_last(evidence: RoleEvidence, verdict: RoleVerdict) -> RoleVerdict:
    if evidence.role is Role.SUPERNODE and verdict.role is not Role.SUPERNODE and not evidence.neighbours:
        reason = f"It stays because it is the last supernode. {verdict.reason}"
        return RoleVerdict(Role.SUPERNODE, reason, cause=RoleCause.LAST_SUPERNODE)
    return verdict


def _on_merit(evidence: RoleEvidence) -> RoleVerdict:
    role, basis, fitness = evidence.role, evidence.roles.basis, evidence.fitness
    if basis.discovers and fitness.fit is False:
        return RoleVerdict(Role.CLIENT, fitness.reason, cause=RoleCause.UNFIT)
    if role is Role.CLIENT and basis.discovers and fitness.fit is None:
        return RoleVerdict(Role.CLIENT, fitness.reason, cause=RoleCause.FITNESS_UNKNOWN)
    if evidence.reach.address is None:
        return RoleVerdict(role, fitness.reason, cause=RoleCause.UNCHANGED)
    why = fitness.reason if basis.discovers else "The policy ignores discovery."
    if not basis.measures:
        return RoleVerdict(Role.SUPERNODE, f"{why} The policy asks for no measurement.", cause=RoleCause.FIT)
    if role is not Role.CLIENT:
        return _on_audit(evidence)
    if evidence.failed_at_s is None:
        return RoleVerdict(Role.CANDIDATE, f"{why} Direct attempts will decide.", cause=RoleCause.FIT)
    if tally := recovery(evidence.rechecks, evidence.roles):
        reason = f"It has recovered: {_against(tally, evidence)}."
        return RoleVerdict(Role.SUPERNODE, reason, cause=RoleCause.RECOVERED)
    return RoleVerdict(role, "It failed an audit, and has not yet recovered.", cause=RoleCause.UNCHANGED)


def _on_audit(evidence: RoleEvidence) -> RoleVerdict:
    role = evidence.role
    if audit := evidence.fresh_audit:
        result, against = judge(audit, evidence.roles), _against(audit, evidence)
        if result is AuditResult.BAD:
            reason = f"Only {against}, so it stops advertising for now."
            return RoleVerdict(Role.CLIENT, reason, cause=RoleCause.FAILED)
        if result is AuditResult.GOOD and (evidence.fitness.fit or not evidence.roles.basis.discovers):
            return RoleVerdict(Role.SUPERNODE, f"{against}.", cause=RoleCause.PASSED)
        enough = audit.voters >= LARGE_CENSUS or (audit.census and audit.voters)
        if result is AuditResult.OPEN and role is Role.CANDIDATE and enough:
            return RoleVerdict(role, f"{against}: not clearly enough.", cause=RoleCause.UNCLEAR)
    missing = "has shown that it should step down" if role is Role.SUPERNODE else "has yet decided"
    return RoleVerdict(
        role, f"No audit {missing}. {describe_votes(evidence.tally)}", cause=RoleCause.UNCHANGED
    )


def _against(attempts: object, evidence: RoleEvidence) -> str:
    return f"{attempts}, against a threshold of {evidence.roles.threshold:.0%}"
