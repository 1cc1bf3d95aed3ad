"""What a node knows of its own network, worked out from what others have seen of it.

The evidence is a table of `Observation`s. Each says that an observer, which this node reaches over UDP at
one address, sees it at another. Observers are peers with a direct path, and STUN servers. The tests of
RFC 5780 add one `NatProfile` for each address family. `make_report` turns all that into a `NetReport`, which
answers three questions for the whole node.

*Does UDP work?* That depends on how far it has to go, since a path to a neighbour says nothing of the way
out. See `NetReport.udp_reaches`.

*Is this observer inside our NAT?* See `Vantage`. A test against an observer inside would find no NAT.

*What is our public address?* The view from farthest away wins, and then the one that most supernodes, and
then most members, have on the paths in use. Only those paths get keep-alives, so only their views are fresh.
An address outlasts its observers, as likely and no longer as measured, until there is news.

The report also says where the evidence disagrees with the last test, so that the node tests again.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, StrEnum, auto
from ipaddress import ip_network
from typing import NamedTuple

from attrs import field, frozen

from planner.address import Address, Family
from planner.causes import Certainty
from planner.findings import unmeasured
from planner.profile import Dependence, NatProfile
from planner.scope import Scope, is_private, scope_of, site_key


class Observation(NamedTuple):
    """A tuple, since a supernode makes one for each of its clients whenever a path changes."""

    # Where this node reaches the observer.
    at: Address
    # Where the observer says that the packets come from. None until it has said.
    seen_as: Address | None
    # A peer's id, or None for an answer to a STUN request.
    peer: bytes | None = None
    supernode: bool = False
    # The addresses in the observer's record.
    advertises: tuple[Address, ...] = ()
    main_socket: bool = True
    in_use: bool = False
    # False while the path's probes go unanswered.
    alive: bool = True
    # The observer has said this since the last report, and before it had said `earlier`.
    is_news: bool = False
    earlier: Address | None = None


@frozen(kw_only=True)
class Surroundings:
    """What the node knows without asking anyone."""

    # Where the main sockets are on the machine's own networks.
    local: tuple[Address, ...] = ()
    # The machine's address on its default route, and its router's.
    lan_ips: tuple[str, ...] = ()
    # The addresses in the node's own record.
    advertised: tuple[Address, ...] = ()
    # The families in which this node or a supernode that it knows has a public address.
    public_families: frozenset[Family] = frozenset()


class Vantage(Enum):
    # It sees only a private address, though the overlay reaches further: it is on our LAN or our VPN.
    INSIDE = auto()
    # It shares our NAT. The packets turn at the router, or stay inside though it has an outside address.
    BESIDE = auto()
    OUTSIDE = auto()


class Doubt(StrEnum):
    """How the observations disagree with the last test of the NAT. The words go into the log."""

    ADDRESS = "the mapped address changed"
    PORTS = "peers see it at different ports"


@frozen(kw_only=True)
class FamilyReport:
    # The main socket's address as others see it. Behind a symmetric NAT only the IP address means anything.
    address: Address | None = None
    address_certainty: Certainty = Certainty.UNKNOWN
    # A guess for a node that only its hub's LAN sees: it has the hub's address and its own port.
    presumed: Address | None = None
    # What the tests found, with the lifetime of a binding once that is measured.
    nat: NatProfile
    doubt: Doubt | None = None
    # Half of the peers or more see the main socket at another port than `address` has.
    ports_differ: bool = False
    # How often the address has moved, and how often a binding was lost although it had keep-alives.
    moves: int = 0
    lost_bindings: int = 0


_NO_SOCKET = {
    family: FamilyReport(nat=unmeasured(f"the node has no IPv{family} socket")) for family in Family
}


@frozen(kw_only=True)
class NetReport:
    """Two reports are equal if their findings are, whoever's observations they rest on."""

    families: Mapping[Family, FamilyReport] = field(factory=dict, hash=False)
    # Traffic to some supernode goes over UDP, however near that one is.
    udp_to_supernode: bool = False
    # A supernode's view of this node that cannot be true.
    false_view: Observation | None = field(default=None, eq=lambda view: view and view.peer)
    observations: Sequence[Observation] = field(default=(), eq=False)
    surroundings: Surroundings = field(factory=Surroundings, eq=False)

    def __getitem__(self, family: Family) -> FamilyReport:
        return self.families.get(family) or _NO_SOCKET[family]

    def udp_reaches(self, ip: str | None, *, in_use: bool = False) -> bool:
        """Whether a live path leads as far away as that address is; with None, anywhere at all.

        With `in_use`, a path does not count once traffic has left it, as when only small packets pass.
        """
        return any(
            each.peer and each.alive and (each.in_use or not in_use) and (not ip or _leads_as_far(each, ip))
            for each in self.observations
        )

    def vantage(self, observation: Observation) -> Vantage:
        at, seen = observation.at, observation.seen_as
        if sees_private(at, seen) and at.family in self.surroundings.public_families:
            return Vantage.INSIDE
        if seen and seen.ip == at.ip:
            on_this_machine = any(each.ip == seen.ip for each in self.surroundings.local)
            return Vantage.OUTSIDE if on_this_machine else Vantage.BESIDE
        scope = scope_of(at.ip)
        wider = any(each.family is at.family and scope_of(each.ip) > scope for each in observation.advertises)
        return Vantage.BESIDE if wider or (seen and scope_of(seen.ip) < scope) else Vantage.OUTSIDE


def sees_private(at: Address, seen_as: Address | None) -> bool:
    """A router that hairpins may show its own LAN address, though the public one was asked."""
    return scope_of((seen_as or at).ip) is Scope.PRIVATE


