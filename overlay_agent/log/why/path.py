"""Why a node reaches a peer by the path that it does."""

from enum import StrEnum

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.delivery import DeliveryOutcome
from overlay_agent.base.decisions.home import HomeOutcome
from overlay_agent.base.decisions.path import PathOutcome, PathTransport
from overlay_agent.base.decisions.route import RouteOutcome
from overlay_agent.base.decisions.traversal import TraversalOutcome
from overlay_agent.base.errors import OverlayError
from overlay_agent.log.query import LoggedNode, Row
from overlay_agent.log.why import network, path_causes, traversal
from overlay_agent.log.why.history import Explanation, History, family_of
from planner.address import Family
from planner.traversal.plan import Obstacle
from planner.ways import MoveCause


class Reached(StrEnum):
    DIRECT = "direct"
    RELAYED = "relayed"
    UNREACHABLE = "unreachable"


# The rows that say how a peer is reached.
_STATES: dict[tuple[str, str], Reached] = {
    (Kind.PATH, PathOutcome.DIRECT): Reached.DIRECT,
    (Kind.PATH, PathOutcome.RELAYED): Reached.RELAYED,
    (Kind.PATH, PathOutcome.LOST): Reached.UNREACHABLE,
    (Kind.HOME, HomeOutcome.ATTACHED): Reached.DIRECT,
    (Kind.ROUTE, RouteOutcome.UNREACHABLE): Reached.UNREACHABLE,
}
_SHOWN_CHANGES = 4

# Takeda, Figure 5.1.
_CLASSES = {
    "I": "the receiver is open",
    "II": "the receiver keeps one public port, which the sender can aim at",
    "III": "the receiver's port changes, but the sender can let it in and answer where it came from",
    "IV": "a port that changes meets a filter on ports or another such port, the hardest case",
}


def explain_path(history: History, peer: LoggedNode) -> Explanation:
    paths, routes = history.rows(Kind.PATH, peer), history.rows(Kind.ROUTE, peer)
    attempts = history.rows(Kind.PLAN, peer) + history.rows(Kind.TRAVERSAL, peer)
    rounds = traversal.last_attempt(sorted(attempts, key=lambda row: row.seq))
    homes = history.rows(Kind.HOME, peer)
    # Failures that a success has followed are over.
    over = max((row.seq for row in routes if row.outcome == DeliveryOutcome.REACHED), default=-1)
    failures = [row for row in routes if row.seq > over]
    states = [row for row in paths + failures + homes if (row.kind, row.outcome) in _STATES]
    if not states and not rounds and not routes:
        raise OverlayError(
            f"The log shows no traffic between {history.name} and {peer.name}. "
            f"Run `overlay-agent ping {peer.name}`, then ask again."
        )
    now = max(states or rounds or routes, key=lambda row: row.seq)
    # A home's row may only repeat a move, without its reason.
    if now.kind == Kind.HOME and paths and paths[-1].time == now.time and "cause" in paths[-1].evidence:
        now, homes = paths[-1], [row for row in homes if row is not now]
    # On a detour the NATs were crossed, so they are not what stands in the way.
    crossed = _reached(now) is Reached.DIRECT or "instead_of" in now.evidence
    plans = {family_of(row): row for row in rounds if row.kind == Kind.PLAN}
    punch = None if crossed else traversal.diagnose(rounds)
    refusals = [row for row in failures if row.outcome == DeliveryOutcome.REFUSED and row.seq > now.seq][-1:]
    if refusals:
        diagnosis = path_causes.of_refusal(refusals[0])
    elif _reached(now) is Reached.UNREACHABLE:
        diagnosis = path_causes.of_silence(history, now)
    elif crossed:
        diagnosis = path_causes.of_open_path(history, now, paths)
    else:
        diagnosis = path_causes.of_relay(history, peer, punch)
    return Explanation(
        outcome=_reached(now),
        summary=_summary(history, peer, now, [row for row in paths + homes if row.seq > now.seq]),
        sections={
            "The last message": [f"{history.at(row)}: {row.reason}" for row in refusals],
            "What was measured": _measured(now),
            "The NATs": _nats(history, peer, plans, crossed),
            "What was tried": _fallback(history, routes, crossed) + traversal.tried(history, rounds, crossed),
            "What was assumed": list(punch.assumed) if punch else [],
            "Before that": _earlier(history, paths, now),
        },
        advice=_advice_on_move(history, peer, now) or _advice(history, peer, rounds, now),
        diagnosis=diagnosis,
    )


def _reached(row: Row) -> Reached:
    if (row.kind, row.outcome) == (Kind.TRAVERSAL, TraversalOutcome.DIRECT):
        return Reached.DIRECT
    return _STATES.get((row.kind, row.outcome), Reached.RELAYED)


def _over_tcp(row: Row) -> bool:
    return row.evidence.get("transport") == PathTransport.TCP


