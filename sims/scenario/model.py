"""A scenario as values. Each field is a key of the TOML file."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen
from attrs.converters import optional

from overlay_agent.settings import Settings
from peers.durations import Seconds
from sims.network.lines import BYTES_PER_MEGABIT
from sims.scenario import limits
from sims.scenario.event import Event, Who
from sims.scenario.limits import LATENCY, QUEUE, RATE, SHARE, TIME, between, folded

CALL_DATAGRAM_BYTES = 1200
# The group of those that `peers` and `population` describe, when there are other groups.
OTHERS = "others"


@frozen(kw_only=True)
class Sites:
    """What varies between sites besides the type of NAT.

    A plain number is a share of the sites. A tuple is a range, from which each site draws its own value.
    """

    lifetime: tuple[Seconds, ...] = field(
        default=(30.0, 180.0), validator=between(1, limits.MAX_LIFETIME_S, " seconds")
    )
    hairpin: float = field(default=0.25, validator=SHARE)
    # Peers that move in behind a NAT of their type where another peer already lives.
    shared: float = field(default=0.0, validator=SHARE)
    # A home router stands between the peer and the NAT of the population.
    stacked: float = field(default=0.0, validator=SHARE)
    # Of the port-preserving port-restricted cones: an early packet takes their port.
    linux_bare: float = field(default=0.0, validator=SHARE)
    # New mappings a second by other hosts behind each NAT.
    competing: tuple[float, ...] = field(default=(0.0,), validator=between(0, limits.MAX_COMPETING))
    # Of the open and full-cone sites: they pass discovery, yet drop `flaky_drops` of all strangers.
    flaky: float = field(default=0.0, validator=SHARE)
    flaky_drops: tuple[float, ...] = field(default=(0.7,), validator=SHARE)
    ipv6: float = field(default=0.0, validator=SHARE)
    offer_port_mapping: float = field(default=0.0, validator=SHARE)
    ask_port_mapping: float = field(default=0.0, validator=SHARE)
    # The owner has opened the node's port by hand, and the node advertises it.
    forwarded_port: float = field(default=0.0, validator=SHARE)
    uplink: tuple[float, ...] | None = field(default=None, validator=RATE)
    downlink: tuple[float, ...] | None = field(default=None, validator=RATE)
    queue: tuple[Seconds, ...] = field(default=(0.05,), validator=QUEUE)
    # Of the packets on the site's own line, in each direction.
    loss: tuple[float, ...] = field(default=(0.0,), validator=SHARE)
    reordering: tuple[float, ...] = field(default=(0.0,), validator=SHARE)


@frozen(kw_only=True)
class Churn:
    # The share of all peers that leave each minute. A newcomer takes the place of each.
    per_minute: float = field(default=0.0, validator=SHARE)
    # The share of those that stop cleanly; the others vanish.
    graceful: float = field(default=0.5, validator=SHARE)
    # The share of all peers that never leave: the first to arrive.
    stable: float = field(default=0.0, validator=SHARE)
    # Of the Weibull distribution of sessions. At 1 age says nothing; below it the tail is heavy.
    shape: float = field(default=1.0, validator=between(0.3, 10))


@frozen(kw_only=True)
class Traffic:
    """Each peer sends `messages` in all, to `partners` others in turn, between `start` and `stop`."""

    messages: int = field(default=10, validator=between(0, limits.MAX_MESSAGES))
    partners: int = field(default=2, validator=between(1, 1000))
    size: int = field(
        default=200, validator=between(limits.MIN_MESSAGE_BYTES, limits.MAX_MESSAGE_BYTES, " bytes")
    )
    start: Seconds | None = field(default=None, validator=TIME)
    stop: Seconds | None = field(default=None, validator=TIME)


@frozen(kw_only=True)
class Calls:
    """`count` pairs of the group `who` send each other datagrams, at `rate` Mbit/s each way."""

    who: str = field(default=Who.PEERS, converter=folded)
    count: int = field(default=1, validator=between(0, limits.MAX_PEERS))
    rate: float = field(default=1.0, validator=between(0.001, 1000, " Mbit/s"))
    start: Seconds | None = field(default=None, validator=TIME)
    lasts: Seconds | None = field(default=None, validator=between(0.1, limits.MAX_DURATION_S, " seconds"))

    @property
    def gap_s(self) -> float:
        return CALL_DATAGRAM_BYTES / (self.rate * BYTES_PER_MEGABIT)


@frozen(kw_only=True)
class Group:
    """Peers of one kind. In the file the keys of `sites` stand beside the others."""

    name: str = field(converter=folded)
    count: int = field(default=1, validator=between(0, limits.MAX_PEERS))
    # NAT -> its share of any total.
    nat: Mapping[str, float] = field(hash=False)
    latency: tuple[Seconds, ...] = field(validator=LATENCY)
    # Churn leaves them alone.
    stays: bool = False
    # The terms on which they are invited to a closed overlay.
    admin: bool = False
    guest: bool = False
    member_of: tuple[str, ...] = ()
    term: Seconds | None = field(default=None, validator=between(1, limits.MAX_DURATION_S, " seconds"))
    # The admin chooses their names, which makes those credentials.
    named: bool = True
    invited_by: str | None = field(default=None, converter=optional(folded))
    # They start only when an event invites them.
    waits: bool = False
    # A service -> its list, which is empty if it has none.
    expose: Mapping[str, tuple[str, ...]] = field(factory=dict, hash=False)
    sites: Sites
    churn: Churn
    policy: Settings


@frozen(kw_only=True)
class Scenario:
    name: str = "scenario"
    description: str = ""
    # Besides those of the groups; None if there are no others.
    peers: int | None = field(default=300, validator=between(1, limits.MAX_PEERS))
    seed: int = field(default=1, validator=between(0, 2**63 - 1))
    duration: Seconds = field(default=600.0, validator=between(1, limits.MAX_DURATION_S, " seconds"))
    # The first peers start one after another over this time.
    arrival: Seconds | None = field(default=None, validator=TIME)
    # One way, from a site to the core: a packet crosses two such links.
    latency: tuple[Seconds, ...] = field(default=(0.005, 0.04), validator=LATENCY)
    loss: float = field(default=0.0, validator=SHARE)
    duplication: float = field(default=0.0, validator=SHARE)
    reordering: float = field(default=0.0, validator=SHARE)
    # Members join by invitation.
    closed: bool = False
    # Check what must always hold, and fail the run if it does not.
    invariants: bool = False
    # Ask `why` of each node that suffers, and fail the run if a cause that it calls measured is wrong.
    explanations: bool = False
    # NAT -> its share of any total.
    population: Mapping[str, float] = field(factory=dict, hash=False)
    sites: Sites = Sites()
    churn: Churn = Churn()
    traffic: Traffic = Traffic()
    calls: Calls | None = None
    policy: Settings = field(factory=Settings)
    groups: tuple[Group, ...] = ()
    events: tuple[Event, ...] = ()
    # Not a key: what was set on top of the file, for the result to tell.
    overrides: Mapping[str, Any] = field(factory=dict, eq=False, repr=False)

    @property
    def all_groups(self) -> tuple[Group, ...]:
        """In the order of arrival. `peers` and `population` make the last one."""
        if self.peers is None:
            return self.groups
        others = Group(
            name=OTHERS if self.groups else Who.PEERS,
            count=self.peers,
            nat=self.population,
            latency=self.latency,
            sites=self.sites,
            churn=self.churn,
            policy=self.policy,
        )
        return (*self.groups, others)

    @property
    def size(self) -> int:
        """The number of peers at any one time."""
        return sum(group.count for group in self.all_groups)

    @property
    def arrival_s(self) -> float:
        return min(60.0, self.duration / 6) if self.arrival is None else self.arrival

    @property
    def traffic_s(self) -> tuple[float, float]:
        return self._span(self.traffic.start, self.traffic.stop)

    @property
    def calls_s(self) -> tuple[float, float]:
        calls = self.calls or Calls()
        start, stop = self._span(calls.start, None)
        return start, stop if calls.lasts is None else start + calls.lasts

    def _span(self, start: float | None, stop: float | None) -> tuple[float, float]:
        """By default the last peer has time to settle before it, and the last message to arrive after."""
        margin = min(60.0, self.duration / 4)
        return (
            self.arrival_s + margin / 2 if start is None else start,
            self.duration - margin if stop is None else stop,
        )
