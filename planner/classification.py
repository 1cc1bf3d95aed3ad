"""From what servers saw of our sockets to the NAT's mapping and allocation (RFC 5780 §4.3, Takeda §7.2)."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from attrs import evolve, frozen

from planner.address import Address
from planner.allocation import NewMapping, estimate_allocation
from planner.profile import Allocation, Dependence, NatProfile

# A changed mapping counts once it shows on this many sockets: on one, the binding may just have been lost.
SOCKETS_FOR_DIFFERENCE = 2
# The share of sockets that must behave alike.
AGREEMENT = 0.75

ONE_ADDRESS = "only one IP address answered; a second server or peer on another address is needed"
ONE_PORT = (
    "the mapping changes with the destination's address, so the NAT is symmetric, "
    "but no server has a second port to show whether the port matters too"
)
INCONSISTENT = "the NAT did not treat our sockets alike; it may be overloaded or restarting"
TOO_FEW = "too few mappings were seen to tell how ports are chosen"


@frozen
class Sample:
    """One answered Binding Request."""

    local: Address
    to: Address
    mapped: Address
    time: float = 0.0
    # Who answered. The four endpoints of one server are one witness.
    witness: str = ""


@frozen
class Classification:
    # Filtering is measured apart, and is left unknown here.
    profile: NatProfile
    # False while samples from another socket could change it.
    settled: bool
    outvoted: tuple[str, ...] = ()


def classify(samples: Sequence[Sample]) -> Classification:
    """`samples` are in the order of sending, and there is at least one."""
    outvoted = _false_witnesses(samples)
    trusted = [each for each in samples if each.witness not in outvoted]
    dispute = _dispute(trusted) if trusted else f"{', '.join(outvoted)} gave different sockets one address"
    if dispute:
        reasons = dict.fromkeys(("nat", "mapped", "mapping", "allocation"), dispute)
        return Classification(NatProfile(udp=True, unknown=reasons), settled=not trusted, outvoted=outvoted)
    ips = tuple(dict.fromkeys(each.mapped.ip for each in trusted))
    profile = NatProfile(udp=True, nat=True, mapped=trusted[0].mapped, public_ips=ips)
    if all(each.mapped == each.local for each in trusted):
        profile = evolve(profile, nat=False, mapping=Dependence.INDEPENDENT, allocation=Allocation.PRESERVING)
        return Classification(profile, True, outvoted)

    mapping, why = _mapping(trusted)
    found = estimate_allocation(_new_mappings(trusted))
    unknown = {"mapping": why} if why else {}
    if found.allocation is Allocation.UNKNOWN:
        unknown["allocation"] = TOO_FEW
    profile = evolve(
        profile,
        mapping=mapping,
        allocation=found.allocation,
        delta=found.delta,
        delta_confidence=found.confidence,
        drift=found.drift,
        port_range=found.port_range,
        unknown=unknown,
    )
    return Classification(profile, found.settled and why != INCONSISTENT, outvoted)


def filtering_from(*, other_ip_arrived: bool, other_port_arrived: bool) -> Dependence:
    """Takeda's Figure 7.1, for replies whose absence loss cannot explain."""
    if other_ip_arrived:
        return Dependence.INDEPENDENT
    return Dependence.ADDRESS if other_port_arrived else Dependence.ADDRESS_AND_PORT


def mapping_from_counter(steps: Sequence[tuple[int, int]], delta: int) -> Dependence:
    """Tells the two symmetric mappings apart with no second port that answers.

    Each trial gives the counter's step between two new mappings, first with nothing in between and then with
    a packet to another port of a known address. That packet takes a port only if the port matters.
    """
    quiet = [across for plain, across in steps if plain == delta]
    if len(quiet) >= 3 and all(across == delta for across in quiet):
        return Dependence.ADDRESS
    if len(quiet) == len(steps) >= 3 and all(across == 2 * delta for across in quiet):
        return Dependence.ADDRESS_AND_PORT
    return Dependence.UNKNOWN


def _by_socket(samples: Sequence[Sample]) -> list[list[Sample]]:
    sockets: dict[Address, list[Sample]] = {}
    for each in samples:
        sockets.setdefault(each.local, []).append(each)
    return list(sockets.values())


