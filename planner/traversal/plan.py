"""What the planner is given, and what it answers."""

from enum import StrEnum

from attrs import frozen

from planner.profile import NatProfile
from planner.traversal.tables import PairClass

# Passes a home router and a carrier's NAT behind it, and dies before most other networks.
DEFAULT_PRIMING_TTL = 4
USUAL_TRIP_S = 0.3
# The longest back-off after an attempt.
MAX_RETRY_S = 600


class Method(StrEnum):
    """In order of cost, after `relay`, which sends nothing."""

    RELAY = "relay"
    DIRECT = "direct"
    INVITATION = "invitation"
    PORT_RECORDING = "port-recording"
    PREDICTION = "prediction"
    BIRTHDAY = "birthday"

    @property
    def rank(self) -> int:
        return _METHODS.index(self)


_METHODS = list(Method)


class Technique(StrEnum):
    """The way in which a method is carried out."""

    NONE = "none"
    ADVERTISED = "advertised"
    LOCAL = "local"
    UNFILTERED = "unfiltered"
    INVITATION = "invitation"
    RECORDING = "recording"
    KEPT_PORT = "kept-port"
    PINNED = "pinned"
    WINDOW = "window"
    CONVERGE = "converge"
    BIRTHDAY = "birthday"
    SCOUT = "scout"


class Obstacle(StrEnum):
    """Why a pair stays relayed."""

    UDP_BLOCKED = "udp-blocked"
    RANDOM_PORTS = "random-ports"
    ADDRESS_POOL = "address-pool"
    NO_HAIRPIN = "no-hairpin"
    METHOD_OFF = "method-off"
    UNWITNESSED = "unwitnessed"
    NO_ADDRESS = "no-address"
    EXHAUSTED = "exhausted"


class Side(StrEnum):
    SENDER = "sender"
    RECEIVER = "receiver"

    @property
    def other(self) -> "Side":
        return Side.RECEIVER if self is Side.SENDER else Side.SENDER


class Action(StrEnum):
    """docs/protocol/traversal.md specifies each. The first seven settle where this side can be reached."""

    OFFER_ADVERTISED = "offer-advertised"
    OFFER_LOCAL = "offer-local"
    REBIND = "rebind"
    KEEP_PORT = "keep-port"
    PREDICT = "predict"
    RESERVE = "reserve"
    OPEN_SOCKETS = "open-sockets"
    PRIME = "prime"
    INVITE = "invite"
    SEND = "send"
    SEARCH = "search"
    RECORD = "record"
    HOLD = "hold"
    AIM_BACK = "aim-back"


@frozen
class Step:
    side: Side
    action: Action
    # Ports, sockets or probes, as the action has it.
    count: int = 1
    ttl: int | None = None
    # Until a reply comes or the round ends (Takeda §8.2).
    repeat: bool = False
    # Predicted from the profile's last mapped port, for people to read: a node measures again first.
    ports: tuple[int, ...] = ()
    # Where a search looks first.
    port_range: tuple[int, int] | None = None


@frozen(kw_only=True)
class Plan:
    """One round. `steps` are in order: a side waits to hear that the other has done those before."""

    pair_class: PairClass | None
    method: Method
    technique: Technique = Technique.NONE
    steps: tuple[Step, ...] = ()
    chance: float = 0.0
    # The most that both sides together spend. A mapping is a new entry in a NAT's table.
    packets: int = 0
    mappings: int = 0
    reasons: tuple[str, ...] = ()
    obstacle: Obstacle | None = None
    advice: tuple[str, ...] = ()
    # Parts of `reasons`: what was measured, what was only assumed, and what follows from them.
    situation: str = ""
    assumptions: tuple[str, ...] = ()
    conclusion: str = ""

    @property
    def sender(self) -> tuple[Step, ...]:
        return tuple(step for step in self.steps if step.side is Side.SENDER)

    @property
    def receiver(self) -> tuple[Step, ...]:
        return tuple(step for step in self.steps if step.side is Side.RECEIVER)


@frozen
class Party:
    """One end of a pair: its NAT, and what else bears on a plan."""

    profile: NatProfile
    # It has an address that strangers are known to reach: a supernode's, or a confirmed port mapping.
    advertised: bool = False
    max_method: Method = Method.BIRTHDAY
    max_sockets: int = 256
    priming_ttl: int = DEFAULT_PRIMING_TTL
    # A round trip to the other side over the relay, in seconds.
    trip_s: float = USUAL_TRIP_S


class Finding(StrEnum):
    """What a failed round showed."""

    NO_REPLY = "no-reply"
    IRREGULAR_PORTS = "irregular-ports"
    NO_MEASUREMENT = "no-measurement"
    UNWITNESSED = "unwitnessed"
    OVER_BUDGET = "over-budget"
    NO_SIGNAL = "no-signal"
    REFUSED = "refused"
    # Not a round: the pair had a path, so the NATs may still hold entries that are in the way. The technique
    # is the one that opened it.
    PATH_DIED = "path-died"


@frozen
class Failure:
    technique: Technique
    finding: Finding = Finding.NO_REPLY
    # The side that found it.
    side: Side = Side.SENDER
    # Mappings a second that other hosts took from that side's NAT during the round.
    drift: float | None = None
