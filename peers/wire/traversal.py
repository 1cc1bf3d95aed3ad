"""What two peers say over the relay to open a direct path. docs/protocol/traversal.md has the procedure."""

from attrs import field, frozen
from attrs.validators import and_, ge, le, max_len, optional

from peers.wire.codec import wire
from planner.address import Address, Family
from planner.profile import Allocation, Dependence
from planner.traversal.plan import MAX_RETRY_S, Action, Finding, Method, Side, Technique

MAX_OFFERED = 8
MAX_STEPS = 16
MAX_FAILURES = 24
MAX_STEP_COUNT = 4096
# Far enough for any stack of NATs; a primer with more is no primer.
MAX_PRIMING_TTL = 32

_PORT = and_(ge(1), le(0xFFFF))
_DELTA = and_(ge(-0xFFFF), le(0xFFFF))
_TTL = and_(ge(1), le(MAX_PRIMING_TTL))
_DRIFT = optional(and_(ge(0), le(1e9)))


def _ordered_ports(_: object, __: object, ports: tuple[int, int] | None) -> None:
    if ports and not 1 <= ports[0] <= ports[1] <= 0xFFFF:
        raise ValueError("not a range of ports")


@frozen(kw_only=True)
class Nat:
    """The part of a NAT profile that bears on a plan."""

    family: Family
    udp: bool | None = None
    nat: bool | None = None
    # The main socket's mapped address, then the same port on each other address of a pool.
    mapped: tuple[Address, ...] = field(default=(), validator=max_len(MAX_OFFERED))
    mapping: Dependence = Dependence.UNKNOWN
    filtering: Dependence = Dependence.UNKNOWN
    allocation: Allocation = Allocation.UNKNOWN
    delta: int | None = field(default=None, validator=optional(_DELTA))
    drift: float | None = field(default=None, validator=_DRIFT)
    port_range: tuple[int, int] | None = field(default=None, validator=_ordered_ports)
    hairpin: bool | None = None
    advertised: bool = False
    mapping_ruled_out: tuple[Dependence, ...] = field(default=(), validator=max_len(len(Dependence)))
    filtering_ruled_out: tuple[Dependence, ...] = field(default=(), validator=max_len(len(Dependence)))
    likely_mapping: Dependence = Dependence.UNKNOWN
    likely_filtering: Dependence = Dependence.UNKNOWN


@wire("nat-advertisement")
@frozen(kw_only=True)
class NatAdvertisement:
    """A node's NATs and limits. It is both the request and its reply."""

    nats: tuple[Nat, ...] = field(default=(), validator=max_len(len(Family)))
    max_method: Method
    max_sockets: int = field(validator=_PORT)
    priming_ttl: int = field(validator=_TTL)
    # This node leads an attempt. Without it, a request only asks, and a reply agrees to follow.
    leads: bool = False


@frozen
class Offer:
    """Where the other side should aim. With `delta`, further ports follow the first at that step."""

    addresses: tuple[Address, ...] = field(default=(), validator=max_len(MAX_OFFERED))
    delta: int = field(default=0, validator=_DELTA)


@frozen
class Instruction:
    side: Side
    action: Action
    count: int = field(default=1, validator=[ge(1), le(MAX_STEP_COUNT)])
    ttl: int | None = field(default=None, validator=optional(_TTL))
    repeat: bool = False
    port_range: tuple[int, int] | None = field(default=None, validator=_ordered_ports)


@frozen
class PastFailure:
    """An earlier failure, with which the follower can work out the leader's reasons for its own log."""

    technique: Technique
    finding: Finding
    side: Side
    drift: float | None = field(default=None, validator=_DRIFT)


@frozen(kw_only=True)
class RoundPlan:
    method: Method
    technique: Technique
    steps: tuple[Instruction, ...] = field(validator=max_len(MAX_STEPS))
    lessons: tuple[PastFailure, ...] = field(default=(), validator=max_len(MAX_FAILURES))


@wire("punch-turn")
@frozen(kw_only=True)
class Turn:
    """The leader has done its steps before `start`: the follower does its own from there."""

    round: int
    family: Family
    start: int = field(validator=[ge(0), le(MAX_STEPS)])
    offer: Offer
    # In a round's first turn only.
    plan: RoundPlan | None = None


@wire("punch-end")
@frozen(kw_only=True)
class RoundFailed:
    round: int
    family: Family
    finding: Finding


@wire("punch-done")
@frozen(kw_only=True)
class TurnDone:
    """Answers a turn, and the end of a round. A finding means that the follower could not do its part."""

    offer: Offer = Offer()
    finding: Finding | None = None
    drift: float | None = field(default=None, validator=_DRIFT)


@wire("punch-over")
@frozen(kw_only=True)
class GaveUp:
    family: Family
    lessons: tuple[PastFailure, ...] = field(default=(), validator=max_len(MAX_FAILURES))
    retry_s: float = field(validator=[ge(0), le(MAX_RETRY_S)])
