"""What is known of one peer's ways, and when each kind of trial is next due."""

from attrs import Factory, define

from overlay_agent.link.gauge import Route
from overlay_agent.link.peer import NEVER, Path, Peer
from peers.bounded import Backoff
from peers.wire.codec import NodeId
from planner import ways
from planner.ways import Load, WayFacts, WayKind

FIRST_PAUSE_S, FIRST_RETURN_S, MAX_PAUSE_S = 4.0, 10.0, 120.0
# How long a reading, or an application's use of a peer, says something about now.
FRESH_S = 15.0


@define
class Course:
    """What is known of one peer's ways."""

    leaving: Backoff = Factory(lambda: Backoff(FIRST_PAUSE_S, MAX_PAUSE_S))
    returning: Backoff = Factory(lambda: Backoff(FIRST_RETURN_S, MAX_PAUSE_S))
    nearing: Backoff = Factory(lambda: Backoff(FIRST_PAUSE_S, MAX_PAUSE_S))
    # What the way in use delivered when it last limited the traffic.
    limit: Load = Factory(lambda: Load(0.0, 0.0))
    limited_at: float = NEVER
    # The peer's word started the trial. A move to a relay is then the peer's to make, and this end follows.
    prompted: bool = False
    tested: list[Route] = Factory(list)
    offers: dict[NodeId, None] = Factory(dict)
    # The relay that the log last named.
    relay: NodeId | None = None
    # The request that tells the other end of the last move.
    announcement: int | None = None
    # Bytes a second, from the meter's totals at `looked_at`.
    sending: float = 0.0
    receiving: float = 0.0
    totals: tuple[int, int] = (0, 0)
    looked_at: float = NEVER
    sent_by_last_trial: int = 0
    trial_ended_at: float = NEVER

    def note_limit(self, load: Load, now: float, prompted: bool) -> None:
        self.limit, self.limited_at, self.prompted, self.tested = load, now, prompted, []

    def look(self, peer: Peer, now: float) -> None:
        if (seconds := now - self.looked_at) >= 0.9:
            (sent, received), self.totals = self.totals, peer.meter.totals()
            self.sending = max(0, self.totals[0] - sent) / seconds
            self.receiving = max(0, self.totals[1] - received) / seconds
            self.looked_at = now

    def plan_trains(self, peer: Peer, rate: float) -> ways.TrainPlan:
        before, self.sent_by_last_trial = self.sent_by_last_trial, peer.meter.totals()[0]
        return ways.plan_train(rate, self.sent_by_last_trial - before)


def facts_of(route: Route, load: Load | None = None, rtt_s: float | None = None) -> WayFacts:
    return route.facts(rtt_s, load) if isinstance(route, Path) else WayFacts(WayKind.RELAY, rtt_s, load)


def way_in_use(peer: Peer) -> Route | None:
    return peer.path_in_use or peer.via


def kind_in_use(peer: Peer) -> WayKind:
    return peer.path_in_use.kind if peer.path_in_use else WayKind.RELAY


def other_paths(peer: Peer) -> list[Path]:
    """The cheapest first. Paths that differ only in their ports take one route, so one stands for all."""
    paths = [each for each in (peer.path, *peer.paths.values()) if each and not each.suspect]
    routes = {(each.kind, each.remote.ip): each for each in reversed(paths)}
    return sorted((each for each in routes.values() if each is not peer.path_in_use), key=lambda p: p.kind)