def _summary(history: History, peer: LoggedNode, now: Row, later: list[Row]) -> str:
    found, when = now.evidence, history.at(now)
    ends = [
        row
        for row in later
        if row.outcome in (PathOutcome.CLOSED, HomeOutcome.LOST) or now.kind == row.kind == Kind.HOME
    ]
    ended = history.ended_after(now)
    if ends and not ended:
        ended = f"That ended at {history.at(ends[-1])}. {ends[-1].reason}"
    if now.outcome == PathOutcome.LOST:
        return f"{history.name} had no path to {peer.name} from {when}. {now.reason} {ended or ''}".strip()
    if _reached(now) is Reached.UNREACHABLE:
        return f"{history.name} could not reach {peer.name} at {when}, by any path. {now.reason}"
    if _reached(now) is Reached.DIRECT:
        how = f"directly{' over TCP' if _over_tcp(now) else ''}, at {found.get('address')}"
        more = [f"{peer.name} is one of its homes."] if now.kind == Kind.HOME and not ended else []
        if "cause" in found:
            more.append(now.reason)
        elif found.get("rtt_ms"):
            more.append(f"A round trip took {found['rtt_ms']:g} ms.")
        mtu = history.last(Kind.MTU, peer)
        if mtu and mtu.evidence.get("address") == found.get("address"):
            more.append(f"The path carries packets of {mtu.evidence.get('path_mtu')} bytes.")
    else:
        how, more = (
            _relay(history, found.get("via") or found.get("via_id")),
            [now.reason] if now.kind == Kind.PATH else [],
        )
        if "instead_of" in found and not ended:
            more.append(f"The direct path to {found['instead_of']} is still open.")
    verb, since = ("reached", "from") if ended else ("reaches", "since")
    return " ".join([f"{history.name} {verb} {peer.name} {how}, {since} {when}.", *more, ended or ""]).strip()


def _measured(now: Row) -> list[str]:
    """The tests with data that the last move rested on."""
    return [
        f"{way} delivered {load['bytes_per_s'] / 1000:,.0f} kB/s, and lost {load['loss']:.0%} of a test."
        for key, way in (("left", "The way that traffic left"), ("taken", "The way that it took"))
        if "bytes_per_s" in (load := now.evidence.get(key, {}))
    ]


def _relay(history: History, via: str | None) -> str:
    """The row names the relay by its id if the node had no session with it."""
    if not via:
        return "through a relay"
    if len(via) == len(history.node.id):
        known = history.reader.members_with_prefix(via)
        via = known[0].name if known else via[:12]
    return f"through the relay {via}"


def _nats(history: History, peer: LoggedNode, plans: dict[Family, Row], crossed: bool) -> list[str]:
    sentences = []
    # As the plans saw them: a later change of NAT does not explain an earlier result.
    for family, plan in sorted(plans.items()):
        found = plan.evidence
        sentences.append(network.describe(history.name, network.profile_in(found.get("nat")), family))
        sentences.append(network.describe(peer.name, network.profile_in(found.get("peer_nat")), family))
        if meaning := _CLASSES.get(found.get("class", "")):
            sentences.append(f"With {history.name} sending, that is class {found['class']}: {meaning}.")
    if not plans or not crossed or Family.IPV4 not in plans:
        sentences += network.own_nats(history, but=plans)
    if not plans:
        # Only a simulation's log, or several nodes' logs together, hold the peer's own findings.
        theirs = network.own_nats(History(history.reader, peer))
        sentences += theirs or [f"The log does not hold the NAT of {peer.name}."]
    if not crossed and not any(
        plan.evidence.get("obstacle") == Obstacle.UDP_BLOCKED for plan in plans.values()
    ):
        sentences += network.lacks_ipv6(history)
    if network.is_udp_blocked(history):
        sentences += network.homes(history)
    return sentences + network.port_mapping(history)


def _fallback(history: History, routes: list[Row], crossed: bool) -> list[str]:
    fallbacks = [row for row in routes if row.outcome == RouteOutcome.FALLBACK]
    if not fallbacks or crossed:
        return []
    return [f"{history.at(fallbacks[-1])}: The advertised address came first. {fallbacks[-1].reason}"]


def _earlier(history: History, paths: list[Row], now: Row) -> list[str]:
    """Only if something happened besides the usual start on the relay."""
    before = [row for row in paths if row.seq < now.seq]
    if all(row.outcome == PathOutcome.RELAYED and "cause" not in row.evidence for row in before):
        return []
    return [f"{history.at(row)}: {row.outcome}. {row.reason}" for row in before[-_SHOWN_CHANGES:]]


def _advice_on_move(history: History, peer: LoggedNode, now: Row) -> list[str]:
    """For traffic that has left a UDP path which still answers."""
    if "instead_of" not in now.evidence and not _over_tcp(now):
        return []
    between = f"between {history.name} and {peer.name}"
    again = "While there is traffic the node tests the path again, and goes back when it has recovered."
    match now.evidence.get("cause"):
        case MoveCause.RATE:
            return [f"Look for a limit on the rate of UDP {between}.", again]
        case MoveCause.LOSS:
            return [f"Look for a firewall, tunnel or bad link {between} that drops large datagrams.", again]
        case MoveCause.PEER | MoveCause.FAILOVER if "instead_of" in now.evidence:
            return [f"For the measurements, see the rows above, or run `why {history.name}` on {peer.name}."]
    return []


def _advice(history: History, peer: LoggedNode, rounds: list[Row], now: Row) -> list[str]:
    if _reached(now) is Reached.UNREACHABLE:
        return [
            f"Check that {peer.name} is running, has joined this overlay and has not blocked {history.name}."
        ]
    if network.is_udp_blocked(history):
        return [network.how_to_allow_udp(history)]
    if _reached(now) is Reached.DIRECT:
        return [f"Allow UDP between {history.name} and {peer.name}."] if _over_tcp(now) else []
    last = rounds[-1] if rounds else None
    if last is None or last.kind == Kind.PLAN or last.outcome != TraversalOutcome.RELAYED:
        return [
            f"Keep traffic flowing, as with `overlay-agent ping {peer.name} --until-direct`, and ask again."
        ]
    advice: list[str] = last.evidence.get("advice") or [
        f"Look at the other end: run `why {history.name}` there."
    ]
    if history.port_mapping is None:
        return advice
    # The planner does not know that this node's router was asked already.
    instead = [network.how_to_open_a_port(history), f"Or run {peer.name} with --port-mapping."]
    return [each for said in advice for each in (instead if "--port-mapping" in said else [said])]
