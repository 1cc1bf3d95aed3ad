"""Whether to believe a new test of a NAT, what to keep of the earlier ones, and when to test again."""

from collections.abc import Sequence
from enum import Enum, auto

from attrs import evolve, frozen

from planner.address import Address
from planner.findings import is_complete, narrow_filtering, narrow_mapping, with_finding
from planner.profile import Allocation, Dependence, NatProfile, NatType

FIRST_RETRY_S, RETRY_GROWTH = 2.0, 3
LAST_RETRY_S = 300.0


class Ruling(Enum):
    # The test told nothing, so the profile stands.
    FAILED = auto()
    # It contradicts the profile, which stands until a second test does too.
    DOUBTED = auto()
    SAME_NAT = auto()
    # Nothing that was known still counts, the binding lifetime included.
    NEW_NAT = auto()


@frozen
class Revision:
    ruling: Ruling
    profile: NatProfile
    reason: str


def revise(old: NatProfile, found: NatProfile, *, in_doubt: bool = False) -> Revision:
    """`in_doubt` says that an earlier test contradicted `old`, and none has cleared it since."""
    if found.nat is None and found.udp is not False:
        if old.nat is not None or (old.udp is False and found.udp is None):
            return Revision(Ruling.FAILED, old, "the test told nothing")
        return Revision(Ruling.SAME_NAT, found, "nothing is known yet")
    if old.nat is None:
        return Revision(Ruling.NEW_NAT, found, "nothing was known before")
    if found.mapped and not set(_ips(found)) & set(_ips(old)):
        return Revision(Ruling.NEW_NAT, found, "the public address is another")
    moved = _cone_moved(old, found)
    if _contradicts(old, found):
        if in_doubt or moved:
            second = "a second test" if in_doubt else "the change of the mapped port"
            return Revision(Ruling.NEW_NAT, found, f"{second} confirms that the NAT behaves otherwise")
        return Revision(Ruling.DOUBTED, old, "one test contradicted the last verdict")
    if moved or _allocates_otherwise(old, found):
        ruling = Ruling.SAME_NAT if found.type is old.type else Ruling.NEW_NAT
        return Revision(ruling, found, "the ports have changed, so the router may have too")
    return Revision(Ruling.SAME_NAT, _merge(old, found), "the test agrees with what was known")


def _ips(profile: NatProfile) -> tuple[str, ...]:
    return (*profile.public_ips, profile.mapped.ip) if profile.mapped else profile.public_ips


def _cone_moved(old: NatProfile, found: NatProfile) -> bool:
    """Behind any other NAT, each observer sees another port anyway."""
    if old.mapping is not Dependence.INDEPENDENT or not old.mapped or not found.mapped:
        return False
    return old.mapped.port != found.mapped.port


def _contradicts(old: NatProfile, found: NatProfile) -> bool:
    return (
        found.nat != old.nat
        or set(found.possible_mappings).isdisjoint(old.possible_mappings)
        or set(found.possible_filterings).isdisjoint(old.possible_filterings)
    )


def _allocates_otherwise(old: NatProfile, found: NatProfile) -> bool:
    return old.allocation is not found.allocation and not (
        Allocation.UNKNOWN in (old.allocation, found.allocation) or _saw_only_first_ports(old, found)
    )


def _saw_only_first_ports(old: NatProfile, found: NatProfile) -> bool:
    return (old.allocation, found.allocation) == (Allocation.PRESERVE_THEN_SEQUENTIAL, Allocation.PRESERVING)


def _merge(old: NatProfile, found: NatProfile) -> NatProfile:
    # The newer hint goes first.
    merged = narrow_mapping(found, old.possible_mappings, old.likely_mapping)
    merged = narrow_filtering(merged, old.possible_filterings, old.likely_filtering)
    merged = narrow_mapping(merged, likely=found.likely_mapping)
    merged = narrow_filtering(merged, likely=found.likely_filtering)
    if old.allocation not in (found.allocation, Allocation.UNKNOWN):
        merged = evolve(
            with_finding(merged, "allocation", old.allocation),
            delta=old.delta,
            delta_confidence=old.delta_confidence,
            drift=old.drift,
            port_range=old.port_range,
        )
    if not found.public_ips or set(found.public_ips) == set(old.public_ips):
        merged = evolve(merged, public_ips=old.public_ips)
    return with_finding(merged, "mapped", found.mapped or old.mapped) if old.mapped else merged


@frozen
class NatSighting:
    """Where a peer at the IP address `by` sees the node's main socket."""

    by: str
    mapped: Address


def with_sightings(profile: NatProfile, sightings: Sequence[NatSighting]) -> NatProfile:
    """A peer with a direct path is a second observer, though only of the one socket.

    The first sighting is of a flow that this node opened, so no forwarded port can have given it its address.
    """
    if not sightings:
        return profile
    home, *others = sightings
    ips = _ips(profile)
    ports = {each.mapped.port for each in others if each.by not in (home.by, *ips) and each.mapped.ip in ips}
    if not profile.nat or not ports or home.mapped.ip not in ips:
        return profile
    if home.mapped.port in ports:
        return narrow_mapping(profile, (Dependence.INDEPENDENT,))
    # Another port proves nothing: Linux gives a cone one after an early packet from the peer.
    if profile.allocation not in (Allocation.SEQUENTIAL, Allocation.RANDOM):
        return profile
    return narrow_mapping(profile, likely=profile.possible_mappings[-1])


def doubt_after(ruling: Ruling, doubted: NatProfile | None, found: NatProfile) -> NatProfile | None:
    """The findings that contradict the profile. A test that fits both does not clear them."""
    if ruling is Ruling.DOUBTED:
        return found
    if doubted is None or ruling is Ruling.NEW_NAT:
        return None
    return doubted if ruling is Ruling.FAILED or not _contradicts(doubted, found) else None


def is_settled(believed: NatProfile, found: NatProfile) -> bool:
    """Whether the test that gave `found` left nothing to look into.

    A full cone's role rests on its filtering, which only a test shows, so an earlier finding will not do.
    """
    unchecked = believed.type is NatType.FULL_CONE and found.filtering is Dependence.UNKNOWN
    return is_complete(believed) and not unchecked


def wait_before_retest(
    profile: NatProfile, *, settled: bool, misses: int, hopeless: bool, regular_s: float
) -> float:
    """`misses` counts the tests in a row before this one that settled nothing.

    `hopeless` says that the helpers at hand have told all that they can, so that only a new one will help.
    """
    if settled or hopeless:
        return regular_s
    if profile.udp is False:
        return min(regular_s, LAST_RETRY_S)
    return min(FIRST_RETRY_S * RETRY_GROWTH ** min(misses, 8), LAST_RETRY_S)
