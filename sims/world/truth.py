"""What is really so about a machine's network. Only scoring reads this; no node does."""

from typing import Literal

from planner.address import Family
from planner.profile import Allocation, Dependence, NatProfile, NatType
from sims.network import Machine, NatModel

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
    truth = nat.profile
    fields = ["udp", "nat", "mapping", "filtering"]
    # A queue that has shuffled is neither sequential nor random.
    if truth.nat and not nat.queue:
        fields += ["allocation", "delta"]
    for name in fields:
        claim = getattr(found, name)
        if claim not in (None, Dependence.UNKNOWN) and claim != getattr(truth, name):
            return "wrong"
    return "unknown" if found.type is NatType.UNKNOWN else "correct"


def can_serve(machine: Machine) -> bool:
    """Whether enough strangers can reach it for it to be a supernode."""
    nat = true_nat(machine)
    unfiltered = nat.type in (NatType.OPEN, NatType.FULL_CONE) and nat.pool == 1
    return (unfiltered or _has_forwarded_port(machine)) and 1 - nat.drops_strangers >= FIT_SHARE


def feasible(one: Machine, other: Machine) -> bool:
    """Whether a direct UDP path can exist. The rule is the kernel lab's, not the planner's opinion."""
    if one.router is not None and one.router is other.router:
        return True
    a, b = true_nat(one), true_nat(other)
    if not (a.udp and b.udp):
        return False
    if (_has_ipv6(one) and _has_ipv6(other)) or _has_forwarded_port(one) or _has_forwarded_port(other):
        return True
    both_symmetric = Dependence.INDEPENDENT not in (a.mapping, b.mapping)
    if not both_symmetric or Dependence.ADDRESS_AND_PORT not in (a.filtering, b.filtering):
        return True
    return all(_holds_still(second) for first, second in ((a, b), (b, a)) if _is_random(first))


def _is_random(nat: NatModel) -> bool:
    return nat.allocation is Allocation.RANDOM


def _holds_still(nat: NatModel) -> bool:
    """It keeps one port, which can be predicted, for all ports of the peer."""
    return nat.mapping is Dependence.ADDRESS and not _is_random(nat)


def _has_ipv6(machine: Machine) -> bool:
    return any(Family.of(ip) is Family.IPV6 for ip in machine.ips)


def _has_forwarded_port(machine: Machine) -> bool:
    router = machine.router
    if router is None or router.router is not None or not router.model.udp:
        return False
    return any(inner.ip in machine.ips for inner in router.forwards.values())
