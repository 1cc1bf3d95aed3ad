"""One route to a peer: over UDP, over TCP, or through a relay. All three are a `Path`.

A path owns all that is known of it: its state, its timers, its round trip, one estimator of what it
delivers, and one pacer for what may be sent on it. `paths.py` has the rules that move it between states.

    PROVEN --doubt--> CHECKING --probes lost--> SUSPECT --more lost--> CLOSED
       ^------------------+------------------------+  a reply

A direct path is made when a reply comes back on it. A relay's is made from the peer's record, and is taken
to work until it is doubted.
"""

import zlib
from collections.abc import Callable
from enum import Enum, IntEnum, auto
from typing import Protocol

from attrs import Factory, define, frozen

from overlay_agent.base.host import Clock, Timer
from overlay_agent.base.sockets import Sent
from overlay_agent.link.tcp.carrier import TcpCarrier
from peers.fair_share import FairShare
from peers.packets import RELAYED_DATAGRAM, SAFE_DATAGRAM
from peers.round_trip import RoundTrip
from peers.wire.codec import NodeId
from planner.address import Address
from planner.estimator import Estimator
from planner.pacer import Pacer
from planner.scope import is_private
from planner.score import PathFacts, PathKind, Quality, Timing

NEVER = float("-inf")
TCP_DATAGRAM = 16384
# A relayed packet is addressed to a key, and not to a host.
NOWHERE = Address("0.0.0.0", 0)

# Takes the peer, the supernode through which it is addressed, and sealed packets.
SendAcross = Callable[[NodeId, NodeId, list[bytes]], object]


class Carrier(Protocol):
    """What packets travel on: a UDP socket, a TCP connection, or the overlay."""

    @property
    def local(self) -> Address: ...

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent: ...

    def close(self) -> None: ...


@frozen
class RelayCarrier:
    send_across: SendAcross
    peer_id: NodeId
    via: NodeId
    local: Address = NOWHERE

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        self.send_many([data], to)
        return Sent.OK

    def send_many(self, packets: list[bytes], to: Address) -> None:
        self.send_across(self.peer_id, self.via, packets)

    def close(self) -> None:
        pass


def is_tcp(carrier: Carrier) -> bool:
    return isinstance(carrier, TcpCarrier)


def tag_of(carrier: Carrier, remote: Address) -> int:
    """Travels in a probe and its reply, so that the reply can vouch for no other path."""
    if isinstance(carrier, RelayCarrier):
        return zlib.crc32(carrier.via)
    return zlib.crc32(remote.ip.encode(), carrier.local.port)


# These are numbers, because each probe looks up the table and a plain Enum is slow to hash.
class PathState(IntEnum):
    PROVEN = auto()
    CHECKING = auto()
    SUSPECT = auto()
    CLOSED = auto()


class PathEvent(IntEnum):
    DOUBT = auto()
    REPLY = auto()
    PROBES_LOST = auto()
    END = auto()


TRANSITIONS = {
    (PathState.PROVEN, PathEvent.DOUBT): PathState.CHECKING,
    (PathState.PROVEN, PathEvent.REPLY): PathState.PROVEN,
    (PathState.PROVEN, PathEvent.END): PathState.CLOSED,
    (PathState.CHECKING, PathEvent.REPLY): PathState.PROVEN,
    (PathState.CHECKING, PathEvent.PROBES_LOST): PathState.SUSPECT,
    (PathState.CHECKING, PathEvent.END): PathState.CLOSED,
    (PathState.SUSPECT, PathEvent.REPLY): PathState.PROVEN,
    (PathState.SUSPECT, PathEvent.END): PathState.CLOSED,
}
_SUSPECT = PathState.SUSPECT


class PathTimer(IntEnum):
    # While the path is proven this is its keep-alive, and otherwise the wait for the reply to a probe.
    LIVENESS = 0
    # Data waits for room in the window, and the reply that would make room is overdue.
    WINDOW = 1
    # The window has room, and the pace allows the next packets only then.
    PACE = 2


