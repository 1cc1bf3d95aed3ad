"""Why a node reaches a peer by the path that it does.

The latest row about a path, a home or a failure to reach the peer says how things stand. The rest is what
led there: the last attempt to punch, the two NATs as its plans saw them, and the moves between paths.
"""

from collections.abc import Mapping
from enum import StrEnum
from itertools import takewhile

from overlay_agent.base.decisions import Entry, Kind
from overlay_agent.base.decisions.home import HomeAttached, HomeOutcome
from overlay_agent.base.decisions.nat import MtuMeasured
from overlay_agent.base.decisions.path import NoPath, OnPath, OnRelay, PathTransport, SessionEnded, WayFigures
from overlay_agent.base.decisions.route import Fallback, MessageRefused, ReachedAgain, Unanswered
from overlay_agent.base.decisions.stream import Limited
from overlay_agent.base.decisions.traversal import AttemptGivenUp, RoundMissed, RoundOpened, RoundPlanned
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.entries import Logged, only, profile_in
from overlay_agent.log.query import LoggedNode
from overlay_agent.log.why import network
from overlay_agent.log.why.history import Explanation, History
from peers.durations import format_duration
from planner.address import Address, Family
from planner.causes import Cause, Certainty, Diagnosis
from planner.diagnosis import NO_PATH, SLOW_S, diagnose_move, not_punched_yet
from planner.score import MoveCause
from planner.traversal.plan import Method, Obstacle, Technique

Rows = list[Logged[Entry]]


class Reached(StrEnum):
    DIRECT = "direct"
    RELAYED = "relayed"
    UNREACHABLE = "unreachable"


# The rows that say how a peer is reached.
_STATES: Mapping[type[Entry], Reached] = {
    OnPath: Reached.DIRECT,
    HomeAttached: Reached.DIRECT,
    OnRelay: Reached.RELAYED,
    NoPath: Reached.UNREACHABLE,
    Unanswered: Reached.UNREACHABLE,
}
_SHOWN_CHANGES = 4

# Takeda, Figure 5.1.
_CLASSES = {
    "I": "the receiver is open",
    "II": "the receiver keeps one public port, which the sender can aim at",
    "III": "the receiver's port changes, but the sender can let it in and answer where it came from",
    "IV": "a port that changes meets a filter on ports or another such port, the hardest case",
}
_METHODS: Mapping[str, str] = {
    Method.DIRECT: "sending straight to it",
    Method.INVITATION: "invitations (hole punching)",
    Method.PORT_RECORDING: "source port recording",
    Method.PREDICTION: "port prediction",
    Method.BIRTHDAY: "birthday probing",
}


