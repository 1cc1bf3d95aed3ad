"""Why a node has its role, or what keeps it out of the overlay.

The latest `role` row gives the role and its reason. The evidence goes on changing between such rows, and is
logged as a whole value now and then with changes in between, from which `rebuild` restores any moment.
"""

from itertools import takewhile

from attrs import frozen

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.home import HomeOutcome
from overlay_agent.base.decisions.host import Cloned, HostOutcome
from overlay_agent.base.decisions.role import EvidenceNoted, EvidenceOutcome, PolicyFailed, RoleTaken
from overlay_agent.base.decisions.route import NoWayIn, RouteOutcome
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.entries import Logged, only
from overlay_agent.log.store import ROWS_FOR_WHY
from overlay_agent.log.timeline import STOPPED, role_name, role_periods
from overlay_agent.log.why import network
from overlay_agent.log.why.history import MIXED_ROWS, Explanation, History
from peers.durations import format_duration
from planner.causes import Cause, Certainty, Diagnosis
from planner.profile import NatType
from planner.role import Role, RoleCause, RoleEvidence, RoleSetting, logged
from planner.role.fitness import OPEN_TYPES
from planner.role.wording import describe_load, describe_measurement, describe_votes, diagnose

# The node logs it again while it goes on.
CLONED_HOLDS_S = 180
_MAKE_ROOM = "Raise overlay.max_clients on a supernode, or add a supernode. The node keeps trying by itself."


@frozen
class _Trouble:
    """What keeps a node out of the overlay, which matters more to its operator than why it has its role."""

    sentences: list[str]
    diagnosis: Diagnosis
    advice: list[str]


@frozen
class Rebuilt:
    evidence: RoleEvidence
    # The moment that it holds for.
    time: float


def role_rows(history: History, limit: int = ROWS_FOR_WHY) -> list[Logged[RoleTaken]]:
    if rows := only(RoleTaken, history.rows(Kind.ROLE, limit=limit)):
        return rows
    until = f"up to {history.timeframe.show(history.until)}" if history.until is not None else "yet"
    raise OverlayError(f"The log holds no decision about the role of {history.name} {until}.")


def explain_role(history: History) -> Explanation:
    rows = role_rows(history)
    now, rebuilt = rows[-1], rebuild(history)
    ended = history.ended_after(now)
    past = ended or history.until is not None
    summary = (
        f"{history.name} {'was' if past else 'is'} a {role_name(now)}. {now.reason} {ended or ''}".strip()
    )
    trouble = _trouble(history, now, rebuilt)
    return Explanation(
        outcome=now.outcome,
        summary=summary,
        sections={
            "What is wrong": trouble.sentences if trouble else [],
            "Its network": [
                *network.own_nats(history),
                *network.port_mapping(history),
                *network.homes(history),
            ],
            "Its policy": _policy(history, now),
            "What was measured": _present(history, rebuilt) or _measured(history, rows),
            "How it got here": _timeline(history, rows),
        },
        advice=trouble.advice if trouble else _advice(history, rows),
        diagnosis=trouble.diagnosis if trouble else diagnose(now.entry.cause),
    )


def rebuild(history: History) -> Rebuilt | None:
    """None if the log has been pruned that far, or is older than such rows. A stop freezes the evidence."""
    evidence, last = None, None
    for row in only(EvidenceNoted, history.rows(Kind.ROLE_EVIDENCE, limit=MIXED_ROWS)):
        if row.outcome == EvidenceOutcome.WHOLE:
            evidence, last = logged.read_whole(row.entry.value), row
        elif row.outcome == EvidenceOutcome.CHANGES and evidence:
            evidence, last = logged.apply(evidence, row.entry.value), row
    if evidence is None or last is None:
        return None
    # A node that was killed writes nothing, so only a time that was asked for ages the evidence.
    asked = last.time if history.until is None else history.until
    end = next((row.time for row in history.starts_and_stops if row.seq > last.seq), asked)
    time = max(last.time, min(asked, end))
    return Rebuilt(evidence.at(evidence.uptime_s + int(time - last.time)), time)


def _trouble(history: History, role: Logged[RoleTaken], rebuilt: Rebuilt | None) -> _Trouble | None:
    cloned = history.last_of_run(Cloned, HostOutcome.CLONED)
    if cloned and history.now - cloned.time < CLONED_HOLDS_S:
        return _Trouble([cloned.reason], cloned.entry.diagnosis, [])
    homes = history.of_this_run(Kind.HOME)
    answered = [row.seq for row in homes if row.outcome in (HomeOutcome.ATTACHED, HomeOutcome.REFUSED)]
    alone = history.last_of_run(NoWayIn, RouteOutcome.NO_WAY_IN)
    # A node that stood in takes no home when the others come back.
    relieved = role.outcome == Role.SUPERNODE and rebuilt and rebuilt.evidence.neighbours
    if alone and alone.seq > max(answered, default=0) and not relieved:
        return _Trouble([f"At {history.at(alone)}: {alone.reason}"], alone.entry.diagnosis, [])
    refusals = [row.reason for row in takewhile(lambda row: row.outcome == HomeOutcome.REFUSED, homes[::-1])]
    if refusals and role.outcome != Role.SUPERNODE:
        sentences = [f"{history.name} has no home, so no member can reach it.", *refusals]
        return _Trouble(sentences, Diagnosis(Cause.SUPERNODE_FULL, Certainty.MEASURED), [_MAKE_ROOM])
    return None


