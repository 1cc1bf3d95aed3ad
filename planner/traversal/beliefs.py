"""What the planner takes each NAT to do: the profile, corrected by what has failed."""

from collections.abc import Sequence
from enum import Enum, auto

from attrs import evolve, frozen

from planner.profile import Allocation, Dependence, NatProfile
from planner.traversal.plan import Failure, Finding, Party, Side, Technique
from planner.traversal.ports import ALL_PORTS, likely_range

# Mappings a second. A quiet moment during discovery does not promise a quiet NAT.
_ASSUMED_DRIFT = 5.0
_LEAST_DRIFT = 2.0
# After the side's own best guess: a near peer, a deep carrier, and what lies between and beyond.
_OTHER_TTLS = (2, 7, 3, 11, 4)

PREDICTIONS = (Technique.KEPT_PORT, Technique.PINNED, Technique.WINDOW, Technique.CONVERGE)
_TRUSTING_THE_FILTER = (Technique.UNFILTERED, Technique.RECORDING)
_PREDICTIONS_BEFORE_SEARCH = 3
_INVITATIONS_BEFORE_SEARCH = 2


class Ports(Enum):
    """How the other side can learn the port that this NAT will use towards it."""

    KNOWN = auto()
    KEPT = auto()
    SEQUENTIAL = auto()
    RANDOM = auto()


@frozen(kw_only=True)
class Belief:
    """Nothing here is unknown: a plan needs an answer, and `guessed` says that it is one."""

    side: Side
    profile: NatProfile
    mapping: Dependence
    filtering: Dependence
    ports: Ports
    drift: float
    port_range: tuple[int, int]
    ttl: int
    max_sockets: int
    trip_s: float
    guessed: bool

    @property
    def cone(self) -> bool:
        return self.mapping is Dependence.INDEPENDENT

    @property
    def stable(self) -> bool:
        """One public port serves for every port of the other side's address."""
        return self.mapping is not Dependence.ADDRESS_AND_PORT

    @property
    def unfiltered(self) -> bool:
        return self.filtering is Dependence.INDEPENDENT

    @property
    def filters_ports(self) -> bool:
        return self.filtering is Dependence.ADDRESS_AND_PORT

    @property
    def pooled(self) -> bool:
        """Its next mapping may be on another IP address."""
        return not self.cone and len(self.profile.public_ips) > 1


def believe(side: Side, party: Party, failures: Sequence[Failure]) -> tuple[Belief, list[str]]:
    """The belief about one side, and a sentence for each way in which it departs from the profile."""
    belief, notes = _first_belief(side, party)
    silent = [failure.technique for failure in failures if failure.finding is Finding.NO_REPLY]
    own = [failure for failure in failures if failure.side is side]

    if not belief.filters_ports and any(t in (*_TRUSTING_THE_FILTER, Technique.PINNED) for t in silent):
        belief = evolve(belief, filtering=Dependence.ADDRESS_AND_PORT)
        notes.append(f"A try that relied on a lenient filter failed, so the {side}'s is taken to be strict.")

    if belief.guessed and silent.count(Technique.INVITATION) >= _INVITATIONS_BEFORE_SEARCH:
        belief = evolve(belief, mapping=Dependence.ADDRESS_AND_PORT, ports=Ports.RANDOM)
        notes.append(f"Invitations failed, so the {side}'s NAT is taken to be symmetric.")

    missed = sum(technique in PREDICTIONS for technique in silent)
    irregular = any(failure.finding is Finding.IRREGULAR_PORTS for failure in own)
    if belief.ports in (Ports.SEQUENTIAL, Ports.KEPT):
        # An address-sensitive side checks its own port before it offers it, so misses are not its fault.
        checked = belief.stable and belief.ports is Ports.SEQUENTIAL
        if irregular or (missed >= _PREDICTIONS_BEFORE_SEARCH and not checked):
            belief = evolve(belief, ports=Ports.RANDOM, port_range=ALL_PORTS)
            notes.append(f"The {side}'s ports did not come as predicted, so they are taken to be random.")
        elif missed and belief.ports is Ports.SEQUENTIAL:
            measured = [failure.drift for failure in own if failure.drift]
            drift = max([2 * belief.drift, *measured]) if measured else belief.drift * 2**missed
            belief = evolve(belief, drift=drift)
            notes.append(f"A prediction missed, so the {side} now allows for {drift:.0f} mappings a second.")

    searches = silent.count(Technique.BIRTHDAY)
    if searches >= 2:
        belief = evolve(belief, port_range=ALL_PORTS)
    # A search lives or dies by its TTL, so it starts again from the best guess.
    retries = searches if belief.ports is Ports.RANDOM else missed + silent.count(Technique.INVITATION)
    ttls = [party.priming_ttl, *(ttl for ttl in _OTHER_TTLS if ttl != party.priming_ttl)]
    return evolve(belief, ttl=ttls[retries % len(ttls)]), notes


def _first_belief(side: Side, party: Party) -> tuple[Belief, list[str]]:
    profile, notes = party.profile, []
    mapping, filtering = profile.mapping, profile.filtering
    guessed = mapping is Dependence.UNKNOWN and profile.nat is not False
    if mapping is Dependence.UNKNOWN:
        mapping = Dependence.INDEPENDENT
    if guessed:
        notes.append(f"The {side}'s mapping is unknown, so it is first taken to be a cone, as most are.")
    if filtering is Dependence.UNKNOWN:
        filtering = Dependence.ADDRESS_AND_PORT
        notes.append(f"The {side}'s filtering is unknown, so it is taken to be by address and port.")

    if mapping is Dependence.INDEPENDENT:
        ports = Ports.KNOWN
    elif profile.allocation in (Allocation.PRESERVING, Allocation.PRESERVE_THEN_SEQUENTIAL):
        ports = Ports.KEPT
    elif profile.allocation is Allocation.SEQUENTIAL and profile.delta:
        ports = Ports.SEQUENTIAL
    else:
        ports = Ports.RANDOM
        if profile.allocation is not Allocation.RANDOM:
            notes.append(f"How the {side}'s NAT picks ports is unknown, so it is taken to be at random.")

    belief = Belief(
        side=side,
        profile=profile,
        mapping=mapping,
        filtering=filtering,
        ports=ports,
        drift=_ASSUMED_DRIFT if profile.drift is None else max(profile.drift, _LEAST_DRIFT),
        port_range=likely_range(profile.port_range if profile.allocation is Allocation.RANDOM else None),
        ttl=party.priming_ttl,
        max_sockets=party.max_sockets,
        trip_s=party.trip_s,
        guessed=guessed,
    )
    return belief, notes
