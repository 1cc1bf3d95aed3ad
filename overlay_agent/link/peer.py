"""A peer that this node has a session with. Only the link layer assigns to it."""

from collections.abc import Callable
from enum import StrEnum

from attrs import Factory, define

from overlay_agent.link.backlog import Backlog
from overlay_agent.link.path import NEVER, Carrier, Path, PathState
from peers.bounded import TokenBucket
from peers.record import Record
from peers.round_trip import Deadline, RoundTrip
from peers.session import Session
from peers.wire.codec import NodeId
from planner.address import Address

# How long a path is kept open after an application last used it: punching again costs far more.
TALK_MEMORY_S = 1800.0
# Relayed packets unanswered for this long mean that the relay or the session is gone.
SILENCE = Deadline(1.5, 2)
_SUSPECT = PathState.SUSPECT


class Hold(StrEnum):
    """Why a session is kept while it is idle."""

    HOME = "home"
    CLIENT = "client"
    NEIGHBOUR = "neighbour"
    RELAY = "relay"


@define(eq=False)
class Peer:
    id: NodeId
    record: Record
    instance: int
    session: Session
    used_at: float
    # Earlier sessions, in which the peer may still be sending.
    older: list[Session] = Factory(list)
    # The best direct path, if there is any, and all the direct ones.
    path: Path | None = None
    paths: dict[tuple[Carrier, Address], Path] = Factory(dict)
    # The same for relays, and the last one that was known to carry the traffic.
    relay: Path | None = None
    relays: dict[NodeId, Path] = Factory(dict)
    last_relay: Path | None = None
    # What waits for room on the path in use.
    backlog: Backlog | None = None
    # Bytes of data. The peer's probes ask how much has arrived, directly or through relays.
    sent_bytes: int = 0
    received_directly: int = 0
    received_relayed: int = 0
    holds: tuple[Hold, ...] = ()
    # When an application last used this peer.
    talked_at: float = NEVER
    announced_at: float = NEVER
    heard_at: float = NEVER
    # How many relays in a row have gone unanswered.
    silences: int = 0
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
    def detoured(self) -> bool:
        """Data goes round a direct path, through a relay that measures better."""
        return self.path is not None and self.path.left_by is not None

    @property
    def path_in_use(self) -> Path | None:
        """The direct path that carries the data. None while it is relayed."""
        path = self.path
        return path if path and path.left_by is None else None

    @property
    def in_use(self) -> Path | None:
        """The path that carries the data, of any kind."""
        path = self.path
        return path if path and path.left_by is None else self.relay

    @property
    def via(self) -> NodeId | None:
        return self.relay.via if self.relay else None

    @property
    def round_trip(self) -> RoundTrip:
        path = self.in_use
        return path.round_trip if path else RoundTrip()

    @property
    def received_bytes(self) -> int:
        return self.received_directly + self.received_relayed

    def is_busy(self, now: float) -> bool:
        """It is a supernode that has lately said that it has no room to relay more."""
        return self.path is not None and now < self.path.busy_until

    def heard(self, now: float) -> None:
        self.heard_at, self.silences = now, 0


# Called with the sender, the frame without its first byte, and whether it came by a direct path.
FrameHandler = Callable[[Peer, bytes, bool], None]
