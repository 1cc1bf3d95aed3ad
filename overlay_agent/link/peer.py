"""A peer that this node has a session with, and its direct paths. Only the link layer assigns to them."""

from collections.abc import Callable
from enum import StrEnum
from typing import Protocol

from attrs import Factory, define

from overlay_agent.base.host import Timer
from overlay_agent.base.sockets import Sent
from overlay_agent.link.meter import Meter
from overlay_agent.link.path_state import TRANSITIONS, PathEvent, PathState
from overlay_agent.link.tcp.carrier import TcpCarrier
from peers.bounded import TokenBucket
from peers.packets import SAFE_DATAGRAM
from peers.record import Record
from peers.round_trip import Deadline, RoundTrip
from peers.scope import Scope, is_private, scope_of, site_key
from peers.session import Session
from peers.wire.codec import NodeId
from planner.address import Address
from planner.ways import Load, WayFacts, WayKind

NEVER = float("-inf")
# How long a path is kept open after an application last used it: punching again costs far more.
TALK_MEMORY_S = 1800.0
# Relayed packets unanswered for this long mean that the route or the session is gone.
SILENCE = Deadline(1.5, 2)
# A longer pause between two sends starts the count anew: the last one may have needed no answer.
PAUSE = Deadline(4.0, 3)
# After a change of relay, the peer's packets still come by the old one for about this long.
SETTLING = Deadline(2.0, 4)
_SUSPECT = PathState.SUSPECT


class Carrier(Protocol):
    """What packets travel on: a UDP socket, or a TCP connection."""

    @property
    def local(self) -> Address: ...

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent: ...

    def close(self) -> None: ...


def is_tcp(carrier: Carrier) -> bool:
    return isinstance(carrier, TcpCarrier)


class Hold(StrEnum):
    """Why a session is kept while it is idle."""

    HOME = "home"
    CLIENT = "client"
    NEIGHBOUR = "neighbour"
    RELAY = "relay"


@define(eq=False)
class Path:
    """A way to a peer on which a reply has come back."""

    carrier: Carrier
    remote: Address
    tcp: bool
    proved_at: float
    round_trip: RoundTrip = Factory(RoundTrip)
    state: PathState = PathState.PROVEN
    # Traffic left it for a way that carries data better. Only a test with data brings it back.
    impaired: bool = False
    # The share of its recent probes that went unanswered.
    loss: float = 0.0
    # Where the peer says that our packets come from.
    observed: Address | None = None
    max_datagram: int = SAFE_DATAGRAM
    # Traffic after this time starts a check.
    trusted_until: float = NEVER
    large_bytes: int = 0
    large_frame_at: float = NEVER
    # Probes sent in the present check.
    unanswered: int = 0
    timer: Timer | None = None

    def advance(self, event: PathEvent) -> bool:
        """False if the event means nothing in the present state."""
        after = TRANSITIONS.get((self.state, event))
        self.state = after or self.state
        return after is not None

    @property
    def suspect(self) -> bool:
        return self.state is _SUSPECT

    @property
    def answers(self) -> bool:
        """For whoever has held on to it across a wait, in which it may have ended."""
        return self.state in (PathState.PROVEN, PathState.CHECKING)

    @property
    def rtt(self) -> float:
        """For timers: until there is a measurement, a time that is long enough."""
        smoothed = self.round_trip.smoothed
        return self.round_trip.timeout if smoothed is None else smoothed

    @property
    def kind(self) -> WayKind:
        return WayKind.TCP if self.tcp else WayKind.UDP

    def shows_udp_towards(self, ip: str) -> bool:
        """A path to a neighbour says nothing of the way out. Over IPv6 only its prefix tells a neighbour."""
        if self.tcp or self.suspect or scope_of(self.remote.ip) < scope_of(ip):
            return False
        if scope_of(ip) is not Scope.PUBLIC or self.observed is None:
            return True
        far_site = site_key(self.remote.ip)
        return far_site != site_key(self.observed.ip) or far_site == site_key(ip)

    def facts(self, rtt_s: float | None, load: Load | None = None) -> WayFacts:
        return WayFacts(self.kind, rtt_s, load, is_private(self.remote.ip))

    def set_max_datagram(self, size: int) -> None:
        self.max_datagram = size


