"""From what a node saw to the cause of a fault: one function for each kind of fault.

A service calls one of these when it meets the fault, and logs the `Diagnosis` beside its evidence. The error
that a caller gets, `status` and `why` then all tell the same story, since none of them weighs it again.

Silence has many causes, so most verdicts are only likely, and name what else would look the same. A cause is
called measured only if no other could give the same evidence. The simulator holds each against the truth.
"""

from collections.abc import Sequence

from attrs import frozen

from planner.causes import Cause, Certainty, Diagnosis
from planner.estimator import LOSSY
from planner.profile import NatProfile, NatType
from planner.score import MoveCause
from planner.traversal.plan import Finding, Obstacle

# A lookup, a handshake and a request, through a relay, with a repeat or two.
ROUND_TRIPS_NEEDED = 8
SLOW_S = 1.0
# A home that passes packets to a dead client finds that out in about this time.
HOME_NOTICES_S = 15.0
# What small frames amount to on a path that drops all large ones.
TRICKLE_BYTES_PER_S = 1000

# A direct path fell silent, and no relay is left through which to ask after the peer.
NO_PATH = Diagnosis(
    Cause.PEER_GONE,
    Certainty.UNKNOWN,
    (Cause.PARTITION, Cause.SLOW_LINE),
    "Run `overlay-agent status` at the other end.",
)

