"""What a plan relies on of one NAT: a hypothesis, made more cautious by the rounds that it cannot explain."""

from collections.abc import Sequence
from enum import Enum, auto

from attrs import evolve, frozen

from planner.profile import Allocation, Dependence, NatProfile
from planner.traversal.hypotheses import Hypothesis
from planner.traversal.plan import Failure, Finding, Party, Side, Technique
from planner.traversal.ports import ALL_PORTS, likely_range

# Mappings a second. A quiet moment during discovery does not promise a quiet NAT.
_ASSUMED_DRIFT = 5.0
_LEAST_DRIFT = 2.0
# After the side's own best guess: a near peer, a deep carrier, and what lies between and beyond.
_OTHER_TTLS = (2, 7, 3, 11, 4)

_PREDICTIONS = (Technique.KEPT_PORT, Technique.PINNED, Technique.WINDOW, Technique.CONVERGE)
_TRUSTING_THE_FILTER = (Technique.UNFILTERED, Technique.RECORDING, Technique.PINNED)
_PREDICTIONS_BEFORE_SEARCH = 3


class PortPredictability(Enum):
    """How the other side can learn the port that this NAT will use towards it."""

    KNOWN = auto()
    KEPT = auto()
    SEQUENTIAL = auto()
    RANDOM = auto()


@frozen
class Miss:
    """A round that failed although it should have worked."""

    failure: Failure
    searched: bool
    # The TTL with which each side primed.
    ttls: tuple[tuple[Side, int], ...] = ()


@frozen(kw_only=True)
class Belief:
    """Nothing here is unknown: a plan needs an answer."""

    side: Side
    profile: NatProfile
    mapping: Dependence
    filtering: Dependence
    ports: PortPredictability
    drift: float
    port_range: tuple[int, int]
    ttl: int
    max_sockets: int
    trip_s: float
    # A sentence for each way in which misses have made it more cautious.
    cautions: tuple[str, ...] = ()

    @property
    def cone(self) -> bool:
        return self.mapping is Dependence.INDEPENDENT

    @property
    def stable(self) -> bool:
        """One public port serves for every port of the other side's address."""
        return self.mapping is not Dependence.ADDRESS_AND_PORT

    @property
    def predictable(self) -> bool:
        return self.ports is not PortPredictability.RANDOM

    @property
    def unfiltered(self) -> bool:
        return self.filtering is Dependence.INDEPENDENT

    @property
    def filters_ports(self) -> bool:
        return self.filtering is Dependence.ADDRESS_AND_PORT

    @property
    def addresses(self) -> int:
        """How many public addresses its next flow may leave from."""
        return max(1, len(self.profile.public_ips))

    def may_map_by(self, mapping: Dependence) -> bool:
        """Whether the measurements allow it, whatever this belief holds."""
        return self.profile.nat is not False and mapping in self.profile.possible_mappings


def believe(side: Side, party: Party, hypothesis: Hypothesis, misses: Sequence[Miss]) -> Belief:
    """A caution only ever picks a round that relies on less, and so also suits the NAT as it was measured."""
    belief = _first_belief(side, party, hypothesis)
    if not misses:
        return belief
    silent = [miss for miss in misses if miss.failure.finding is Finding.NO_REPLY]
    techniques = [miss.failure.technique for miss in silent]
    own = [miss.failure for miss in misses if miss.failure.side is side]
    cautions = []

    if not belief.filters_ports and any(each in _TRUSTING_THE_FILTER for each in techniques):
        belief = evolve(belief, filtering=Dependence.ADDRESS_AND_PORT)
        cautions.append(f"A round that relied on a lenient filter failed, so the {side}'s is not relied on.")

    missed = sum(each in _PREDICTIONS for each in techniques)
    irregular = any(failure.finding is Finding.IRREGULAR_PORTS for failure in own)
    if belief.ports in (PortPredictability.SEQUENTIAL, PortPredictability.KEPT):
        # An address-sensitive side checks its own port before it offers it, so misses are not its fault.
        checked = belief.stable and belief.ports is PortPredictability.SEQUENTIAL
        if irregular or (missed >= _PREDICTIONS_BEFORE_SEARCH and not checked):
            belief = evolve(belief, ports=PortPredictability.RANDOM, port_range=ALL_PORTS)
            cautions.append(f"Predicting the {side}'s ports failed, so their order is not relied on.")
        elif missed and belief.ports is PortPredictability.SEQUENTIAL:
            measured = [failure.drift for failure in own if failure.drift]
            drift = max([2 * belief.drift, *measured]) if measured else belief.drift * 2**missed
            belief = evolve(belief, drift=drift)
            cautions.append(f"A prediction missed, so the {side} allows for {drift:.0f} mappings a second.")

    if sum(miss.searched for miss in silent) >= 2:
        belief = evolve(belief, port_range=ALL_PORTS)

    # A search lives or dies by its TTL, so it starts again from the best guess.
    alike = [miss for miss in silent if miss.searched is not belief.predictable]
    used = [ttl for miss in alike for who, ttl in miss.ttls if who is side]
    return evolve(belief, ttl=min((party.priming_ttl, *_OTHER_TTLS), key=used.count), cautions=(*cautions,))


def _first_belief(side: Side, party: Party, hypothesis: Hypothesis) -> Belief:
    profile = party.profile
    if hypothesis.mapping is Dependence.INDEPENDENT:
        ports = PortPredictability.KNOWN
    elif profile.allocation in (Allocation.PRESERVING, Allocation.PRESERVE_THEN_SEQUENTIAL):
        ports = PortPredictability.KEPT
    elif profile.allocation is Allocation.SEQUENTIAL and profile.delta:
        ports = PortPredictability.SEQUENTIAL
    else:
        ports = PortPredictability.RANDOM
    return Belief(
        side=side,
        profile=profile,
        mapping=hypothesis.mapping,
        filtering=hypothesis.filtering,
        ports=ports,
        drift=_ASSUMED_DRIFT if profile.drift is None else max(profile.drift, _LEAST_DRIFT),
        port_range=likely_range(profile.port_range if profile.allocation is Allocation.RANDOM else None),
        ttl=party.priming_ttl,
        max_sockets=party.max_sockets,
        trip_s=party.trip_s,
    )
