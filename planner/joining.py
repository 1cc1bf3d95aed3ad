"""Why a node finds no supernode."""

from planner.causes import Cause, Certainty, Diagnosis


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
    return Diagnosis(Cause.HUB_DOWN, Certainty.UNKNOWN, (Cause.PARTITION, Cause.NO_NETWORK), settled_by)
