"""Plans in sentences, and as JSON."""

from collections.abc import Mapping
from typing import Any

from planner.nat_spec import format_nat_spec
from planner.profile import Allocation, NatProfile, NatType
from planner.traversal.hypotheses import Hypothesis
from planner.traversal.plan import Action, Finding, Obstacle, Plan, Side, Step
from planner.traversal.ports import ALL_PORTS

_OPEN_A_PORT = "Forward a UDP port to either node and give it --advertise, or run it with --port-mapping."
_USE_IPV6 = "Give both nodes IPv6."

_SECOND_OBSERVER = "A second public node, or --stun at another address, would measure these NATs fully."
_ADVICE: Mapping[Obstacle, tuple[str, ...]] = {
    Obstacle.UDP_BLOCKED: ("Allow outgoing UDP, and its replies, in that network's firewall.",),
    Obstacle.RANDOM_PORTS: (_OPEN_A_PORT, _USE_IPV6, "Turn off port randomisation on one of the routers."),
    Obstacle.ADDRESS_POOL: (_OPEN_A_PORT, _USE_IPV6),
    Obstacle.NO_HAIRPIN: ("Turn on NAT loopback on the router, or turn off its client isolation.", _USE_IPV6),
    Obstacle.METHOD_OFF: ("Raise max_method in that node's traversal settings.", _OPEN_A_PORT),
    Obstacle.UNWITNESSED: ("Make that node send all its traffic by one route, VPN or not.", _OPEN_A_PORT),
    Obstacle.NO_ADDRESS: ("Give both nodes UDP over the same IP version.",),
    Obstacle.EXHAUSTED: ("Look for a firewall that drops UDP on either machine.", _OPEN_A_PORT, _USE_IPV6),
}

FINDINGS: Mapping[Finding, str] = {
    Finding.NO_REPLY: "No probe was answered.",
    Finding.IRREGULAR_PORTS: "A NAT did not allocate its ports in the sequence that was measured.",
    Finding.NO_MEASUREMENT: "No supernode answered the request for a mapped address.",
    Finding.UNWITNESSED: "A burst was called for, to an address at which no supernode has seen that side.",
    Finding.OVER_BUDGET: "One side has used up its budget of packets, sockets or mappings for now.",
    Finding.NO_SIGNAL: "The signalling over the relay got no answer.",
    Finding.REFUSED: "The peer refused to take part.",
    Finding.PATH_DIED: "The path died.",
}

_NOT_A_NAT = {
    NatType.OPEN: "is open to the Internet",
    NatType.FIREWALL: "is behind a firewall",
    NatType.UDP_BLOCKED: "cannot use UDP",
    NatType.UNKNOWN: "has not fully classified its NAT",
}
_PORTS = {
    Allocation.PRESERVING: "keeps ports",
    Allocation.PRESERVE_THEN_SEQUENTIAL: "keeps a socket's first port",
    Allocation.SEQUENTIAL: "counts its ports",
    Allocation.RANDOM: "picks ports at random",
}

_FIXED_TEXT = {
    Action.OFFER_ADVERTISED: "Offer the advertised address.",
    Action.OFFER_LOCAL: "Offer the local addresses.",
    Action.REBIND: "Open a new socket, ask a supernode for its mapped address, and offer that.",
    Action.KEEP_PORT: "Open a new socket and offer its local port, which the NAT will keep.",
    Action.RECORD: "Record the source port of the first packet that arrives, and answer there.",
    Action.AIM_BACK: "Wait for a packet from the other side, and from then on aim at where it came from.",
    Action.HOLD: "Go on refreshing the mapping that the other side reaches, for as long as the path lasts.",
}


def advice_for(obstacle: Obstacle, *, assumed: bool) -> tuple[str, ...]:
    return _ADVICE[obstacle] + (_SECOND_OBSERVER,) * assumed


def describe_assumption(side: Side, hypothesis: Hypothesis) -> str:
    return (
        f"The {side}'s type is not fully measured; it is assumed to be {hypothesis.type}, "
        f"which the measurements give a chance of {min(0.99, max(0.01, hypothesis.chance)):.0%}."
    )


def describe_nat(profile: NatProfile) -> str:
    """The rest of a sentence that starts with who it is."""
    if profile.type is NatType.UNKNOWN and profile.nat and profile.allocation in _PORTS:
        return f"is behind a partly measured NAT that {_PORTS[profile.allocation]}"
    return _NOT_A_NAT.get(profile.type) or f"is behind a {format_nat_spec(profile)} NAT"


def describe_step(step: Step) -> str:
    again = ", and repeat until a reply comes" if step.repeat else ""
    match step.action:
        case Action.PREDICT:
            offer = "the port between the two" if step.count == 1 else f"the next {step.count} ports"
            return (
                f"Measure the NAT's port just before and after priming a new socket with TTL {step.ttl} "
                f"(more if that makes no mapping), and offer {offer}."
            )
        case Action.RESERVE:
            return f"Measure the NAT's port, offer the one {step.count} steps on, and keep other punches out."
        case Action.OPEN_SOCKETS:
            return f"Open {step.count} new sockets, and use them all."
        case Action.PRIME:
            return f"Prime: send with TTL {step.ttl}, which opens this NAT and expires before the other."
        case Action.INVITE:
            return f"Invite {_target(step)}{again}."
        case Action.SEND:
            return f"Send to {_target(step)}{again}."
        case Action.SEARCH:
            low, high = step.port_range or ALL_PORTS
            first = "" if (low, high) == ALL_PORTS else f", {low}–{high} first"
            return f"Probe up to {step.count} distinct random ports{first}, and stop at the first reply."
    return _FIXED_TEXT[step.action]


def plan_to_json(plan: Plan) -> dict[str, Any]:
    def steps_json(own: tuple[Step, ...]) -> list[dict[str, Any]]:
        return [
            {
                "order": plan.steps.index(step) + 1,
                "action": str(step.action),
                "text": describe_step(step),
                "count": step.count,
                "ttl": step.ttl,
                "repeat": step.repeat,
                "ports": list(step.ports),
            }
            for step in own
        ]

    return {
        "class": plan.pair_class and str(plan.pair_class),
        "method": str(plan.method),
        "sender": steps_json(plan.sender),
        "receiver": steps_json(plan.receiver),
        "chance": plan.chance,
        "packets": plan.packets,
        "mappings": plan.mappings,
        "reasons": list(plan.reasons),
        "assumptions": list(plan.assumptions),
        "advice": list(plan.advice),
    }


def _target(step: Step) -> str:
    if not step.ports:
        return (
            "the address that the other side offers" if step.count == 1 else f"{step.count} predicted ports"
        )
    if len(step.ports) == 1:
        return f"the predicted port {step.ports[0]}"
    return f"{step.count} predicted ports ({', '.join(map(str, step.ports[:4]))} … {step.ports[-1]})"
