"""What this node remembers of its punching with one peer, and the states that it passes through.

Relayed traffic makes a node offer to lead. If the peer agrees, it leads round after round while the peer
follows, until a path opens or the planner gives up. Both then wait, and the next traffic after that starts
another offer. An event that the table does not list for a state is ignored there: the peer's messages may
come late or cross ours, so none of them is a bug.
"""

from collections.abc import Mapping
from enum import Enum, auto

import trio
from attrs import Factory, define, frozen

from overlay_agent.link.path import NEVER
from overlay_agent.link.peer import Peer
from overlay_agent.nat.traversal.advertisement import essence
from overlay_agent.nat.traversal.budget import PunchBudget
from overlay_agent.nat.traversal.end import knock_allowance
from peers.bounded import TokenBucket
from peers.round_trip import Deadline
from peers.wire.traversal import NatAdvertisement
from planner.traversal.plan import Failure, Finding, Method, Obstacle, Technique
from planner.traversal.tables import PairClass
from planner.traversal.wording import FINDINGS


class PunchState(Enum):
    IDLE = auto()
    OFFERING = auto()
    LEADING = auto()
    # These two last until a deadline, after which this node may offer again.
    FOLLOWING = auto()
    BACKING_OFF = auto()
    DIRECT = auto()


class PunchEvent(Enum):
    OFFERED = auto()
    PEER_AGREED = auto()
    # The peer's answer came, or never did, and meanwhile a path has opened.
    OFFER_OVERTAKEN = auto()
    YIELDED = auto()
    PEER_TOOK_TURN = auto()
    GAVE_UP = auto()
    PEER_GAVE_UP = auto()
    PATH_OPENED = auto()
    PATH_DIED = auto()
    # A NAT has changed, or the peer's process has ended.
    RESET = auto()


_S, _E = PunchState, PunchEvent
_NOT_ATTEMPTING = (_S.IDLE, _S.FOLLOWING, _S.BACKING_OFF)

TRANSITIONS: Mapping[tuple[PunchState, PunchEvent], PunchState] = {
    (before, event): after
    for befores, event, after in (
        ((*_NOT_ATTEMPTING, _S.DIRECT), _E.OFFERED, _S.OFFERING),
        ((_S.OFFERING,), _E.PEER_AGREED, _S.LEADING),
        ((_S.OFFERING,), _E.OFFER_OVERTAKEN, _S.DIRECT),
        (tuple(_S), _E.YIELDED, _S.FOLLOWING),
        (_NOT_ATTEMPTING, _E.PEER_TOOK_TURN, _S.FOLLOWING),
        ((_S.OFFERING, _S.LEADING), _E.GAVE_UP, _S.BACKING_OFF),
        (_NOT_ATTEMPTING, _E.PEER_GAVE_UP, _S.BACKING_OFF),
        # An offer goes on, since its answer tells what the two NATs are.
        ((*_NOT_ATTEMPTING, _S.LEADING), _E.PATH_OPENED, _S.DIRECT),
        ((_S.DIRECT,), _E.PATH_DIED, _S.IDLE),
        (tuple(_S), _E.RESET, _S.IDLE),
    )
    for before in befores
}


# How long this node leaves the lead to a peer that has gone quiet.
FOLLOWING = Deadline(10.0, 8)
_ASK_AGAIN_S = 2.0


@frozen
class PathReport:
    """The latest word on the path to a peer. The class has this node as the sender."""

    pair_class: PairClass | None
    method: Method
    reason: str
    # From when traffic first went relayed; None while it still does.
    seconds_to_direct: float | None = None
    technique: Technique = Technique.NONE
    # Set when the planner has found that no method applies.
    obstacle: Obstacle | None = None