class LeftBy(Enum):
    """Which end moved the traffic off a path that still answers, because another measured better."""

    US = auto()
    PEER = auto()


@define(eq=False)
class Path:
    carrier: Carrier
    remote: Address
    kind: PathKind
    max_datagram: int
    # The supernode that relayed packets are addressed to. It is None on a direct path.
    via: NodeId | None = None
    state: PathState = PathState.PROVEN
    proved_at: float = NEVER
    # Traffic after this time starts a check.
    trusted_until: float = NEVER
    # Probes sent in the present check, and the share of recent ones that went unanswered.
    unanswered: int = 0
    loss: float = 0.0
    round_trip: RoundTrip = Factory(RoundTrip)
    estimator: Estimator = Factory(Estimator)
    pacer: Pacer = Factory(Pacer)
    # The replies to a train that is under way.
    train: list[Timing] | None = None
    # How many probes in a row have come back sooner than on the path in use.
    wins: int = 0
    # Only a test with data brings traffic back to a path that was left.
    left_by: LeftBy | None = None
    # Traffic has moved here, and the peer has not yet answered a probe that says so.
    announcing: bool = False
    # Until this time the peer's packets may still come by the relay before this one.
    settles_at: float = NEVER
    # The supernode at the far end has said that it is busy, and how much it will relay for us.
    busy_until: float = NEVER
    share: FairShare | None = None
    # Where the peer says that our packets come from.
    observed: Address | None = None
    # The rate that it last carried for traffic too fast for a train to imitate.
    carried: float = 0.0
    carried_until: float = NEVER
    large_bytes: int = 0
    large_frame_at: float = NEVER
    _timers: list[Timer | None] = Factory(lambda: [None] * len(PathTimer))

    @classmethod
    def direct(cls, carrier: Carrier, remote: Address) -> "Path":
        if is_tcp(carrier):
            return cls(carrier, remote, PathKind.TCP, TCP_DATAGRAM)
        return cls(carrier, remote, PathKind.UDP, SAFE_DATAGRAM)

    @classmethod
    def relayed(cls, carrier: RelayCarrier) -> "Path":
        return cls(carrier, NOWHERE, PathKind.RELAY, RELAYED_DATAGRAM, carrier.via)

    def advance(self, event: PathEvent) -> None:
        """An event that the present state does not allow is a bug, and raises KeyError."""
        self.state = TRANSITIONS[self.state, event]

    def arm(self, name: PathTimer, clock: Clock, delay: float, callback: Callable[[], object]) -> None:
        self.disarm(name)
        self._timers[name] = clock.call_later(delay, callback)

    def disarm(self, name: PathTimer) -> None:
        if timer := self._timers[name]:
            timer.cancel()
            self._timers[name] = None

    def is_armed(self, name: PathTimer) -> bool:
        return self._timers[name] is not None

    @property
    def tcp(self) -> bool:
        return self.kind is PathKind.TCP

    @property
    def suspect(self) -> bool:
        return self.state is _SUSPECT

    @property
    def closed(self) -> bool:
        return self.state is PathState.CLOSED

    @property
    def answers(self) -> bool:
        """For whoever has held on to it across a wait, in which it may have ended."""
        return self.state in (PathState.PROVEN, PathState.CHECKING)

    @property
    def rtt(self) -> float:
        """For timers: until there is a measurement, a time that is long enough."""
        smoothed = self.round_trip.smoothed
        return self.round_trip.timeout if smoothed is None else smoothed

    def facts(self, quality: Quality | None = None) -> PathFacts:
        return PathFacts(self.kind, quality, self.via is None and is_private(self.remote.ip))

    def set_max_datagram(self, size: int) -> None:
        self.max_datagram = size

    def timed(self, rtt_s: float | None) -> PathFacts:
        return self.facts(None if rtt_s is None else Quality(rtt_s=rtt_s))