def _policy(history: History, now: Logged[RoleTaken]) -> list[str]:
    if not (name := now.entry.policy):
        return []
    fault = history.last_of_run(PolicyFailed, EvidenceOutcome.POLICY_FAILED)
    return [
        f"It runs the user's policy {name}.",
        *([f"At {history.at(fault)}: {fault.reason}"] if fault else []),
    ]


def _present(history: History, rebuilt: Rebuilt | None) -> list[str]:
    if rebuilt is None:
        return []
    evidence = rebuilt.evidence
    sentences = describe_measurement(evidence)
    if evidence.role is Role.SUPERNODE:
        sentences = (sentences or [describe_votes(evidence.tally)]) + describe_load(evidence)
    if not sentences:
        return []
    if evidence.retry_at_s is not None:
        wait = evidence.retry_at_s - evidence.uptime_s
        sentences.append(
            f"It waits {format_duration(wait)} more before it is measured again."
            if wait > 0
            else "It failed an audit, and comes back only after a long clear record of spot checks."
        )
    age = round(history.now - rebuilt.time)
    ago = f", {format_duration(age)} {'before' if history.until is not None else 'ago'}" if age > 0 else ""
    return [f"This is the evidence at {history.timeframe.show(rebuilt.time)}{ago}.", *sentences]


def _measured(history: History, rows: list[Logged[RoleTaken]]) -> list[str]:
    """The last votes that decided anything, where there are none at present."""
    row = next((each for each in reversed(rows) if each.entry.attempts), None)
    if row is None:
        return []
    found = row.entry
    sentences = [
        f"At {history.at(row)}, {found.successes} of {found.attempts} unsolicited direct attempts "
        f"had arrived, each from another peer."
    ]
    if found.rate is not None and found.high:
        sentences.append(
            f"With older votes counting for less, the rate is {found.rate:.0%} (95% interval: "
            f"{found.low:.0%} to {found.high:.0%}). The threshold is {found.threshold:.0%}."
        )
    if found.census:
        sentences.append("Every member that could vote was asked.")
    if pause := found.retry_s:
        sentences.append(f"After that it waits {format_duration(pause)} before it is measured again.")
    return sentences


def _timeline(history: History, rows: list[Logged[RoleTaken]]) -> list[str]:
    runs = [each for each in history.starts_and_stops if each.seq > rows[0].seq]
    sentences = []
    for period in role_periods(sorted([*rows, *runs], key=lambda row: row.seq)):
        lasted = "" if period.end is None else f" for {format_duration(period.end - period.start)}"
        reason = "" if period.role == STOPPED else f" {period.cause.reason}"
        sentences.append(f"{history.timeframe.show(period.start)}: {period.role}{lasted}.{reason}")
    return sentences


def _advice(history: History, rows: list[Logged[RoleTaken]]) -> list[str]:
    now, name = rows[-1], history.name
    types = [row.outcome for row in history.nats.values()]
    if now.entry.setting == RoleSetting.CLIENT:
        return [f"Run {name} with --role auto to let discovery and measurement decide."]
    if now.entry.setting == RoleSetting.SUPERNODE:
        return [f"Run {name} with --role auto, so that it steps down if peers cannot reach it."]
    if now.entry.cause == RoleCause.USER_POLICY:
        return ["To see what the built-in policy would decide, add --role-policy default to this command."]
    if now.outcome == Role.SUPERNODE:
        if now.entry.provisional:
            return ["Start another node on a public address, so that the two can test each other."]
        return [
            "Nothing is needed. To carry less for others, set overlay.max_clients, "
            "overlay.relay_bytes_per_second or overlay.relay_bytes_per_month; "
            f"to refuse the role, run {name} with --role client."
        ]
    if network.is_udp_blocked(history):
        return [f"{network.how_to_allow_udp(history)} It keeps trying by itself."]
    if now.entry.retry_s:
        return [
            f"Look for a firewall or a router setting that drops strangers' packets to {name}.",
            "If that rate is good enough for this overlay, lower roles.threshold.",
        ]
    if now.outcome == Role.CANDIDATE or (types and types[0] in OPEN_TYPES):
        return ["Wait: the role follows once enough other members have reached it unasked."]
    if not types:
        return [f"Check that the ticket's supernodes are running, and that {name} can reach them."]
    if types[0] == NatType.UNKNOWN:
        return [
            f"Add members on other public addresses, or give {name} an RFC 5780 server with --stun, so that "
            "discovery can finish."
        ]
    fine = "Nothing is needed: a client sends and receives like any node. The rest is to make it a supernode."
    if types[0] == NatType.FIREWALL:
        return [fine, f"Let unsolicited UDP through the firewall to the port that {name} listens on."]
    return [fine, network.how_to_open_a_port(history)]
