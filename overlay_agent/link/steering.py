"""Looks for a better path while a peer's traffic flows, and moves the traffic as `planner.score` says.

A look begins for one of these reasons, and the pause before the next grows while nothing changes:

- The path in use limits the traffic, or loses it.
- A cheaper path was left, and may have recovered.
- The pair is relayed, and our own link to another relay is short enough to promise a gain.
- The traffic is heavy, and there is a second direct path.

That a path limits the traffic does not say that another is better, since the limit may be our own line. So
a look sends the same train of padded probes along the path in use and along each rival, and compares like
with like. Traffic that is faster than any train tries the rival itself, and comes back if it did worse.
"""

import math
from collections.abc import Callable
from functools import partial

import trio
from attrs import Factory, define, evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.link.pacing import PACE_TICK_S
from overlay_agent.link.path import NEVER, LeftBy, Path
from overlay_agent.link.path_log import PathLog
from overlay_agent.link.paths import IN_USE_S, Paths
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from peers.bounded import Backoff, put_newest
from peers.packets import DATA_OVERHEAD, SAFE_DATAGRAM, ProbeFlag
from peers.round_trip import Deadline
from peers.wire.codec import NodeId
from peers.wire.link import DataLost
from planner import score
from planner.estimator import LOSSY, Load
from planner.score import BURST_PROBES, MAX_PACE, PathFacts, PathKind, Quality, Train

FIRST_PAUSE_S, MAX_PAUSE_S = 4.0, 120.0
MAX_OFFERS = 6
# Where no path carries data, the links to the relays need a moment to find their own way round.
BLACK_HOLE_TRIES, BLACK_HOLE_PAUSE_S = 5, 1.0
# This much must have been sent since the last look: more than one large message, and far more than a train.
LOOK_BYTES = 100_000
# A path that carries this many times less than at the last look is looked at again at once.
COLLAPSE = 3
# How long the rate that a path carried for real traffic speaks for it.
CARRIED_S = 600.0
# Padded probes fit every direct path, for a lower MTU is no reason to leave one. Relays split what they must.
DIRECT_PROBE, RELAYED_PROBE = SAFE_DATAGRAM - DATA_OVERHEAD, 1200
ROUND_TRIP_PROBES = 3
# A train has ended when no more replies come for this long.
LAST_REPLY = Deadline(0.3, 1.5)
# How often a train's replies are counted.
POLL_S = 0.05


@define
class _Looks:
    """When one peer's paths are next worth a look, and how things stood at the last."""

    at: float
    sent: int
    received: int
    pauses: Backoff = Factory(lambda: Backoff(FIRST_PAUSE_S, MAX_PAUSE_S))
    under_way: bool = False
    # The rate of the path in use, when it last limited the traffic.
    limit: float = 0.0
    strained: bool = False
    offers: dict[NodeId, None] = Factory(dict)


