"""Why a peer did not answer. Silence has many causes, so most verdicts are only likely, and name others."""

from attrs import frozen

from planner.causes import Cause, Certainty, Diagnosis

# A lookup, a handshake and a request, through a relay, with a repeat or two.
ROUND_TRIPS_NEEDED = 8
SLOW_S = 1.0
# A home that passes packets to a dead client finds that out in about this time.
HOME_NOTICES_S = 15.0


@frozen(kw_only=True)
class Sightings:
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


def diagnose_unanswered(seen: Sightings, name: str) -> tuple[Diagnosis, str]:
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
    if seen.has_record is False:
        diagnosis = _likely(Cause.PEER_GONE, Cause.PARTITION, Cause.SUPERNODE_FULL, there)
        found = "The overlay holds no record of it, so it is probably not running, or runs another version."
        return diagnosis, found
    if seen.has_home is False:
        diagnosis = _likely(Cause.SUPERNODE_FULL, Cause.PEER_GONE, Cause.PARTITION, there)
        return diagnosis, "Its record names no home, so no supernode passes packets to it."
    if seen.home_sees_it is False:
        diagnosis = _likely(Cause.PEER_GONE, Cause.PARTITION, Cause.HUB_DOWN, there)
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


def _likely(cause: Cause, second: Cause, third: Cause, settled_by: str) -> Diagnosis:
    return Diagnosis(cause, Certainty.LIKELY, (second, third), settled_by)