def make_report(
    observations: Sequence[Observation],
    profiles: Mapping[Family, NatProfile],
    surroundings: Surroundings,
    before: NetReport,
) -> NetReport:
    """`profiles` has an entry for each family in which the node has a socket."""
    supernodes = [each for each in observations if each.supernode and each.in_use]
    false = [each for each in supernodes if _cannot_be_true(each, observations, surroundings)]
    honest = [each for each in supernodes if each not in false]
    return NetReport(
        families={
            family: _report_on(family, observations, honest, profile, surroundings, before[family])
            for family, profile in profiles.items()
        },
        udp_to_supernode=any(each.alive for each in supernodes),
        false_view=next(iter(false), None),
        observations=observations,
        surroundings=surroundings,
    )


def _report_on(
    family: Family,
    observations: Sequence[Observation],
    supernodes: Sequence[Observation],
    nat: NatProfile,
    surroundings: Surroundings,
    before: FamilyReport,
) -> FamilyReport:
    local = [each for each in surroundings.local if each.family is family]
    if not local:
        return FamilyReport(nat=nat, moves=before.moves, lost_bindings=before.lost_bindings)
    # A view in the other family is a NAT64 gateway's outside, which says nothing of this one.
    views = [
        (each, seen)
        for each in observations
        if (seen := each.seen_as) and each.main_socket and each.at.family is seen.family is family
        if scope_of(seen.ip) is not Scope.UNUSABLE
    ]
    known = before.address
    address, certainty = _elect(views, known), Certainty.MEASURED
    # With no NAT, the public address is gone as soon as the machine no longer has it.
    gone = nat.nat is False and known not in local
    stands = not gone and not any(each.is_news for each, _ in views)
    if known and stands and (address is None or scope_of(address.ip) < scope_of(known.ip)):
        address, certainty = known, Certainty.LIKELY
    # A member's word alone must not set off tests, so its change of view counts only if it wins the vote.
    changes = [
        (each, seen, each.earlier)
        for each, seen in views
        if each.earlier and (each.supernode or not each.peer or seen == address)
    ]
    moved = any(seen != known for _, seen, _ in changes) or bool(known and address and known.ip != address.ip)
    lost = any(seen.ip == earlier.ip and (each.in_use or not each.peer) for each, seen, earlier in changes)
    ports = [seen.port for each, seen in views if each.in_use and address and seen.ip == address.ip]
    # One collision is no new NAT: Linux gives a cone another port after an early packet from the peer.
    ports_differ = address is not None and len(ports) > 1 and 2 * ports.count(address.port) <= len(ports)
    return FamilyReport(
        address=address,
        address_certainty=certainty if address else Certainty.UNKNOWN,
        presumed=_presume(local[0], address, supernodes, surroundings),
        nat=nat,
        doubt=_doubt(nat, address, ports_differ),
        ports_differ=ports_differ,
        moves=before.moves + moved,
        lost_bindings=before.lost_bindings + lost,
    )


def _elect(views: Sequence[tuple[Observation, Address]], known: Address | None) -> Address | None:
    by_supernodes = Counter(seen for each, seen in views if each.in_use and each.supernode)
    by_all = Counter(seen for each, seen in views if each.in_use)

    def rank(view: tuple[Observation, Address]) -> tuple[int, ...]:
        """A STUN server is asked regularly, unlike a peer on a spare path. Among equals the choice sticks."""
        each, seen = view
        fresh = each.peer is None or each.earlier is not None
        return scope_of(seen.ip), by_supernodes[seen], by_all[seen], fresh, seen == known, each.is_news

    return max(views, key=rank)[1] if views else None


def _doubt(nat: NatProfile, address: Address | None, ports_differ: bool) -> Doubt | None:
    if address and nat.mapped and address.ip not in (nat.mapped.ip, *nat.public_ips):
        return Doubt.ADDRESS
    return (
        Doubt.PORTS if ports_differ and nat.nat and Dependence.INDEPENDENT in nat.possible_mappings else None
    )


def _presume(
    local: Address, address: Address | None, supernodes: Sequence[Observation], surroundings: Surroundings
) -> Address | None:
    advertises = any(each.family is Family.IPV4 for each in surroundings.advertised)
    if local.family is not Family.IPV4 or advertises or (address and not is_private(address.ip)):
        return None
    near = (each for each in supernodes if is_private((each.seen_as or each.at).ip))
    outside = (at for each in near for at in each.advertises if at.family is Family.IPV4)
    return next((Address(at.ip, local.port) for at in outside if not is_private(at.ip)), None)


def _leads_as_far(observation: Observation, ip: str) -> bool:
    """Over IPv6, or through a router that hairpins, only its site tells a neighbour from a far host."""
    at, seen = observation.at, observation.seen_as
    if scope_of(at.ip) < scope_of(ip):
        return False
    if scope_of(ip) is not Scope.PUBLIC or seen is None:
        return True
    return site_key(at.ip) != site_key(seen.ip) or site_key(at.ip) == site_key(ip)


def _cannot_be_true(view: Observation, others: Sequence[Observation], surroundings: Surroundings) -> bool:
    """A packet to a public address arrives from a private one only if it turned at a router that both share.

    Otherwise something in front of the observer rewrites senders, as Docker's userland proxy does.
    """
    at, seen = view.at, view.seen_as
    if seen is None or is_private(at.ip) or not is_private(seen.ip):
        return False
    if any(each.seen_as and each.seen_as.ip == at.ip for each in others):
        return False
    if any(each.ip == at.ip for each in surroundings.local):
        return False
    lan = ip_network((seen.ip, 24 if seen.family is Family.IPV4 else 64), strict=False)
    return not any(ip_network(ip).overlaps(lan) for ip in surroundings.lan_ips)