@define(eq=False)
class PeerPair:
    """It outlives the session, so that a peer gets no new budget by connecting again."""

    peer: Peer
    budget: PunchBudget
    knocks: TokenBucket = Factory(knock_allowance)
    # Attempts and rounds that the peer may start. Each one writes to the log.
    openings: TokenBucket = Factory(lambda: TokenBucket(rate=0.5, burst=40))

    state: PunchState = PunchState.IDLE
    # Attempts that have failed in a row.
    failed_attempts: int = 0
    # Both as last exchanged.
    ours: NatAdvertisement | None = None
    theirs: NatAdvertisement | None = None
    # IP addresses at which a supernode has seen the peer since then.
    witnessed: tuple[str, ...] = ()
    # The path that died, with the technique that had opened it.
    lost_path: Failure | None = None

    relayed_since: float | None = None
    seconds_to_direct: float | None = None
    used_at: float = NEVER
    report: PathReport | None = None

    _attempt: trio.CancelScope | None = None
    # The end of FOLLOWING or BACKING_OFF.
    _until: float = NEVER
    _wanted_at: float = NEVER
    _asked_at: float = NEVER

    @property
    def attempting(self) -> bool:
        return self.state in (PunchState.OFFERING, PunchState.LEADING)

    @property
    def unexplained(self) -> bool:
        return self.report is None or (self.peer.on_udp and self.report.seconds_to_direct is None)

    def quiet_s(self, now: float) -> float:
        """The time since either side last had traffic for the other."""
        return now - max(self._wanted_at, self.peer.talked_at)

    def use(self, peer: Peer, now: float) -> None:
        self.peer, self.used_at = peer, now

    def want(self, now: float) -> None:
        self._wanted_at = now

    def note_relayed(self, now: float) -> None:
        if self.relayed_since is None:
            self.relayed_since = now

    def may_ask(self, now: float) -> bool:
        """Whether to ask the peer for its NAT, only to explain a path."""
        if now - self._asked_at <= _ASK_AGAIN_S:
            return False
        self._asked_at = now
        return True

    def offer(self, now: float) -> trio.CancelScope | None:
        """Begins an attempt, if it is time. Its scope is cancelled when the state leaves it behind."""
        if now < self._until or not self._advance(PunchEvent.OFFERED):
            return None
        self._attempt = trio.CancelScope()
        return self._attempt

    def lead(self) -> None:
        self._advance(PunchEvent.PEER_AGREED)

    def overtaken(self) -> None:
        self._advance(PunchEvent.OFFER_OVERTAKEN)

    def follow(self, now: float) -> None:
        self._advance(PunchEvent.YIELDED, now + self.peer.round_trip.allow(FOLLOWING))

    def await_turn(self, now: float, until: float | None = None) -> None:
        self._advance(PunchEvent.PEER_TOOK_TURN, until or now + self.peer.round_trip.allow(FOLLOWING))

    def give_up(self, until: float) -> None:
        self.failed_attempts += self._advance(PunchEvent.GAVE_UP, until)

    def peer_gave_up(self, until: float) -> bool:
        return self._advance(PunchEvent.PEER_GAVE_UP, until)

    def exchanged(self, ours: NatAdvertisement, theirs: NatAdvertisement) -> None:
        if self.theirs and essence(self.theirs) != essence(theirs):
            self.failed_attempts = 0
        self.ours, self.theirs, self.witnessed = ours, theirs, ()

    def seen_at(self, ips: tuple[str, ...]) -> None:
        self.witnessed = ips

    def tell(self, report: PathReport) -> None:
        self.report = report

    def path_opened(self, now: float) -> None:
        if self.relayed_since is not None:
            self.seconds_to_direct, self.relayed_since = now - self.relayed_since, None
        self.failed_attempts, self.lost_path = 0, None
        self._advance(PunchEvent.PATH_OPENED)

    def path_died(self, now: float) -> None:
        self.lost_path = Failure(self.report.technique if self.report else Technique.NONE, Finding.PATH_DIED)
        self.seconds_to_direct = None
        if self.relayed_since is not None:
            self.relayed_since = now
        if self.report:
            reason = FINDINGS[Finding.PATH_DIED]
            self.report = PathReport(
                self.report.pair_class, Method.RELAY, reason, technique=self.report.technique
            )
        self._advance(PunchEvent.PATH_DIED)

    def reset(self) -> None:
        """Ends the attempt and the back-off."""
        self.failed_attempts = 0
        self._advance(PunchEvent.RESET)

    def peer_ended(self) -> None:
        """Its process is gone, so its NAT is not to blame for the path."""
        self.reset()
        self.lost_path = self.relayed_since = self.seconds_to_direct = self.report = None

    def _advance(self, event: PunchEvent, until: float = NEVER) -> bool:
        after = TRANSITIONS.get((self.state, event))
        if after is None:
            return False
        self.state, self._until = after, until
        if self._attempt and not self.attempting:
            self._attempt.cancel()
            self._attempt = None
        return True
