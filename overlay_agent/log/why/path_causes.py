"""The cause and the certainty behind the way that a peer is reached, or is not."""

from itertools import takewhile

from overlay_agent.base.decisions import Kind
from overlay_agent.base.decisions.home import HomeOutcome
from overlay_agent.base.decisions.path import PathTransport
from overlay_agent.log.query import LoggedNode, Row
from overlay_agent.log.why import network
from overlay_agent.log.why.history import History
from overlay_agent.log.why.traversal import PunchDiagnosis
from peers.refusal import RefusalCode
from planner.causes import Cause, Certainty, Diagnosis
from planner.traversal.plan import Finding, Obstacle
from planner.unanswered import SLOW_S
from planner.ways import LOSSY, MoveCause

_OBSTACLES: dict[str, Cause] = {
    Obstacle.UDP_BLOCKED: Cause.UDP_BLOCKED,
    Obstacle.RANDOM_PORTS: Cause.NATS_OUT_OF_REACH,
    Obstacle.ADDRESS_POOL: Cause.NATS_OUT_OF_REACH,
    Obstacle.NO_HAIRPIN: Cause.NO_HAIRPIN,
    Obstacle.METHOD_OFF: Cause.METHOD_OFF,
    Obstacle.UNWITNESSED: Cause.UNWITNESSED,
    Obstacle.NO_ADDRESS: Cause.NO_SHARED_ADDRESS,
    Cause.OLD_VERSION: Cause.OLD_VERSION,
    Finding.OVER_BUDGET: Cause.OVER_BUDGET,
    Finding.REFUSED: Cause.REFUSED,
}
_REFUSALS: dict[str, Cause] = {RefusalCode.FULL: Cause.INBOX_FULL, RefusalCode.STORAGE: Cause.STORAGE_FAILED}
# What small frames amount to on a path that drops all large ones.
_TRICKLE_BYTES_PER_S = 1000
_ASK_AGAIN = "Ask again after a transfer while nothing else uses the two lines."


def of_refusal(row: Row) -> Diagnosis:
    return Diagnosis(_REFUSALS.get(row.evidence.get("code", ""), Cause.REFUSED), Certainty.MEASURED)


def of_silence(history: History, row: Row) -> Diagnosis:
    """The node diagnosed it at the time, unless it was of a version that did not."""
    refusals = [each for each in history.of_this_run(Kind.HOME) if each.outcome == HomeOutcome.REFUSED]
    if not history.homes and refusals and refusals[-1].evidence.get("code") == RefusalCode.FULL:
        # Having no home is then a fact, but the peer may be gone as well.
        return Diagnosis(Cause.SUPERNODE_FULL, Certainty.LIKELY, (Cause.PEER_GONE,), "Add a supernode.")
    found = row.evidence
    try:
        others = tuple(map(Cause, found["other_causes"]))
        return Diagnosis(Cause(found["cause"]), Certainty(found["certainty"]), others, found["settled_by"])
    except (KeyError, ValueError):
        return Diagnosis(Cause.PEER_GONE, Certainty.UNKNOWN, (Cause.PARTITION, Cause.SLOW_LINE))


def of_open_path(history: History, row: Row, paths: list[Row]) -> Diagnosis:
    """Traffic may have left it."""
    found = row.evidence
    over_tcp = found.get("transport") == PathTransport.TCP
    if over_tcp or "instead_of" in found:
        if diagnosis := _of_move(_leaving_move(row, paths)):
            return diagnosis
        if not over_tcp:
            return Diagnosis(Cause.OTHER_END_CHOSE, Certainty.MEASURED, (Cause.THROTTLED, Cause.DATA_LOST))
        return _of_blocked_udp(history)
    slow = (found.get("rtt_ms") or 0) >= 1000 * SLOW_S
    return Diagnosis(Cause.PATH_OPEN, Certainty.MEASURED, (Cause.SLOW_LINE,) if slow else ())


def _of_move(move: Row) -> Diagnosis | None:
    left, taken = move.evidence.get("left", {}), move.evidence.get("taken", {})
    dead = left.get("loss") == 1 and left.get("bytes_per_s", 0) < _TRICKLE_BYTES_PER_S
    match move.evidence.get("cause"):
        case MoveCause.RATE if left.get("loss", 0) >= LOSSY:
            # A test may be eight packets long, and chance or reordering alone can take most of them.
            return Diagnosis(Cause.THROTTLED, Certainty.LIKELY, (Cause.DATA_LOST,), _ASK_AGAIN)
        case MoveCause.RATE:
            return Diagnosis(Cause.THROTTLED, Certainty.MEASURED)
        case MoveCause.LOSS if dead and taken.get("loss", 0) < LOSSY:
            # The other way is the control: where it lost much too, a line that both share was full.
            return Diagnosis(Cause.DATA_LOST, Certainty.MEASURED)
        case MoveCause.LOSS:
            # A full queue also drops a part of a test, and on a lossy line its count may never come back.
            return Diagnosis(
                Cause.DATA_LOST, Certainty.LIKELY, (Cause.THROTTLED, Cause.SLOW_LINE), _ASK_AGAIN
            )
    return None


def _leaving_move(row: Row, paths: list[Row]) -> Row:
    """On a detour, the move which left the path, and not a later one from relay to relay."""
    detour = list(takewhile(lambda each: "instead_of" in each.evidence, reversed(paths)))
    return (detour or [row])[-1]


def of_relay(history: History, peer: LoggedNode, punch: PunchDiagnosis | None) -> Diagnosis:
    ping = f"Run `overlay-agent ping {peer.name} --until-direct`, and ask again."
    check = "Run `overlay-agent check` at both ends, against a STUN server with two addresses."
    if network.is_udp_blocked(history):
        return _of_blocked_udp(history)
    if punch is None:
        return Diagnosis(Cause.NOT_PUNCHED_YET, Certainty.UNKNOWN, (Cause.NATS_OUT_OF_REACH,), ping)
    if punch.cause in _OBSTACLES:
        return Diagnosis(_OBSTACLES[punch.cause], _sure(punch.certain), (), None if punch.certain else check)
    if punch.cause == Finding.NO_SIGNAL:
        return Diagnosis(Cause.PEER_GONE, Certainty.UNKNOWN, (Cause.SLOW_LINE, Cause.PARTITION), ping)
    return Diagnosis(Cause.NATS_OUT_OF_REACH, Certainty.UNKNOWN, (Cause.UDP_BLOCKED, Cause.PARTITION), check)


def _of_blocked_udp(history: History) -> Diagnosis:
    if network.is_own_udp_blocked(history):
        return Diagnosis(Cause.UDP_BLOCKED, Certainty.MEASURED)
    check = f"Run `overlay-agent check` on {history.name}, against a STUN server on another host."
    return Diagnosis(Cause.UDP_BLOCKED, Certainty.LIKELY, (), check)


def _sure(measured: bool) -> Certainty:
    return Certainty.MEASURED if measured else Certainty.LIKELY
