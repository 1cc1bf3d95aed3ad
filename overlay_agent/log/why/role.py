"""Why a node has its role."""

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.role import EvidenceOutcome
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.query import Row
from overlay_agent.log.timeline import STOPPED, role_name, role_periods
from overlay_agent.log.why import network
from overlay_agent.log.why.history import Explanation, History
from overlay_agent.log.why.role_evidence import (
    HistoryUntil,
    Rebuilt,
    latest_of_run,
    moment_of,
    rebuild,
)
from overlay_agent.log.why.role_trouble import join_trouble
from peers.durations import format_duration
from planner.causes import Diagnosis
from planner.profile import NatType
from planner.role import Role, RoleCause, RoleSetting
from planner.role.fitness import OPEN_TYPES
from planner.role.wording import describe_load, describe_measurement, describe_votes, diagnose


def role_rows(history: History) -> list[Row]:
    if rows := history.rows(Kind.ROLE):
        return rows
    until = f"up to {history.timeframe.show(history.until)}" if isinstance(history, HistoryUntil) else "yet"
    raise OverlayError(f"The log holds no decision about the role of {history.name} {until}.")


def explain_role(history: History) -> Explanation:
    rows = role_rows(history)
    now, rebuilt = rows[-1], rebuild(history)
    ended = history.ended_after(now)
    past = ended or isinstance(history, HistoryUntil)
    summary = (
        f"{history.name} {'was' if past else 'is'} a {role_name(now)}. {now.reason} {ended or ''}".strip()
    )
    trouble = join_trouble(history, now, rebuilt)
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
        diagnosis=trouble.diagnosis if trouble else _diagnosis(now),
    )


def _diagnosis(now: Row) -> Diagnosis:
    # A row of an older version has no code, and one of a newer version may have another.
    return diagnose(
        next((each for each in RoleCause if each == now.evidence.get("cause")), RoleCause.UNRECORDED)
    )


def _policy(history: History, now: Row) -> list[str]:
    if not (name := now.evidence.get("policy")):
        return []
    fault = latest_of_run(history, Kind.ROLE_EVIDENCE, EvidenceOutcome.POLICY_FAILED)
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
    age = round(moment_of(history) - rebuilt.time)
    ago = (
        f", {format_duration(age)} {'before' if isinstance(history, HistoryUntil) else 'ago'}"
        if age > 0
        else ""
    )
    return [f"This is the evidence at {history.timeframe.show(rebuilt.time)}{ago}.", *sentences]


def _measured(history: History, rows: list[Row]) -> list[str]:
    """The last votes that decided anything, where there are none at present."""
    row = next((each for each in reversed(rows) if each.evidence.get("attempts")), None)
    if row is None:
        return []
    found = row.evidence
    sentences = [
        f"At {history.at(row)}, {found.get('successes')} of {found['attempts']} unsolicited direct attempts "
        f"had arrived, each from another peer."
    ]
    if all(found.get(key) is not None for key in ("rate", "low", "high", "threshold")):
        sentences.append(
            f"With older votes counting for less, the rate is {found['rate']:.0%} (95% interval: "
            f"{found['low']:.0%} to {found['high']:.0%}). The threshold is {found['threshold']:.0%}."
        )
    if found.get("census"):
        sentences.append("Every member that could vote was asked.")
    if pause := found.get("retry_s"):
        sentences.append(f"After that it waits {format_duration(pause)} before it is measured again.")
    return sentences


def _timeline(history: History, rows: list[Row]) -> list[str]:
    runs = [each for each in history.starts_and_stops if each.seq > rows[0].seq]
    sentences = []
    for period in role_periods(sorted(rows + runs, key=lambda row: row.seq)):
        lasted = "" if period.end is None else f" for {format_duration(period.end - period.start)}"
        reason = "" if period.role == STOPPED else f" {period.cause.reason}"
        sentences.append(f"{history.timeframe.show(period.start)}: {period.role}{lasted}.{reason}")
    return sentences


def _advice(history: History, rows: list[Row]) -> list[str]:
    now, name = rows[-1], history.name
    types = [row.outcome for row in history.nats.values()]
    if now.evidence.get("setting") == RoleSetting.CLIENT:
        return [f"Run {name} with --role auto to let discovery and measurement decide."]
    if now.evidence.get("setting") == RoleSetting.SUPERNODE:
        return [f"Run {name} with --role auto, so that it steps down if peers cannot reach it."]
    if now.evidence.get("cause") == RoleCause.USER_POLICY:
        return ["To see what the built-in policy would decide, add --role-policy default to this command."]
    if now.outcome == Role.SUPERNODE:
        if now.evidence.get("provisional"):
            return ["Start another node on a public address, so that the two can test each other."]
        return [
            "Nothing is needed. To carry less for others, set overlay.max_clients, "
            "overlay.relay_bytes_per_second or overlay.relay_bytes_per_month; "
            f"to refuse the role, run {name} with --role client."
        ]
    if network.is_udp_blocked(history):
        return [f"{network.how_to_allow_udp(history)} It keeps trying by itself."]
    if now.evidence.get("retry_s"):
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
