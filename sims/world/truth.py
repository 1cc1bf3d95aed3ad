"""What is really so about a machine's network. Only scoring reads this; no node does."""

from collections.abc import Iterator
from typing import Literal

from planner.address import Family
from planner.causes import Certainty
from planner.profile import Dependence, NatProfile, NatType
from sims.feasibility import can_meet
from sims.network import Machine, NatModel
from sims.overlay import SimulatedPeer

Verdict = Literal["correct", "wrong", "unknown"]

# Fixed, and not the policy's own threshold, so that runs with different policies can be compared.
FIT_SHARE = 0.75
_NO_ROUTER = NatModel(translates=False, filtering=Dependence.INDEPENDENT)


def true_nat(machine: Machine) -> NatModel:
    """The outermost one: a scenario's inner NATs are never stricter."""
    routers = machine.routers
    return routers[-1].model if routers else _NO_ROUTER


def judge(found: NatProfile, nat: NatModel) -> Verdict:
    """Wrong if any finding is wrong, even one that the type does not show."""
    if _errors(found, nat):
        return "wrong"
    return "unknown" if found.type is NatType.UNKNOWN else "correct"


def _errors(found: NatProfile, nat: NatModel) -> dict[str, str]:
    """For each field that is wrong, what was found and what is so."""
    errors = {}
    truth = nat.profile
    fields = ["udp", "nat", "mapping", "filtering"]
    # A queue that has shuffled is neither sequential nor random.
    if truth.nat and not nat.queue:
        fields += ["allocation", "delta"]
    for name in fields:
        claim = getattr(found, name)
        if claim not in (None, Dependence.UNKNOWN) and claim != getattr(truth, name):
            errors[name] = f"{name} is {getattr(truth, name)}, and not {claim}"
    for name in ("mapping", "filtering"):
        if getattr(truth, name) in getattr(found, f"{name}_ruled_out"):
            errors[name] = f"{name} is {getattr(truth, name)}, which it ruled out"
    return errors


def false_findings(member: SimulatedPeer) -> Iterator[str]:
    """What it calls measured of its network, and is not so. A lifetime takes too long to measure to count."""
    machine, nat = member.machine, true_nat(member.machine)
    found = member.node.netcheck.report[Family.IPV4]
    # A neighbour, or an inner NAT, rightly shows it an address on the way out.
    own_ips = {*machine.ips, *(ip for router in machine.routers for ip in router.ips)}
    if found.address and found.address_certainty is Certainty.MEASURED and found.address.ip not in own_ips:
        yield f"its address is not {found.address.ip}"
    errors = _errors(found.nat, nat)
    if nat.drops_strangers:
        # Such a router filters one way for some hosts and another way for others, so no answer is false.
        errors.pop("filtering", None)
    yield from errors.values()


def reachable_share(machine: Machine) -> float:
    """The share of strangers whose first packet gets through to it."""
    nat = true_nat(machine)
    unfiltered = nat.type in (NatType.OPEN, NatType.FULL_CONE) and nat.pool == 1
    return 1 - nat.drops_strangers if unfiltered or has_forwarded_port(machine) else 0.0


def can_serve(machine: Machine) -> bool:
    """Whether enough strangers can reach it for it to be a supernode."""
    return reachable_share(machine) >= FIT_SHARE


def feasible(one: Machine, other: Machine) -> bool:
    """Whether a direct UDP path can exist. The rule is the kernel lab's, not the planner's opinion."""
    if one.router is not None and one.router is other.router:
        return True
    a, b = true_nat(one), true_nat(other)
    if not (a.udp and b.udp):
        return False
    if (_has_ipv6(one) and _has_ipv6(other)) or has_forwarded_port(one) or has_forwarded_port(other):
        return True
    return can_meet(a.profile, b.profile)


def _has_ipv6(machine: Machine) -> bool:
    return any(Family.of(ip) is Family.IPV6 for ip in machine.ips)


def has_forwarded_port(machine: Machine) -> bool:
    router = machine.router
    if router is None or router.router is not None or not router.model.udp:
        return False
    return any(inner.ip in machine.ips for inner in router.forwards.values())
