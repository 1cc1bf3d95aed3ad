"""Whether a node's NAT allows it to be a supernode at all."""

from collections.abc import Sequence

from attrs import frozen

from planner.profile import Dependence, NatType

OPEN_TYPES = (NatType.OPEN, NatType.FULL_CONE)
# A filter may still be open to those whom an earlier run contacted from the same port.
OLD_HOLES_S = 300.0


@frozen(kw_only=True)
class Reachability:
    """What is known of the one address that the role rests on."""

    # None until a peer has reported it.
    address: str | None = None
    # The operator named it, or the router says that it has mapped it.
    claimed: bool = False
    loopback: bool = False
    # It is private, in an overlay that has public supernodes.
    hidden: bool = False
    # Its port is the local one.
    keeps_port: bool = False
    # For some time now, peers have been seeing the node at different ports.
    ports_differ: bool = False
    # What a few dial-backs showed, since the address or the NAT last changed.
    opened: bool | None = None
    # Discovery's findings, and why it has no more.
    udp: bool | None = None
    translated: bool | None = None
    mapping: Dependence = Dependence.UNKNOWN
    filtering: Dependence = Dependence.UNKNOWN
    # The mapping, or the filter, is known to depend on the peer, if not yet how.
    mapping_depends: bool = False
    filtering_depends: bool = False
    unknown_because: str = ""


@frozen
class Fitness:
    """`fit` is None while that is being found out."""

    fit: bool | None
    reason: str


@frozen
class DialResult:
    arrived: bool
    source_ip: str
    # The main socket had never sent to that IP address.
    from_stranger: bool = False


def judge_fitness(nat: NatType, reach: Reachability) -> Fitness:
    if (address := reach.address) is None:
        if nat is NatType.UDP_BLOCKED:
            return Fitness(False, "UDP is blocked, so no peer can reach this node directly.")
        return Fitness(None, "No peer has yet told this node its public address.")
    if reach.loopback:
        return Fitness(True, "The overlay is on loopback, where there is no NAT.")
    if reach.hidden:
        return Fitness(False, f"Peers see this node only at the private address {address}.")
    # Symmetric (a) and (d) let every dial-back in, yet their replies fail the caller's filter (Takeda §6.5).
    if reach.ports_differ and not reach.claimed:
        return Fitness(
            False, "Peers see this node at different ports, so its replies would not reach strangers."
        )
    if reach.mapping is Dependence.UNKNOWN and reach.mapping_depends and not reach.claimed:
        return Fitness(False, "The NAT takes a new port for each peer, which keeps strangers out.")
    if reach.translated and reach.mapping is Dependence.UNKNOWN and not (reach.keeps_port or reach.claimed):
        return Fitness(False, "The NAT changes ports, and it takes another member to tell if it is a cone.")
    if reach.opened:
        return Fitness(True, f"Peers reached {address} unasked, so that port is opened or forwarded.")
    if nat in OPEN_TYPES and not reach.claimed:
        return Fitness(True, f"Discovery says {nat}: mapping and filtering are endpoint-independent.")
    unless_opened = None if needs_trial(nat, reach) and reach.opened is None else False
    if reach.claimed:
        return Fitness(unless_opened, f"No peer has reached {address} unasked.")
    if nat is NatType.UNKNOWN and reach.filtering_depends:
        return Fitness(unless_opened, "Discovery found a filter, which keeps strangers out.")
    if nat is NatType.UNKNOWN and reach.mapping in (Dependence.UNKNOWN, Dependence.INDEPENDENT):
        why = reach.unknown_because or "discovery has not finished"
        return Fitness(None, f"The NAT's type is not known yet: {why.rstrip('.')}.")
    found = f"mapping is {reach.mapping} and filtering is {reach.filtering}"
    return Fitness(unless_opened, f"Discovery says {nat} ({found}), which keeps strangers out.")


def needs_trial(nat: NatType, reach: Reachability) -> bool:
    """Discovery uses fresh sockets, so it cannot see that one port is opened or forwarded."""
    if reach.address is None or reach.opened:
        return False
    return (
        reach.claimed
        or (not reach.loopback and reach.mapping is Dependence.INDEPENDENT and nat not in OPEN_TYPES)
        or (reach.udp is True and reach.mapping is Dependence.UNKNOWN and not reach.mapping_depends)
    )


def judge_trial(reach: Reachability, results: Sequence[DialResult], uptime_s: float) -> bool | None:
    """Whether a few dial-backs show the port to be open. None if they show nothing."""
    # A filter keyed by address lets a fresh port of a known host in, opened port or not.
    any_port = reach.filtering in (Dependence.ADDRESS_AND_PORT, Dependence.INDEPENDENT)
    strangers = reach.claimed or uptime_s > OLD_HOLES_S
    if any(each.arrived and (any_port or (each.from_stranger and strangers)) for each in results):
        return True
    # Where one known host gets in, another's failure is loss, and no sign of a filter.
    failed = [each for each in results if not each.arrived]
    shut = bool(failed) and (len(failed) == len(results) or any(each.from_stranger for each in failed))
    undecided = reach.filtering is Dependence.UNKNOWN and not shut
    return None if undecided else False
