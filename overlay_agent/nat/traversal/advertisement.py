"""Between the planner's values and the messages that carry them."""

from collections.abc import Sequence

from peers.wire.traversal import MAX_OFFERED, Instruction, Nat, NatAdvertisement, PastFailure, RoundPlan
from planner.address import Address, Family
from planner.profile import Allocation, Dependence, NatProfile
from planner.traversal.plan import Failure, Party, Plan, Step


def nat_from(family: Family, profile: NatProfile, mapped: Address | None) -> Nat:
    # After a change of address the profile still names the old one, which is no pool.
    pool = profile.public_ips if len(profile.public_ips) > 1 else ()
    return Nat(
        family=family,
        udp=profile.udp,
        nat=profile.nat,
        mapped=on_each(mapped, pool) if mapped else (),
        mapping=profile.mapping,
        filtering=profile.filtering,
        allocation=profile.allocation,
        delta=profile.delta,
        drift=profile.drift,
        port_range=profile.port_range,
        hairpin=profile.hairpin,
        mapping_ruled_out=profile.mapping_ruled_out,
        filtering_ruled_out=profile.filtering_ruled_out,
        likely_mapping=profile.likely_mapping,
        likely_filtering=profile.likely_filtering,
    )


def on_each(address: Address, pool: Sequence[str]) -> tuple[Address, ...]:
    """The address, and then its port on the pool's other IP addresses."""
    return tuple(Address(ip, address.port) for ip in dict.fromkeys([address.ip, *pool]))[:MAX_OFFERED]


def nat_of(advertisement: NatAdvertisement, family: Family) -> Nat:
    return next((nat for nat in advertisement.nats if nat.family is family), None) or Nat(family=family)


def party_of(advertisement: NatAdvertisement, family: Family) -> Party:
    nat = nat_of(advertisement, family)
    profile = NatProfile(
        udp=nat.udp,
        nat=nat.nat,
        mapped=nat.mapped[0] if nat.mapped else None,
        mapping=nat.mapping,
        filtering=nat.filtering,
        allocation=nat.allocation,
        delta=nat.delta,
        drift=nat.drift,
        port_range=nat.port_range,
        public_ips=tuple(address.ip for address in nat.mapped),
        hairpin=nat.hairpin,
        mapping_ruled_out=nat.mapping_ruled_out,
        filtering_ruled_out=nat.filtering_ruled_out,
        likely_mapping=nat.likely_mapping,
        likely_filtering=nat.likely_filtering,
    )
    return Party(
        profile,
        nat.advertised,
        advertisement.max_method,
        advertisement.max_sockets,
        advertisement.priming_ttl,
    )


def shared_families(one: NatAdvertisement, other: NatAdvertisement) -> list[Family]:
    """Those in which both have an address to offer."""
    return [family for family in Family if nat_of(one, family).mapped and nat_of(other, family).mapped]


def essence(advertisement: NatAdvertisement) -> list[object]:
    """What a plan rests on. The drift and discovery's hints change without meaning anything."""
    return [
        (nat.udp, nat.nat, nat.mapping, nat.filtering, nat.allocation, nat.delta, nat.advertised, more)
        for nat in advertisement.nats
        for more in [(place_of(nat), nat.mapping_ruled_out, nat.filtering_ruled_out)]
    ]


def place_of(nat: Nat) -> object:
    """Where a peer would aim. A symmetric NAT's port says nothing about that."""
    keeps_port = nat.mapping is Dependence.INDEPENDENT or nat.allocation is Allocation.PRESERVING
    pooled = len(nat.mapped) > 1
    return pooled, nat.mapped and ("" if pooled else nat.mapped[0].ip, keeps_port and nat.mapped[0].port)


def lessons_of(failures: Sequence[Failure]) -> tuple[PastFailure, ...]:
    return tuple(PastFailure(each.technique, each.finding, each.side, each.drift) for each in failures)


def failures_of(lessons: Sequence[PastFailure]) -> list[Failure]:
    return [Failure(each.technique, each.finding, each.side, each.drift) for each in lessons]


def round_plan_of(plan: Plan, failures: Sequence[Failure]) -> RoundPlan:
    steps = tuple(
        Instruction(step.side, step.action, step.count, step.ttl, step.repeat, step.port_range)
        for step in plan.steps
    )
    return RoundPlan(method=plan.method, technique=plan.technique, steps=steps, lessons=lessons_of(failures))


def steps_of(plan: RoundPlan) -> tuple[Step, ...]:
    return tuple(
        Step(each.side, each.action, each.count, each.ttl, each.repeat, port_range=each.port_range)
        for each in plan.steps
    )