@define(eq=False)
class Peer:
    id: NodeId
    record: Record
    instance: int
    session: Session
    used_at: float
    # Earlier sessions, in which the peer may still be sending.
    older: list[Session] = Factory(list)
    # The best direct path, if there is any.
    path: Path | None = None
    paths: dict[tuple[Carrier, Address], Path] = Factory(dict)
    # Data goes round `path`, through a relay that measures better.
    detoured: bool = False
    # The supernode that relayed packets are addressed to.
    via: NodeId | None = None
    via_settles_at: float = NEVER
    relayed_round_trip: RoundTrip = Factory(RoundTrip)
    meter: Meter = Factory(Meter)
    holds: tuple[Hold, ...] = ()
    # When an application last used this peer.
    talked_at: float = NEVER
    announced_at: float = NEVER
    heard_at: float = NEVER
    # Relayed packets since which nothing was heard.
    first_unheard: float | None = None
    last_unheard: float = NEVER
    silences: int = 0
    relayed_bytes: int = 0
    probe_backs: TokenBucket = Factory(lambda: TokenBucket(rate=10, burst=8))
    closed: bool = False

    @property
    def name(self) -> str:
        return self.record.name

    def hold(self, why: Hold) -> None:
        if why not in self.holds:
            self.holds += (why,)

    def release(self, why: Hold) -> None:
        if why in self.holds:
            self.holds = tuple(each for each in self.holds if each is not why)

    def is_held(self, why: Hold) -> bool:
        return why in self.holds

    @property
    def held(self) -> bool:
        return bool(self.holds)

    def is_wanted(self, now: float) -> bool:
        return bool(self.holds) or now - self.talked_at < TALK_MEMORY_S

    @property
    def linked(self) -> bool:
        """There is a direct path, and no sign that it has died."""
        return self.path is not None and self.path.state is not _SUSPECT

    @property
    def on_udp(self) -> bool:
        return self.path is not None and not self.path.tcp

    @property
    def path_in_use(self) -> Path | None:
        """None while data is relayed."""
        return None if self.detoured else self.path

    @property
    def round_trip(self) -> RoundTrip:
        """That of the way in use."""
        return self.relayed_round_trip if self.path is None or self.detoured else self.path.round_trip

    def heard(self, now: float) -> None:
        self.heard_at, self.first_unheard, self.silences = now, None, 0

    def follow(self, home: NodeId | None, now: float) -> None:
        """Answers go back the way that the peer's packets came, so the two ends share one relay."""
        if now >= self.via_settles_at:
            self.via = home

    def use_relay(self, relay: NodeId, round_trip: RoundTrip, now: float) -> None:
        self.via_settles_at = now + self.relayed_round_trip.allow(SETTLING)
        self.via, self.relayed_round_trip = relay, round_trip

    def try_next_home(self) -> None:
        if homes := self.record.relays:
            self.via = homes[(homes.index(self.via) + 1) % len(homes) if self.via in homes else 0]
            self.via_settles_at = NEVER

    def note_relayed(self, size: int, now: float) -> bool:
        """Counts a frame that is about to be relayed. True each time that a spell of them goes unanswered."""
        self.relayed_bytes += size
        pause, self.last_unheard = now - self.last_unheard, now
        if self.first_unheard is None or pause > self.relayed_round_trip.allow(PAUSE):
            self.first_unheard = now
        elif now - self.first_unheard > self.relayed_round_trip.allow(SILENCE):
            self.first_unheard = now
            self.silences += 1
            return True
        return False


# Called with the sender, the frame without its first byte, and whether it came by a direct path.
FrameHandler = Callable[[Peer, bytes, bool], None]