# The keys are text because stored logs also hold an obstacle that the planner no longer has.
_PUNCH_CAUSES: dict[str, Cause] = {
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
# The two nodes know the first of these at first hand. The others follow once both NATs are fully measured.
_FIRST_HAND = (Obstacle.NO_ADDRESS, Obstacle.UNWITNESSED, Finding.REFUSED, Finding.OVER_BUDGET)
_FROM_THE_TYPES = (Obstacle.RANDOM_PORTS, Obstacle.METHOD_OFF, Cause.OLD_VERSION)


@frozen(kw_only=True)
class WaitEvidence:
    """What a node knew when it gave up. None stands for a question that got no answer."""

    timeout_s: float
    has_address: bool
    # It is a supernode itself, or one answers it.
    in_overlay: bool
    # Some peer answers on a direct path.
    hears_others: bool
    # Packets came late in the wait, from the peer or from a supernode whose path has failed.
    hears_faintly: bool
    line_rtt_s: float | None
    peer_rtt_s: float | None
    has_record: bool | None
    has_home: bool | None
    home_sees_it: bool | None
    # This node is a client, and no supernode has given it a place.
    homeless: bool = False


def diagnose_unanswered(seen: WaitEvidence, name: str) -> tuple[Diagnosis, str]:
    """The diagnosis, and a sentence that says what was seen."""
    there = f"Run `overlay-agent status` on {name}."
    hub = (
        "Run `overlay-agent status` on a supernode, which may run another version, "
        "and try another site from this machine."
    )
    slowest_s = max(seen.line_rtt_s or 0.0, seen.peer_rtt_s or 0.0)
    if not seen.in_overlay and not seen.hears_others and not seen.has_address:
        return Diagnosis(Cause.NO_NETWORK, Certainty.MEASURED), "This machine has no network address."
    if slowest_s >= SLOW_S and ROUND_TRIPS_NEEDED * slowest_s > seen.timeout_s:
        diagnosis = _likely(Cause.SLOW_LINE, Cause.PEER_GONE, Cause.PARTITION, "Try a longer time-out.")
        return diagnosis, f"A round trip takes {slowest_s:.1f} s, and reaching a peer takes several."
    if seen.hears_faintly:
        diagnosis = _likely(Cause.SLOW_LINE, Cause.PEER_GONE, Cause.PARTITION, "Try a longer time-out.")
        return diagnosis, "Some packets still came through, so a line is probably very slow or lossy."
    if not seen.in_overlay and seen.hears_others:
        diagnosis = _likely(Cause.HUB_DOWN, Cause.PARTITION, Cause.BLOCKED, hub)
        return diagnosis, "No supernode answers this node either, though other peers do."
    if not seen.in_overlay:
        diagnosis = Diagnosis(Cause.HUB_DOWN, Certainty.UNKNOWN, (Cause.PARTITION, Cause.SLOW_LINE), hub)
        return diagnosis, "No supernode answers this node either."
    if seen.homeless:
        diagnosis = _likely(Cause.SUPERNODE_FULL, Cause.PEER_GONE, Cause.SLOW_LINE, "Add a supernode.")
        return diagnosis, "A supernode answers this node, but none has given it a home."
    if seen.has_record is False:
        diagnosis = _likely(Cause.PEER_GONE, Cause.PARTITION, Cause.SUPERNODE_FULL, there)
        found = "The overlay holds no record of it, so it is probably not running, or runs another version."
        return diagnosis, found
    if seen.has_home is False:
        diagnosis = _likely(Cause.SUPERNODE_FULL, Cause.PEER_GONE, Cause.PARTITION, there)
        return diagnosis, "Its record names no home, so no supernode passes packets to it."
    if seen.home_sees_it is False:
        diagnosis = _likely(Cause.PEER_GONE, Cause.PARTITION, Cause.SLOW_LINE, there)
        return diagnosis, (
            "Its homes have no link to it, so it has probably stopped or lost its network, "
            "or now runs another version."
        )
    if seen.home_sees_it:
        diagnosis = Diagnosis(Cause.SLOW_LINE, Certainty.UNKNOWN, (Cause.BLOCKED, Cause.CLONED_KEY), there)
        if seen.timeout_s < HOME_NOTICES_S:
            diagnosis = Diagnosis(Cause.PEER_GONE, Certainty.UNKNOWN, (Cause.SLOW_LINE, Cause.BLOCKED), there)
        return diagnosis, "One of its homes still has a link to it."
    diagnosis = Diagnosis(Cause.PARTITION, Certainty.UNKNOWN, (Cause.SLOW_LINE, Cause.PEER_GONE), there)
    return diagnosis, "The supernodes gave no word of it in that time."


def diagnose_no_way_in(
    *, has_network: bool, tcp_refused: bool, heard_late: bool, other_version: bool
) -> Diagnosis:
    """`tcp_refused`: a connection to a supernode's port was answered with a reset.

    `heard_late`: a supernode's packet came after its link had been given up.
    `other_version`: a supernode has answered that it speaks another wire version.
    """
    if not has_network:
        return Diagnosis(Cause.NO_NETWORK, Certainty.MEASURED)
    if other_version:
        return Diagnosis(Cause.OTHER_VERSION, Certainty.MEASURED)
    if heard_late:
        settled_by = (
            "Its packets do come, late or seldom. See whether this machine's line is full or failing."
        )
        return Diagnosis(Cause.SLOW_LINE, Certainty.LIKELY, (Cause.PARTITION,), settled_by)
    if tcp_refused:
        # A firewall that rejects looks the same.
        settled_by = "See that the hub runs, in the same version as this node, and that its port is open."
        return Diagnosis(Cause.HUB_DOWN, Certainty.LIKELY, (Cause.UDP_BLOCKED,), settled_by)
    settled_by = (
        "See whether other members reach the hub, and whether this machine reaches anything else. "
        "A hub may also be silent to another version, and after `change-secret` to old tickets."
    )
    return Diagnosis(Cause.HUB_DOWN, Certainty.UNKNOWN, (Cause.PARTITION, Cause.SLOW_LINE), settled_by)


def diagnose_punch(stopped_by: str | None, nats: Sequence[NatProfile], name: str) -> Diagnosis:
    """Why an attempt to punch to that peer ended on the relay.

    `stopped_by` is the `Finding` that cut it short, or else the last plan's `Obstacle`. `nats` are the two
    NATs as that plan saw them, and are empty if there was no plan.
    """
    check = "Run `overlay-agent check` at both ends, against a STUN server with two addresses."
    if stopped_by == Finding.NO_SIGNAL:
        others = (Cause.SLOW_LINE, Cause.PARTITION)
        return Diagnosis(Cause.PEER_GONE, Certainty.UNKNOWN, others, _ping_again(name))
    if stopped_by not in _PUNCH_CAUSES:
        others = (Cause.UDP_BLOCKED, Cause.PARTITION)
        return Diagnosis(Cause.NATS_OUT_OF_REACH, Certainty.UNKNOWN, others, check)
    types_known = bool(nats) and all(nat.type is not NatType.UNKNOWN for nat in nats)
    if (
        stopped_by in _FIRST_HAND
        or (stopped_by in _FROM_THE_TYPES and types_known)
        or (stopped_by == Obstacle.NO_HAIRPIN and any(nat.hairpin is False for nat in nats))
    ):
        return Diagnosis(_PUNCH_CAUSES[stopped_by], Certainty.MEASURED)
    return Diagnosis(_PUNCH_CAUSES[stopped_by], Certainty.LIKELY, (), check)


def not_punched_yet(name: str) -> Diagnosis:
    return Diagnosis(Cause.NOT_PUNCHED_YET, Certainty.UNKNOWN, (Cause.NATS_OUT_OF_REACH,), _ping_again(name))


def diagnose_move(
    cause: MoveCause | None, *, bytes_per_s: float, loss: float, other_loss: float
) -> Diagnosis | None:
    """Why traffic left a path that still answers, or None if it was not for a fault of that path.

    `bytes_per_s` and `loss` are of the path that was left, and `other_loss` is of the one that was taken.
    """
    again = "Ask again after a transfer while nothing else uses the two lines."
    match cause:
        case MoveCause.RATE if loss >= LOSSY:
            # A test may be eight packets long, and chance or reordering alone can take most of them.
            return Diagnosis(Cause.THROTTLED, Certainty.LIKELY, (Cause.DATA_LOST,), again)
        case MoveCause.RATE:
            return Diagnosis(Cause.THROTTLED, Certainty.MEASURED)
        case MoveCause.LOSS if loss == 1 and bytes_per_s < TRICKLE_BYTES_PER_S and other_loss < LOSSY:
            # The other path is the control: where it lost much too, a line that both share was full.
            return Diagnosis(Cause.DATA_LOST, Certainty.MEASURED)
        case MoveCause.LOSS:
            # A full queue also drops a part of a test, and on a lossy line its count may never come back.
            return _likely(Cause.DATA_LOST, Cause.THROTTLED, Cause.SLOW_LINE, again)
    return None


def _ping_again(name: str) -> str:
    return f"Run `overlay-agent ping {name} --until-direct`, and ask again."


def _likely(cause: Cause, second: Cause, third: Cause, settled_by: str) -> Diagnosis:
    return Diagnosis(cause, Certainty.LIKELY, (second, third), settled_by)