def explain_path(history: History, peer: LoggedNode) -> Explanation:
    paths, routes, homes = (history.rows(kind, peer=peer) for kind in (Kind.PATH, Kind.ROUTE, Kind.HOME))
    rounds = _last_attempt(history.rows(Kind.PLAN, Kind.TRAVERSAL, peer=peer))
    # Failures that a success has followed are over.
    over = max((row.seq for row in only(ReachedAgain, routes)), default=-1)
    failures = [row for row in routes if row.seq > over]
    states = [row for row in paths + failures + homes if type(row.entry) in _STATES]
    if not states and not rounds and not routes:
        raise OverlayError(
            f"The log shows no traffic between {history.name} and {peer.name}. "
            f"Run `overlay-agent ping {peer.name}`, then ask again."
        )
    now = max(states or rounds or routes, key=lambda row: row.seq)
    # A home's row may only repeat a move, without its reason.
    if now.kind == Kind.HOME and paths and paths[-1].time == now.time and _move_cause(paths[-1].entry):
        now, homes = paths[-1], [row for row in homes if row is not now]
    reached = _reached(now.entry)
    # On a detour the NATs were crossed, so they are not what stands in the way.
    crossed = reached is Reached.DIRECT or _detour_from(now.entry) is not None
    plans = {row.entry.family: row.entry for row in only(RoundPlanned, rounds)}
    given_up = next((row.entry for row in only(AttemptGivenUp, rounds[-1:])), None)
    refusals = [row for row in only(MessageRefused, failures) if row.seq > now.seq][-1:]
    limits = [row for row in only(Limited, history.rows(Kind.STREAM, peer=peer)) if row.seq > now.seq]
    if refusals:
        diagnosis = refusals[0].entry.diagnosis
    elif reached is Reached.UNREACHABLE:
        diagnosis = now.entry.diagnosis if isinstance(now.entry, Unanswered) else NO_PATH
    elif crossed:
        diagnosis = _cause_on_open_path(history, now, paths)
    elif network.is_udp_blocked(history):
        diagnosis = network.blocked_udp(history)
    else:
        diagnosis = given_up.diagnosis if given_up else not_punched_yet(peer.name)
    return Explanation(
        outcome=reached,
        summary=_summary(history, peer, now, [row for row in paths + homes if row.seq > now.seq]),
        sections={
            "The last message": [f"{history.at(row)}: {row.reason}" for row in refusals],
            "The last limit on this path": [f"{history.at(row)}: {row.reason}" for row in limits[-1:]],
            "What was measured": _measured(now.entry),
            "The NATs": _nats(history, peer, plans, crossed),
            "What was tried": _fallback(history, routes, crossed) + _tried(history, rounds, crossed),
            "What was assumed": list(given_up.assumptions) if given_up and not crossed else [],
            "Before that": _earlier(history, paths, now),
        },
        advice=_advice_on_move(history, peer, now.entry) or _advice(history, peer, given_up, now.entry),
        diagnosis=diagnosis,
    )


def _last_attempt(rows: Rows) -> Rows:
    """An attempt is rounds of a plan and its result, until one opens a path or the node gives up."""
    ends = [
        index for index, row in enumerate(rows[:-1]) if isinstance(row.entry, RoundOpened | AttemptGivenUp)
    ]
    return rows[ends[-1] + 1 :] if ends else rows


def _reached(entry: Entry) -> Reached:
    return Reached.DIRECT if isinstance(entry, RoundOpened) else _STATES.get(type(entry), Reached.RELAYED)


def _over_tcp(entry: Entry) -> bool:
    return isinstance(entry, OnPath | HomeAttached) and entry.transport == PathTransport.TCP


def _move_cause(entry: Entry) -> MoveCause | None:
    return entry.cause if isinstance(entry, OnPath | OnRelay) else None


def _detour_from(entry: Entry) -> Address | None:
    """The direct path that is still open while traffic takes a relay."""
    return entry.instead_of if isinstance(entry, OnRelay) else None


def _cause_on_open_path(history: History, now: Logged[Entry], paths: Rows) -> Diagnosis:
    if not _over_tcp(now.entry) and not _detour_from(now.entry):
        slow = isinstance(now.entry, OnPath) and (now.entry.rtt_ms or 0) >= 1000 * SLOW_S
        return Diagnosis(Cause.PATH_OPEN, Certainty.MEASURED, (Cause.SLOW_LINE,) if slow else ())
    # On a detour, the move that counts is the one which left the path, and not a later one between relays.
    move = [now, *takewhile(lambda row: _detour_from(row.entry), reversed(paths))][-1].entry
    if isinstance(move, OnPath | OnRelay):
        left, taken = move.left or WayFigures(), move.taken or WayFigures()
        if found := diagnose_move(
            move.cause, bytes_per_s=left.bytes_per_s or 0, loss=left.loss or 0, other_loss=taken.loss or 0
        ):
            return found
    if _over_tcp(now.entry):
        return network.blocked_udp(history)
    return Diagnosis(Cause.OTHER_END_CHOSE, Certainty.MEASURED, (Cause.THROTTLED, Cause.DATA_LOST))


