"""When to test a peer's ways, so that its traffic takes the path or relay that measures better.

Three things start a trial: the way in use limits the traffic; a cheaper way was left, and may have
recovered; or the pair is relayed, and another relay may be nearer. Each backs off while nothing changes.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Signal
from overlay_agent.link.course import FRESH_S, Course, facts_of, kind_in_use, way_in_use
from overlay_agent.link.gauge import Gauge
from overlay_agent.link.links import Links
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import NEVER, Path, Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from overlay_agent.link.trials import Trials
from peers.bounded import Backoff, put_newest
from peers.wire.codec import NodeId
from peers.wire.link import DataLost, Moved
from planner import ways
from planner.ways import Load, MoveCause, Reading, WayFacts, WayKind, WayMove

# Trains that share a line spoil each other's results.
MAX_TRIALS = 4
MAX_OFFERS = 6
_Trial = Callable[[Peer, Course], Awaitable[None]]


class Steering:
    def __init__(
        self,
        context: NodeContext,
        own_id: NodeId,
        peers: PeerTable,
        paths: Paths,
        links: Links,
        requests: Requests,
    ) -> None:
        self._now = context.host.clock.now
        self._start_soon = context.tasks.start_soon
        self._own_id = own_id
        self._peers = peers
        self._paths = paths
        self._gauge = Gauge(context.host.clock, peers, paths, links)
        self._trials = Trials(context.host.clock, own_id, peers, paths, requests, self._gauge)
        self._courses: dict[Peer, Course] = {}
        self._on_trial: set[Peer] = set()
        # How many trials may be filling this node's line, and when the last of them ended.
        self._filling, self._filled_at = 0, NEVER
        # The way in use limits an application's traffic, so more relays are worth finding.
        self.strained: Signal[Peer] = Signal()
        # UDP to or from the peer passes probes and loses data, so a TCP path is worth opening.
        self.needs_tcp = self._trials.needs_tcp
        self._gauge.read.connect(self._on_readings)
        peers.talks.connect(self._on_talk)
        for ended in (peers.gone, peers.restarted):
            ended.connect(lambda peer: self._courses.pop(peer, None))
        paths.proved.connect(lambda peer, path: self._on_new_way(peer))
        paths.moved.connect(self._note_relay)
        paths.changed.connect(self._on_link_changed)
        links.silent.connect(self._on_silence)
        requests.serve(Moved, self._on_moved)
        requests.serve(DataLost, self._on_data_lost)

    def offer_relay(self, peer: Peer, relay: NodeId) -> None:
        """Both ends are linked to this supernode. Traffic moves to it only if it measures better."""
        if not peer.closed:
            course = self._course(peer)
            put_newest(course.offers, relay, None, MAX_OFFERS)
            course.nearing.reset()
            self._on_new_way(peer)

    def avoid_relay(self, relay: NodeId, seconds: float) -> None:
        """It says that it is busy, so no traffic moves to it."""
        self._trials.avoid(relay, seconds)

    def _course(self, peer: Peer) -> Course:
        if peer not in self._courses:
            self._courses[peer] = Course(relay=peer.via)
            self._courses[peer].nearing.postpone(self._now())
        return self._courses[peer]

    def _start(self, peer: Peer, trial: _Trial, backoff: Backoff | None = None) -> bool:
        if peer in self._on_trial or len(self._on_trial) >= MAX_TRIALS:
            return False
        self._on_trial.add(peer)
        if backoff:
            backoff.postpone(self._now())
        self._start_soon(partial(self._run, peer, self._course(peer), trial))
        return True

    async def _run(self, peer: Peer, course: Course, trial: _Trial) -> None:
        # Where the way in use is only full, the trains may well overflow this node's own line.
        fills = self._now() - course.limited_at < FRESH_S and course.limit.loss < ways.LOSSY
        self._filling += fills
        try:
            await trial(peer, course)
        finally:
            self._on_trial.remove(peer)
            course.trial_ended_at = self._now()
            if fills:
                self._filling, self._filled_at = self._filling - 1, self._now()

    def _on_readings(self, peer: Peer, readings: Sequence[Reading]) -> None:
        course, now = self._course(peer), self._now()
        # Traffic yields to a trial's trains, so readings from that time make the way look worse than it is.
        since = max(course.trial_ended_at, now if self._filling else self._filled_at)
        if peer.path_in_use:
            # A busy relay's line is the known limit of its links, and a train would only fill it again.
            since = max(since, *map(self._trials.avoided_until, (peer.id, self._own_id)))
        readings = [each for each in readings if each.at > since]
        load = ways.strain(kind_in_use(peer), readings)
        sent = peer.meter.totals()[0] - course.sent_by_last_trial
        if load is None or not ways.is_worth_a_trial(load, course.limit, sent, course.leaving.is_due(now)):
            self._on_talk(peer)
        elif self._start(peer, self._trials.try_leaving, course.leaving):
            course.note_limit(load, now, prompted=False)
            if now - peer.talked_at < FRESH_S:
                self.strained.emit(peer)

    def _on_data_lost(self, peer: Peer, notice: DataLost) -> None:
        """What drops large datagrams one way mostly does so both ways, so ours is tested too."""
        self.needs_tcp.emit(peer)
        course, now = self._course(peer), self._now()
        if course.leaving.is_due(now) and self._start(peer, self._trials.try_leaving, course.leaving):
            course.note_limit(Load(0.0, 1.0), now, prompted=True)

    def _on_new_way(self, peer: Peer) -> None:
        if (course := self._courses.get(peer)) and self._now() - course.limited_at < FRESH_S:
            self._start(peer, self._trials.try_leaving)

    def _on_talk(self, peer: Peer) -> None:
        if peer.closed or kind_in_use(peer) is WayKind.UDP:
            return
        course, now = self._course(peer), self._now()
        active = now - course.looked_at < FRESH_S
        course.look(peer, now)
        # Only once the other relay has answered: a peer that is gone is silent through them all.
        if peer.path_in_use is None and peer.via != course.relay and not peer.silences:
            active = True
            self._log_failover(peer, course)
        # An end that only follows the other's detour stays on it, unless it has much to send itself.
        left = any(path.impaired for path in peer.paths.values())
        if left or (peer.detoured and course.sending >= ways.ENOUGH_DIRECT):
            if course.returning.is_due(now):
                self._start(peer, self._trials.try_returning, course.returning)
        elif (
            peer.path is None
            and active
            and course.nearing.is_due(now)
            and self._trials.near_relays(peer, course)
        ):
            self._start(peer, self._trials.try_nearer, course.nearing)

    def _on_moved(self, peer: Peer, news: Moved) -> None:
        """The two ends keep to one way, so that both show the same and one relay serves."""
        course, current = self._course(peer), way_in_use(peer)
        if current is None or (peer.path and peer.path.impaired):
            return
        follow = partial(
            WayMove, MoveCause.PEER, "The other end measured it as the better way.", facts_of(current)
        )
        if not news.relayed and peer.path and peer.detoured:
            self._paths.select(peer, peer.path, follow(facts_of(peer.path)))
        elif news.relayed and peer.via and (news.detour or peer.path_in_use is None):
            course.nearing.postpone(self._now())
            self._paths.relay_through(peer, peer.via, peer.relayed_round_trip, follow(facts_of(peer.via)))

    def _on_silence(self, peer: Peer) -> None:
        if peer.silences >= len(peer.record.relays):
            self._end_detour(peer)

    def _end_detour(self, peer: Peer) -> None:
        if peer.path and peer.detoured:
            move = WayMove(
                MoveCause.FAILOVER, "No relay answers.", WayFacts(WayKind.RELAY), facts_of(peer.path)
            )
            self._paths.select(peer, peer.path, move)
            self._trials.announce(peer, self._course(peer))

    def _on_link_changed(self, relay: Peer, before: Path | None) -> None:
        """A relay that is not the peer's home serves only while both ends are linked to it.

        A peer that is heard directly is never silent, so nothing else would end its detour.
        """
        if relay.path is None and relay.record.supernode:
            for peer in [each for each in self._courses if each.via == relay.id]:
                if set(peer.record.relays) <= {relay.id}:
                    self._end_detour(peer)
                elif peer.detoured or relay.id not in peer.record.relays:
                    peer.try_next_home()

    def _note_relay(self, peer: Peer, before: Path | None, move: WayMove | None) -> None:
        if course := self._courses.get(peer):
            course.relay = peer.via

    def _log_failover(self, peer: Peer, course: Course) -> None:
        course.nearing.reset()
        reason = f"The way through {self._peers.label(course.relay)} had stopped working for one of the two."
        relay = WayFacts(WayKind.RELAY)
        self._paths.moved.emit(peer, peer.path, WayMove(MoveCause.FAILOVER, reason, relay, relay))