class Steering:
    def __init__(
        self,
        context: NodeContext,
        own_id: NodeId,
        peers: PeerTable,
        paths: Paths,
        requests: Requests,
        log: PathLog,
    ) -> None:
        self._now = context.host.clock.now
        self._start_soon = context.tasks.start_soon
        self._own_id = own_id
        self._peers = peers
        self._paths = paths
        self._requests = requests
        self._log = log
        self._looks: dict[Peer, _Looks] = {}
        # Trains that share this node's line would measure each other.
        self._one_train = trio.Lock()
        # The layers above put here how to find more relays for a peer, and how to open TCP to it.
        self.find_relays: Callable[[Peer], object] = lambda peer: None
        self.add_tcp: Callable[[Peer], object] = lambda peer: None
        peers.talks.connect(self.review)
        for ended in (peers.gone, peers.restarted):
            ended.connect(lambda peer: self._looks.pop(peer, None))
        paths.proved.connect(lambda peer, path: self._on_new_rival(peer))
        requests.serve(DataLost, lambda peer, notice: self.add_tcp(peer))

    def offer_relay(self, peer: Peer, relay: NodeId) -> None:
        """Both ends are linked to this supernode. Traffic moves to it only if it measures better."""
        if not peer.closed:
            put_newest(self._looks_at(peer).offers, relay, None, MAX_OFFERS)
            self._on_new_rival(peer)

    def _on_new_rival(self, peer: Peer) -> None:
        if (looks := self._looks.get(peer)) and not peer.detoured:
            looks.pauses.reset()
            self.review(peer)

    def _looks_at(self, peer: Peer) -> _Looks:
        if peer not in self._looks:
            self._looks[peer] = _Looks(self._now(), 0, peer.received_bytes)
        return self._looks[peer]

    def review(self, peer: Peer) -> None:
        """Starts a look if there is a reason for one. Each reply and each second of talk calls it."""
        now, path = self._now(), peer.in_use
        if path is None or peer.closed or path.suspect:
            return
        strain = path.estimator.strain(now)
        if (
            strain is None
            and path.kind is PathKind.UDP
            and (len(peer.paths) == 1 or not _is_heavy(path, now))
        ):
            return
        if strain is None and path.via and now - peer.talked_at > IN_USE_S:
            return
        looks = self._looks_at(peer)
        if looks.under_way:
            return
        due = looks.pauses.is_due(now)
        if strain:
            paid_for = peer.sent_bytes - looks.sent >= LOOK_BYTES or path.estimator.black_hole() is not None
            due = paid_for and (due or not looks.strained or strain.rate * COLLAPSE < looks.limit)
        else:
            due = due and now - looks.at >= FIRST_PAUSE_S and bool(self._rivals(peer, path, looks, None))
        if due:
            looks.under_way = True
            self._start_soon(partial(self._look, peer, path, looks, strain))

    def _rivals(self, peer: Peer, current: Path, looks: _Looks, strain: Load | None) -> list[Path | NodeId]:
        """The cheapest first. A relay is given by its id, since most never need a path."""
        now = self._now()
        # Paths that differ only in their ports take one route, so one stands for all.
        routes = {(each.kind, each.remote.ip): each for each in peer.paths.values() if not each.suspect}
        routes.pop((current.kind, current.remote.ip), None)
        direct = sorted(routes.values(), key=lambda each: each.kind)
        if strain and not score.is_enough(current.kind, *strain):
            return [*direct, *self._other_relays(peer, current, looks)]
        rate = current.estimator.load(now).rate
        # An end that only followed the other stays, unless it has much to send itself.
        own_choice = rate >= score.ENOUGH_DIRECT
        rivals: list[Path | NodeId] = [
            each
            for each in direct
            if (each.kind < current.kind and (each.left_by is LeftBy.US or own_choice))
            or (each.kind is current.kind and (strain or _is_heavy(current, now)))
        ]
        # Only the end that sends the data can test whether a relay takes it.
        sent, received = peer.sent_bytes - looks.sent, peer.received_bytes - looks.received
        if peer.path is None and received <= max(2 * sent, score.LIGHT_RATE * (now - looks.at)):
            rivals += [
                each for each in self._other_relays(peer, current, looks) if self._is_near(each, current)
            ]
        return rivals

    def _other_relays(self, peer: Peer, current: Path, looks: _Looks) -> list[NodeId]:
        """There are none for a link that carries only envelopes, which cannot be relayed in their turn."""
        if self._now() - peer.talked_at > IN_USE_S:
            return []
        offers = [each for each in looks.offers if (relay := self._peers.get(each)) and relay.linked]
        return [
            each
            for each in dict.fromkeys([*offers, *peer.record.relays])
            if each not in (self._own_id, peer.id, current.via) and not self._peers.is_busy(each)
        ]

    def _is_near(self, via: NodeId, current: Path) -> bool:
        """The path through a relay is no shorter than our own link to it, which costs nothing to know."""
        relay, current_s = self._peers.get(via), current.round_trip.latest or current.round_trip.timeout
        return bool(relay and relay.linked and score.is_shorter(relay.round_trip.least or 0.0, current_s))

    async def _look(self, peer: Peer, current: Path, looks: _Looks, strain: Load | None) -> None:
        looks.strained = strain is not None
        try:
            if strain:
                looks.limit = strain.rate
                if self._now() - peer.talked_at < IN_USE_S:
                    self._log.limited(peer, current, strain)
                    if not score.is_enough(current.kind, *strain):
                        self.find_relays(peer)
            for _ in range(BLACK_HOLE_TRIES):
                await self._compare(peer, current, looks, strain)
                if peer.closed or peer.in_use is not current or not current.estimator.black_hole():
                    break
                await trio.sleep(BLACK_HOLE_PAUSE_S)
        finally:
            looks.under_way = False
            looks.at, looks.sent, looks.received = self._now(), peer.sent_bytes, peer.received_bytes
            looks.pauses.postpone(looks.at)

    async def _compare(self, peer: Peer, current: Path, looks: _Looks, strain: Load | None) -> None:
        traffic = strain or current.estimator.load(self._now())
        lossy_udp = current.kind is PathKind.UDP and traffic.loss >= LOSSY
        rivals = self._rivals(peer, current, looks, strain)
        if not (rivals or lossy_udp):
            return
        train = None
        if any(isinstance(each, Path) and each.kind < current.kind for each in rivals):
            # Harder than what the path failed at, and long enough to use up a policer's allowance.
            train = score.plan_train(max(min(traffic.rate, score.ENOUGH_DIRECT), looks.limit), math.inf)
        elif strain or traffic.rate > score.LIGHT_RATE:
            train = score.plan_train(traffic.rate, peer.sent_bytes - looks.sent)
        facts = await self._facts_of_current(peer, current, traffic, train)
        if lossy_udp and facts.quality and facts.quality.loss >= LOSSY:
            self._requests.notify(peer, DataLost())
            self.add_tcp(peer)
        tested: dict[Path | NodeId, tuple[Path, PathFacts]] = {}
        # More rivals may turn up meanwhile, since this look has asked for them.
        while peer.in_use is current and (
            rival := next((r for r in self._rivals(peer, current, looks, strain) if r not in tested), None)
        ):
            path = rival if isinstance(rival, Path) else self._paths.relay_path(peer, rival)
            tested[rival] = path, await self._facts_of_rival(peer, path, facts, train)
        open_ones = [each for each in tested.values() if not each[0].closed]
        best = score.best_move(facts, [each[1] for each in open_ones])
        if best and peer.in_use is current and not peer.closed:
            self._paths.move(peer, open_ones[best[0]][0], best[1])
            looks.pauses.reset()

    async def _facts_of_current(
        self, peer: Peer, path: Path, traffic: Load, train: Train | None
    ) -> PathFacts:
        if train is None:
            return await self._timed(peer, path)
        if score.outruns_trains(traffic.rate):
            path.carried, path.carried_until = traffic.rate, self._now() + CARRIED_S
            return path.facts(Quality(rtt_s=path.rtt, loss=traffic.loss, bytes_per_s=traffic.rate))
        if self._peers.is_busy(path.via):
            # A short train would pass within the share's allowance for bursts.
            return path.facts(Quality(rtt_s=path.rtt, bytes_per_s=traffic.rate, busy=True))
        # If the burst was spread out, the line is the limit and a train would only fill its queue.
        tested = await self._load(peer, path, train, lambda burst: (burst.bytes_per_s or 0) >= train.pace)
        lost_all = tested is None and path.estimator.black_hole() is not None
        rate = max(traffic.rate, (tested.bytes_per_s or 0.0) if tested else 0.0)
        loss = 1.0 if lost_all else min(traffic.loss, tested.loss if tested else 1.0)
        return path.facts(Quality(rtt_s=tested.rtt_s if tested else path.rtt, loss=loss, bytes_per_s=rate))

    async def _facts_of_rival(
        self, peer: Peer, path: Path, current: PathFacts, train: Train | None
    ) -> PathFacts:
        if train is None or current.quality is None:
            return await self._timed(peer, path)

        def could_win(burst: Quality) -> bool:
            at_best = evolve(burst, loss=0.0, bytes_per_s=math.inf if _kept_up(burst) else burst.bytes_per_s)
            return score.choose_path(current, path.facts(at_best)) is not None

        tested = await self._load(peer, path, train, could_win) or Quality(rtt_s=0, loss=1, bytes_per_s=0)
        untestable = path.kind is current.kind and score.outruns_trains(current.quality.bytes_per_s or 0.0)
        if untestable and _kept_up(tested):
            tested = evolve(
                tested, bytes_per_s=path.carried if self._now() < path.carried_until else math.inf
            )
        return path.facts(tested)

    async def _timed(self, peer: Peer, path: Path) -> PathFacts:
        timed = await self._send_train(peer, path, ROUND_TRIP_PROBES, 0, MAX_PACE)
        return path.timed(timed.rtt_s if timed else None)

    async def _load(
        self, peer: Peer, path: Path, train: Train, go_on: Callable[[Quality], bool]
    ) -> Quality | None:
        """A burst comes first. It finds the pace that will not fill a line, which may be someone else's."""
        burst = await self.burst(peer, path)
        if burst is None or not burst.bytes_per_s or not go_on(burst):
            return burst
        pace, size = min(train.pace, burst.bytes_per_s), _probe_size(path)
        count = max(BURST_PROBES, int(min(train.size, pace * score.TRAIN_S) / size))
        return await self._send_train(peer, path, count, size, pace)

    async def burst(self, peer: Peer, path: Path, *, both_ways: bool = False) -> Quality | None:
        """A few padded probes at once. None if none is answered."""
        flags = ProbeFlag.ECHO if both_ways else 0
        return await self._send_train(peer, path, BURST_PROBES, _probe_size(path), MAX_PACE, flags)

    async def _send_train(
        self, peer: Peer, path: Path, count: int, size: int, pace: float, flags: int = 0
    ) -> Quality | None:
        async with self._one_train:
            if path is peer.in_use:
                await trio.sleep(path.pacer.make_way(min(count, BURST_PROBES) * size, self._now()))
            times = path.train = []
            began = self._now()
            try:
                for number in range(count):
                    if (early := began + number * size / pace - self._now()) > PACE_TICK_S:
                        await trio.sleep(early)
                    self._paths.probe_path(peer, path, flags | ProbeFlag.TRAIN, size)
                sent_at = self._now()
                while len(times) < count and not path.closed:
                    wait = max(path.round_trip.allow(LAST_REPLY), path.round_trip.timeout)
                    if self._now() > max(sent_at, times[-1].answered_at if times else NEVER) + wait:
                        break
                    await trio.sleep(POLL_S)
            finally:
                path.train = None
        return score.of_train([each for each in times if each.left_at >= began], count, size, pace)


def _probe_size(path: Path) -> int:
    return RELAYED_PROBE if path.via else DIRECT_PROBE


def _is_heavy(path: Path, now: float) -> bool:
    return path.estimator.is_settled() and score.outruns_trains(path.estimator.load(now).rate)


def _kept_up(tested: Quality) -> bool:
    return score.outruns_trains(tested.bytes_per_s or 0.0) and tested.loss < score.CLEAN