def _summary(history: History, peer: LoggedNode, now: Logged[Entry], later: Rows) -> str:
    entry, when = now.entry, history.at(now)
    ends = [
        row
        for row in later
        if isinstance(row.entry, SessionEnded)
        or (row.kind == Kind.HOME and (row.outcome == HomeOutcome.LOST or now.kind == Kind.HOME))
    ]
    ended = history.ended_after(now)
    if isinstance(entry, Unanswered):
        return f"{history.name} could not reach {peer.name} at {when}, by any path. {now.reason}"
    if isinstance(entry, NoPath):
        return f"{history.name} had no path to {peer.name} from {when}. {now.reason} {ended or ''}".strip()
    if ends and not ended:
        ended = f"That ended at {history.at(ends[-1])}. {ends[-1].reason}"
    how, more = "through a relay", []
    if isinstance(entry, OnPath | HomeAttached | RoundOpened):
        how = f"directly{' over TCP' if _over_tcp(entry) else ''}, at {entry.address}"
        if isinstance(entry, HomeAttached) and not ended:
            more.append(f"{peer.name} is one of its homes.")
        if _move_cause(entry):
            more.append(now.reason)
        elif isinstance(entry, OnPath) and entry.rtt_ms:
            more.append(f"A round trip took {entry.rtt_ms:g} ms.")
        for mtu in only(MtuMeasured, history.rows(Kind.MTU, peer=peer, limit=1)):
            if mtu.entry.address == entry.address:
                more.append(f"The path carries packets of {mtu.entry.path_mtu} bytes.")
    elif isinstance(entry, OnRelay):
        how, more = _relay(history, entry), [now.reason]
        if entry.instead_of and not ended:
            more.append(f"The direct path to {entry.instead_of} is still open.")
    verb, since = ("reached", "from") if ended else ("reaches", "since")
    return " ".join([f"{history.name} {verb} {peer.name} {how}, {since} {when}.", *more, ended or ""]).strip()


def _relay(history: History, entry: OnRelay) -> str:
    name = entry.via
    if entry.via_id and not name:
        # The node had no session with the relay, but another row may name it.
        known = history.reader.members_with_prefix(entry.via_id.hex())
        name = known[0].name if known else entry.via_id.hex()[:12]
    return f"through the relay {name}" if name else "through a relay"


def _measured(entry: Entry) -> list[str]:
    """The tests with data that the last move rested on."""
    if not isinstance(entry, OnPath | OnRelay):
        return []
    return [
        f"{path} delivered {load.bytes_per_s / 1000:,.0f} kB/s, and lost {load.loss or 0:.0%} of a test."
        for load, path in ((entry.left, "The path that traffic left"), (entry.taken, "The path that it took"))
        if load and load.bytes_per_s is not None
    ]


def _nats(history: History, peer: LoggedNode, plans: dict[Family, RoundPlanned], crossed: bool) -> list[str]:
    sentences = []
    # As the plans saw them: a later change of NAT does not explain an earlier result.
    for family, plan in sorted(plans.items()):
        sentences.append(network.describe(history.name, profile_in(plan.nat), family))
        sentences.append(network.describe(peer.name, profile_in(plan.peer_nat), family))
        if meaning := _CLASSES.get(plan.class_ or ""):
            sentences.append(f"With {history.name} sending, that is class {plan.class_}: {meaning}.")
    if not plans or not crossed or Family.IPV4 not in plans:
        sentences += network.own_nats(history, but=plans)
    if not plans:
        # Only a simulation's log, or several nodes' logs together, hold the peer's own findings.
        theirs = network.own_nats(History(history.reader, peer))
        sentences += theirs or [f"The log does not hold the NAT of {peer.name}."]
    if not crossed and not any(plan.obstacle is Obstacle.UDP_BLOCKED for plan in plans.values()):
        sentences += network.lacks_ipv6(history)
    if network.is_udp_blocked(history):
        sentences += network.homes(history)
    return sentences + network.port_mapping(history)


def _fallback(history: History, routes: Rows, crossed: bool) -> list[str]:
    last = [] if crossed else only(Fallback, routes)[-1:]
    return [f"{history.at(row)}: The advertised address came first. {row.reason}" for row in last]