def _mapping(samples: Sequence[Sample]) -> tuple[Dependence, str]:
    # For each socket that can tell: did another port, or another address, change the mapping?
    by_port: list[bool] = []
    by_address: list[bool] = []
    for socket in _by_socket(samples):
        pairs = [(a.to.ip == b.to.ip, a.mapped != b.mapped) for a, b in combinations(socket, 2)]
        for votes, same_ip in ((by_port, True), (by_address, False)):
            if changes := [changed for same, changed in pairs if same is same_ip]:
                votes.append(any(changes))
    port_matters, address_matters = _verdict(by_port), _verdict(by_address)
    if port_matters:
        return Dependence.ADDRESS_AND_PORT, ""
    if (by_port and port_matters is None) or (by_address and address_matters is None):
        return Dependence.UNKNOWN, INCONSISTENT
    if not by_address:
        return Dependence.UNKNOWN, ONE_ADDRESS
    if not address_matters:
        return Dependence.INDEPENDENT, ""
    return (Dependence.ADDRESS, "") if by_port else (Dependence.UNKNOWN, ONE_PORT)


def _verdict(votes: Sequence[bool]) -> bool | None:
    changed = sum(votes)
    if changed >= max(SOCKETS_FOR_DIFFERENCE, AGREEMENT * len(votes)):
        return True
    return False if votes and len(votes) - changed >= AGREEMENT * len(votes) else None


def _new_mappings(samples: Sequence[Sample]) -> list[NewMapping]:
    seen: dict[Address, list[Address]] = {}
    mappings = []
    for each in samples:
        earlier = seen.setdefault(each.local, [])
        if each.mapped not in earlier:
            mappings.append(NewMapping(each.local.port, each.mapped, each.time, first=not earlier))
            earlier.append(each.mapped)
    return mappings


def _ips_by_witness(samples: Sequence[Sample]) -> dict[str, list[str]]:
    reported: dict[str, list[str]] = {}
    for each in samples:
        ips = reported.setdefault(each.witness, [])
        if each.mapped.ip not in ips:
            ips.append(each.mapped.ip)
    return reported


def _false_witnesses(samples: Sequence[Sample]) -> tuple[str, ...]:
    # No NAT can give two sockets one mapping towards one destination: replies could not be told apart.
    owners: dict[tuple[Address, Address], Address] = {}
    false = [s.witness for s in samples if owners.setdefault((s.to, s.mapped), s.local) != s.local]
    samples = [each for each in samples if each.witness not in false]
    reported = _ips_by_witness(samples)
    if len(reported) >= 3:
        if all(len(ips) == 1 for ips in reported.values()):
            usual, count = Counter(ips[0] for ips in reported.values()).most_common(1)[0]
            if 2 * count > len(reported):
                false += [witness for witness, ips in reported.items() if ips != [usual]]
        for socket in _by_socket(samples):
            false += _outvoted_on(socket)
    return tuple(dict.fromkeys(false))


def _outvoted_on(socket: Sequence[Sample]) -> list[str]:
    """A symmetric NAT shows no two addresses the same mapping, so where most agree, the rest are wrong."""
    usual = Counter(each.mapped for each in socket).most_common(1)[0][0]
    agreeing = [each for each in socket if each.mapped == usual]
    majority = {each.witness for each in agreeing}
    rest = list(dict.fromkeys(each.witness for each in socket if each.witness not in majority))
    return rest if len({each.to.ip for each in agreeing}) > 1 and len(majority) > len(rest) else []


def _dispute(samples: Sequence[Sample]) -> str:
    """Says how the witnesses contradict each other, if no NAT would explain it better."""
    reported = _ips_by_witness(samples)
    if len(reported) < 2:
        return ""
    # A pool of addresses shows each witness several of them in time.
    own_story = all(len(ips) == 1 for ips in reported.values()) and len({s.mapped.ip for s in samples}) > 1
    # One witness always sees our local port and another sees it shifted: no counter follows our ports.
    shifts: dict[str, list[int]] = {}
    for each in samples:
        shifts.setdefault(each.witness, []).append(each.mapped.port - each.local.port)
    steady = [ports[0] for ports in shifts.values() if len(ports) > 1 and len(set(ports)) == 1]
    shifted = len(_by_socket(samples)) > 2 and len(steady) == len(shifts) and len(set(steady)) > 1
    if not own_story and not shifted:
        return ""
    socket = max(_by_socket(samples), key=len)
    views = {each.witness: each.mapped for each in socket}
    seen = ", ".join(f"{name} saw {mapped}" for name, mapped in views.items())
    return f"the servers disagree ({seen}): one is wrong, or the NAT has an address for each"
