"""A scenario as values. Each field is a key of the TOML file."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import Any

from attrs import Attribute, field, frozen

from overlay_agent.settings import Settings
from peers.durations import Seconds
from planner.errors import InputError
from sims.network import nat_model

# Past these a run would not fit in a laptop's memory, or would not end.
MAX_PEERS = 20_000
MAX_ARRIVALS = 50_000
MAX_MESSAGES = 2_000_000
MAX_EVENTS = 1_000
MAX_DURATION_S = 30 * 86400
MAX_MESSAGE_BYTES = 60_000
# Enough for a message to carry its own number.
MIN_MESSAGE_BYTES = 8

Validator = Callable[[Any, "Attribute[Any]", Any], None]


def between(low: float, high: float, unit: str = "") -> Validator:
    def check(_: object, attribute: "Attribute[Any]", value: Any) -> None:
        for number in value if isinstance(value, tuple) else (value,):
            if number is not None and not low <= number <= high:
                raise ValueError(f"{attribute.name} must be from {low:,} to {high:,}{unit}, not {number:,}")

    return check


def _is_range(_: object, attribute: "Attribute[Any]", value: tuple[float, ...]) -> None:
    if len(value) not in (1, 2) or value[0] > value[-1]:
        raise ValueError(f"{attribute.name} takes one value, or a list of the lowest and the highest")


SHARE = between(0, 1, ' (or a percentage such as "5%")')
TIME = between(0, MAX_DURATION_S, " seconds")


@frozen(kw_only=True)
class Sites:
    """What varies between sites besides the type of NAT. The plain numbers are shares of all sites."""

    lifetime: tuple[Seconds, ...] = field(
        default=(30.0, 180.0), validator=[_is_range, between(1, 86400, " seconds")]
    )
    hairpin: float = field(default=0.25, validator=SHARE)
    # Peers that move in behind a NAT of their type where another peer already lives.
    shared: float = field(default=0.0, validator=SHARE)
    # A home router stands between the peer and the NAT of the population.
    stacked: float = field(default=0.0, validator=SHARE)
    # Of the port-preserving port-restricted cones: an early packet takes their port.
    linux_bare: float = field(default=0.0, validator=SHARE)
    # New mappings a second by other hosts behind each NAT.
    competing: float = field(default=0.0, validator=between(0, 100))
    # Of the open and full-cone sites: they pass discovery, yet drop `flaky_drops` of all strangers.
    flaky: float = field(default=0.0, validator=SHARE)
    flaky_drops: float = field(default=0.7, validator=SHARE)
    ipv6: float = field(default=0.0, validator=SHARE)
    offer_port_mapping: float = field(default=0.0, validator=SHARE)
    ask_port_mapping: float = field(default=0.0, validator=SHARE)


@frozen(kw_only=True)
class Churn:
    # The share of all peers that leave each minute. A newcomer takes the place of each.
    per_minute: float = field(default=0.0, validator=SHARE)
    # The share of those that stop cleanly; the others vanish.
    graceful: float = field(default=0.5, validator=SHARE)
    # The share of all peers that never leave: the first to arrive.
    stable: float = field(default=0.0, validator=SHARE)


@frozen(kw_only=True)
class Traffic:
    """Each peer sends `messages` in all, to `partners` others in turn, between `start` and `stop`."""

    messages: int = field(default=10, validator=between(0, MAX_MESSAGES))
    partners: int = field(default=2, validator=between(1, 1000))
    size: int = field(default=200, validator=between(MIN_MESSAGE_BYTES, MAX_MESSAGE_BYTES, " bytes"))
    start: Seconds | None = field(default=None, validator=TIME)
    stop: Seconds | None = field(default=None, validator=TIME)


class Action(StrEnum):
    KILL = "kill"
    STOP = "stop"
    RESTART = "restart"
    PARTITION = "partition"
    CHANGE_NAT = "change-nat"
    LOSE_TABLE = "lose-table"
    RENUMBER = "renumber"
    DROP_STRANGERS = "drop-strangers"
    SLEEP = "sleep"
    JUMP_CLOCK = "jump-clock"


class Who(StrEnum):
    PEERS = "peers"
    SUPERNODES = "supernodes"
    CLIENTS = "clients"
    FOUNDER = "founder"


# The key that each action cannot do without, and those that it may have.
_NEEDS = {
    Action.CHANGE_NAT: "to",
    Action.DROP_STRANGERS: "drops",
    Action.SLEEP: "lasts",
    Action.JUMP_CLOCK: "by",
}
_MAY_LAST = (Action.RESTART, Action.PARTITION, Action.DROP_STRANGERS)


@frozen(kw_only=True)
class Event:
    """Something that happens at a set time to a `share` or a `count` of `who`; by default to one."""

    at: Seconds = field(validator=TIME)
    do: Action
    who: Who = Who.PEERS
    share: float | None = field(default=None, validator=SHARE)
    count: int | None = field(default=None, validator=between(1, MAX_PEERS))
    lasts: Seconds | None = field(default=None, validator=TIME)
    to: str | None = None
    drops: float | None = field(default=None, validator=SHARE)
    # Seconds; negative is backwards.
    by: float | None = field(default=None, validator=between(-MAX_DURATION_S, MAX_DURATION_S, " seconds"))

    def __attrs_post_init__(self) -> None:
        if self.share is not None and self.count is not None:
            raise ValueError("give an event a share or a count, not both")
        for key in ("lasts", "to", "drops", "by"):
            given, needed = getattr(self, key) is not None, _NEEDS.get(self.do) == key
            if needed and not given:
                raise ValueError(f"the event {self.do} needs the key `{key}`")
            if given and not needed and not (key == "lasts" and self.do in _MAY_LAST):
                raise ValueError(f"`{key}` means nothing for the event {self.do}; remove it")
        if self.to is not None:
            try:
                nat_model(self.to)
            except InputError as error:
                raise ValueError(f"to: {error}") from None


@frozen(kw_only=True)
class Scenario:
    name: str = "scenario"
    description: str = ""
    peers: int = field(default=300, validator=between(1, MAX_PEERS))
    seed: int = field(default=1, validator=between(0, 2**63 - 1))
    duration: Seconds = field(default=600.0, validator=between(1, MAX_DURATION_S, " seconds"))
    # The first peers start one after another over this time.
    arrival: Seconds | None = field(default=None, validator=TIME)
    # One way, from a site to the core: a packet crosses two such links.
    latency: tuple[Seconds, ...] = field(
        default=(0.005, 0.04), validator=[_is_range, between(0, 5, " seconds")]
    )
    loss: float = field(default=0.0, validator=SHARE)
    duplication: float = field(default=0.0, validator=SHARE)
    reordering: float = field(default=0.0, validator=SHARE)
    # NAT -> its share of any total.
    population: Mapping[str, float] = field(factory=dict, hash=False)
    sites: Sites = Sites()
    churn: Churn = Churn()
    traffic: Traffic = Traffic()
    policy: Settings = field(factory=Settings)
    events: tuple[Event, ...] = ()
    # Check what must always hold, and fail the run if it does not.
    invariants: bool = False

    @property
    def arrival_s(self) -> float:
        return min(60.0, self.duration / 6) if self.arrival is None else self.arrival

    @property
    def traffic_s(self) -> tuple[float, float]:
        """By default the last peer has time to settle before it, and the last message to arrive after."""
        margin, traffic = min(60.0, self.duration / 4), self.traffic
        start = self.arrival_s + margin / 2 if traffic.start is None else traffic.start
        return start, self.duration - margin if traffic.stop is None else traffic.stop

    def __attrs_post_init__(self) -> None:
        start, stop = self.traffic_s
        if self.arrival_s >= self.duration:
            raise ValueError("arrival must be shorter than the duration")
        if self.traffic.messages and not start <= stop <= self.duration:
            raise ValueError(
                f"traffic would start at {start:g} s and stop at {stop:g} s in a run of {self.duration:g} s; "
                "set its start and stop, or a longer duration"
            )
        if self.peers * self.traffic.messages > MAX_MESSAGES:
            raise ValueError(f"traffic is over the limit of {MAX_MESSAGES:,} messages in all; send fewer")
        if self.peers * (1 + self.churn.per_minute * self.duration / 60) > MAX_ARRIVALS:
            raise ValueError(f"churn would start over the limit of {MAX_ARRIVALS:,} peers; shorten the run")
        if len(self.events) > MAX_EVENTS:
            raise ValueError(f"events are over the limit of {MAX_EVENTS:,}")
        for event in self.events:
            if event.at >= self.duration:
                raise ValueError(
                    f"one of the events ({event.do} at {event.at:g} s) is after the run's end at "
                    f"{self.duration:g} s; move it, or make the run longer"
                )
