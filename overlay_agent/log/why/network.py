"""Sentences about the network that a node is on."""

from collections.abc import Container

from overlay_agent.base.decisions.nat import PortMappingOutcome, RouterAnswer
from overlay_agent.base.decisions.role import MappingTrialOutcome
from overlay_agent.log.why.history import History
from overlay_agent.nat.discovery.meaning import status_lines
from planner.address import Family
from planner.causes import Cause, Certainty, Diagnosis
from planner.profile import Allocation, Dependence, NatProfile, NatType
from planner.scope import Scope, scope_of
from planner.traversal.wording import describe_nat

_MAPPING = {
    Dependence.INDEPENDENT: "keeps one public port for all destinations",
    Dependence.ADDRESS: "takes a new public port for each address it talks to",
    Dependence.ADDRESS_AND_PORT: "takes a new public port for each address and port it talks to",
}
_FILTERING = {
    Dependence.INDEPENDENT: "lets anyone in",
    Dependence.ADDRESS: "lets in only the addresses that it has sent to",
    Dependence.ADDRESS_AND_PORT: "lets in only the addresses and ports that it has sent to",
}


def describe(who: str, profile: NatProfile, family: Family) -> str:
    start = f"On IPv{family:d}, {who} {describe_nat(profile)}"
    if profile.type is NatType.OPEN and profile.mapped and scope_of(profile.mapped.ip) is not Scope.PUBLIC:
        return f"On IPv{family:d}, {who} is open to its own network, at {profile.mapped}."
    if profile.type is NatType.UNKNOWN:
        if profile.nat is None:
            start = f"On IPv{family:d}, {who} could not test its network"
        elif profile.nat is False:
            start = f"On IPv{family:d}, {who} has no NAT, and could not test for a firewall"
        return " ".join([f"{start}.", *status_lines(profile)[1:]])
    if profile.type in (NatType.OPEN, NatType.UDP_BLOCKED):
        return f"{start}."
    if profile.type is NatType.FIREWALL:
        return f"{start}, which {_FILTERING[profile.filtering]}."
    ports = ""
    if profile.mapping is not Dependence.INDEPENDENT:
        if profile.allocation is Allocation.RANDOM:
            ports = ", at random"
        elif profile.delta:
            ports = f", in steps of {profile.delta:+d}"
    pool = f" It uses {len(profile.public_ips)} public addresses." if len(profile.public_ips) > 1 else ""
    return f"{start}: it {_MAPPING[profile.mapping]}{ports}, and {_FILTERING[profile.filtering]}.{pool}"


def own_nats(history: History, but: Container[Family] = ()) -> list[str]:
    rows = history.nats.items()
    return [describe(history.name, row.entry.profile, family) for family, row in rows if family not in but]


def lacks_ipv6(history: History) -> list[str]:
    if Family.IPV6 in history.nats or not history.nats:
        return []
    return [f"{history.name} has reached no peer over IPv6."]


def port_mapping(history: History) -> list[str]:
    if row := history.port_mapping:
        protocol = row.entry.protocol if isinstance(row.entry, RouterAnswer) else None
        wait = " Peers have not confirmed that yet." if row.outcome == PortMappingOutcome.MAPPED else ""
        return [f"Port mapping is on{f' ({protocol})' if protocol else ''}. {row.reason}{wait}"]
    return []


def homes(history: History) -> list[str]:
    if not history.homes:
        return []
    names = " and ".join(
        f"{row.peer}{' (over TCP)' if row.entry.transport == 'tcp' else ''}" for row in history.homes
    )
    return [f"{history.name} is reached through its home{'s' if len(history.homes) > 1 else ''} {names}."]


def is_udp_blocked(history: History) -> bool:
    return bool(history.nats) and all(row.outcome == NatType.UDP_BLOCKED for row in history.nats.values())


def is_own_udp_blocked(history: History) -> bool:
    """One home that ignores UDP may have the fault at its own end, so it takes two to be sure."""
    return is_udp_blocked(history) and len(history.homes) > 1


def blocked_udp(history: History) -> Diagnosis:
    if is_own_udp_blocked(history):
        return Diagnosis(Cause.UDP_BLOCKED, Certainty.MEASURED)
    check = f"Run `overlay-agent check` on {history.name}, against a STUN server on another host."
    return Diagnosis(Cause.UDP_BLOCKED, Certainty.LIKELY, (), check)


def how_to_allow_udp(history: History) -> str:
    here = f"Allow UDP, out and back, in the firewall in front of {history.name}."
    if is_own_udp_blocked(history):
        return here
    return f"{here} The fault could also be at the supernode, so see that UDP gets in there."


def how_to_open_a_port(history: History) -> str:
    """Suggests port mapping only to a node that has not tried it."""
    match history.port_mapping and history.port_mapping.outcome:
        case None:
            return (
                f"Run {history.name} with --port-mapping, or forward a UDP port to it on the router and "
                "give it --advertise."
            )
        case PortMappingOutcome.DOUBLE_NAT | MappingTrialOutcome.UNCONFIRMED:
            return (
                f"Forward a UDP port to {history.name} on every NAT in front of it, and give it --advertise. "
                "If one of them is the provider's, ask for a public address."
            )
    return f"Forward a UDP port to {history.name} on the router, and give it --advertise."
