"""Draws the sites that a scenario's shares stand for, and builds them on the virtual Internet."""

from collections.abc import Iterator, Mapping
from random import Random

from attrs import evolve, frozen

from planner.profile import Allocation, Dependence, NatType
from sims.network import CARRIER_LAN, Internet, Link, Machine, NatModel, PortMappingGateway, Router, nat_model
from sims.network.models import ALL_PORTS
from sims.scenario.model import Scenario

# Whoever founds an overlay starts its public machines first.
PUBLIC_FIRST = 3
MAX_HOUSEMATES = 8
# Long enough for other hosts to have shuffled a queue of ports, if there are any.
QUEUE_UPTIME_S = 3600.0


@frozen
class Place:
    """Where one peer lives."""

    kind: str
    machine: Machine
    asks_port_mapping: bool = False


def apportion(shares: Mapping[str, float], count: int) -> list[str]:
    """By largest remainder, so that a run has the stated shares and not a sample of them."""
    total = sum(shares.values())
    exact = {kind: share / total * count for kind, share in shares.items()}
    kinds = [kind for kind, number in exact.items() for _ in range(int(number))]
    return kinds + sorted(exact, key=lambda kind: -(exact[kind] % 1))[: count - len(kinds)]


class Population:
    def __init__(self, scenario: Scenario, internet: Internet) -> None:
        self._scenario = scenario
        self._internet = internet
        # Its own stream, so that a change of policy leaves the same peers in the same places.
        self._rng = Random(f"population {scenario.seed}")
        self._last_home: dict[str, Router] = {}
        self._kinds = self._draw_kinds()
        self._founded = False

    def next_place(self) -> Place:
        kind, sites = next(self._kinds), self._scenario.sites
        # Drawn for every site alike, so that a change of one share moves nothing else.
        rng = Random(self._rng.getrandbits(64))
        shared, ipv6, asks = (rng.random() < s for s in (sites.shared, sites.ipv6, sites.ask_port_mapping))
        home = self._last_home.get(kind) if shared else None
        if home is None or not home.model.translates or len(home.members) >= MAX_HOUSEMATES:
            home = self._last_home[kind] = self._build_site(kind, rng)
        if not self._founded:
            self._founded, ipv6 = True, sites.ipv6 > 0
        return Place(kind, home.add_machine(ipv6=ipv6), asks)

    def _draw_kinds(self) -> Iterator[str]:
        shares = self._scenario.population
        kinds = apportion(shares, self._scenario.peers)
        self._rng.shuffle(kinds)
        public = min(PUBLIC_FIRST, kinds.count("open"))
        for _ in range(public):
            kinds.remove("open")
        # Without one public machine there would be nothing to join.
        yield from ["open"] * public + kinds if public else ["open", *kinds[1:]]
        while True:
            yield self._rng.choices(list(shares), list(shares.values()))[0]

    def _build_site(self, kind: str, rng: Random) -> Router:
        scenario, sites = self._scenario, self._scenario.sites
        link = Link(latency_s=rng.uniform(scenario.latency[0], scenario.latency[-1]))
        stacked, offers = rng.random() < sites.stacked, rng.random() < sites.offer_port_mapping
        model = self._vary(nat_model(kind), rng)
        if stacked and model.translates:
            # The inner NAT is no stricter than the outer, which so remains the truth about the site.
            inner = NatModel(filtering=model.filtering, lifetime_s=max(model.lifetime_s, 180))
            home = self._internet.add_router(model, link=link, lan=CARRIER_LAN).add_router(inner)
        else:
            ipv6_filtering = Dependence.ADDRESS_AND_PORT if model.translates else model.filtering
            home = self._internet.add_router(model, link=link, ipv6_filtering=ipv6_filtering)
        if offers and model.translates:
            PortMappingGateway(home)
        return home

    def _vary(self, model: NatModel, rng: Random) -> NatModel:
        sites = self._scenario.sites
        hairpin, bare, flaky = (rng.random() < s for s in (sites.hairpin, sites.linux_bare, sites.flaky))
        model = evolve(model, hairpin=hairpin, competing=sites.competing)
        # Also for the lab's kinds, whose models have Linux's time-outs: `full-cone` is one of them.
        lifetime_s = rng.uniform(sites.lifetime[0], sites.lifetime[-1])
        model = evolve(model, lifetime_s=lifetime_s, stream_lifetime_s=None)
        if model.queue:
            model = evolve(model, uptime_s=QUEUE_UPTIME_S)
        if model.allocation is Allocation.RANDOM and model.port_range != ALL_PORTS:
            size = model.port_range[1] - model.port_range[0] + 1
            low = size * rng.randrange(2, ALL_PORTS[1] // size)
            model = evolve(model, port_range=(low, low + size - 1))
        if bare and model.type is NatType.PORT_RESTRICTED_CONE and model.allocation is Allocation.PRESERVING:
            model = evolve(model, tracks_unsolicited=True)
        if flaky and self._founded and model.type in (NatType.OPEN, NatType.FULL_CONE):
            model = evolve(model, drops_strangers=sites.flaky_drops)
        return model