def _tried(history: History, rounds: Rows, crossed: bool) -> list[str]:
    if crossed and not rounds:
        return ["No punch was needed: one of the two reached the other's advertised address."]
    # A plan for the relay is followed by a row that says the same, with when it will be looked at again.
    told = [row for row in rounds if (row.kind, row.outcome) != (Kind.PLAN, Method.RELAY)]
    sentences = [f"{history.at(row)}: {_round(row)}" for row in told]
    if crossed and isinstance(rounds[-1].entry, AttemptGivenUp | RoundMissed):
        sentences.append("The present path opened without a punch by this node.")
    return sentences


def _round(row: Logged[Entry]) -> str:
    match entry := row.entry:
        case RoundPlanned():
            method = Method.DIRECT if entry.technique is Technique.ADVERTISED else row.outcome
            how = f"{_METHODS.get(method, method)} over IPv{entry.family:d}"
            # A plan's first sentence names the NATs, which have a section of their own.
            reason = row.reason.partition(". ")[2] or row.reason
            if not entry.round:
                return f"It opened by {how}. {reason}"
            return f"Round {entry.round}: {how}, with a chance of {entry.chance:.0%}. {reason}"
        case RoundOpened():
            took = f" after {format_duration(entry.seconds)} on the relay" if entry.seconds else ""
            return f"It worked{took}. {row.reason}{_spent(entry)}"
        case RoundMissed():
            return f"It failed. {row.reason}{_spent(entry)}"
        case AttemptGivenUp():
            pause = entry.retry_in_s
            again = f" It looks again after {format_duration(pause)}, if there is traffic." if pause else ""
            return f"{'It gave up.' if entry.rounds else 'No punch was tried.'} {row.reason}{again}"
    return row.reason


def _spent(entry: RoundOpened | RoundMissed) -> str:
    counts = ((entry.packets, "packet"), (entry.mappings, "mapping"))
    spent = [f"{count:,} {unit}{'s' * (count != 1)}" for count, unit in counts if count]
    return f" This side spent {' and '.join(spent)}." if spent else ""


def _earlier(history: History, paths: Rows, now: Logged[Entry]) -> list[str]:
    """Only if something happened besides the usual start on the relay."""
    before = [row for row in paths if row.seq < now.seq]
    if all(isinstance(row.entry, OnRelay) and not row.entry.cause for row in before):
        return []
    return [f"{history.at(row)}: {row.outcome}. {row.reason}" for row in before[-_SHOWN_CHANGES:]]


def _advice_on_move(history: History, peer: LoggedNode, now: Entry) -> list[str]:
    """For traffic that has left a UDP path which still answers."""
    if not _detour_from(now) and not _over_tcp(now):
        return []
    between = f"between {history.name} and {peer.name}"
    again = "While there is traffic the node tests the path again, and goes back when it has recovered."
    match _move_cause(now):
        case MoveCause.RATE:
            return [f"Look for a limit on the rate of UDP {between}.", again]
        case MoveCause.LOSS:
            return [f"Look for a firewall, tunnel or bad link {between} that drops large datagrams.", again]
        case MoveCause.PEER | MoveCause.FAILOVER if _detour_from(now):
            return [f"For the measurements, see the rows above, or run `why {history.name}` on {peer.name}."]
    return []


def _advice(history: History, peer: LoggedNode, given_up: AttemptGivenUp | None, now: Entry) -> list[str]:
    if _reached(now) is Reached.UNREACHABLE:
        return [
            f"Check that {peer.name} is running, has joined this overlay and has not blocked {history.name}."
        ]
    if network.is_udp_blocked(history):
        return [network.how_to_allow_udp(history)]
    if _reached(now) is Reached.DIRECT:
        return [f"Allow UDP between {history.name} and {peer.name}."] if _over_tcp(now) else []
    if given_up is None:
        return [
            f"Keep traffic flowing, as with `overlay-agent ping {peer.name} --until-direct`, and ask again."
        ]
    advice = list(given_up.advice) or [f"Look at the other end: run `why {history.name}` there."]
    if history.port_mapping is None:
        return advice
    # The planner does not know that this node's router was asked already.
    instead = [network.how_to_open_a_port(history), f"Or run {peer.name} with --port-mapping."]
    return [each for said in advice for each in (instead if "--port-mapping" in said else [said])]
