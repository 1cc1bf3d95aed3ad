"""Testing a peer's ways against each other, and moving its traffic as `planner.ways` says."""

import trio

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.course import FRESH_S, Course, facts_of, kind_in_use, other_paths, way_in_use
from overlay_agent.link.gauge import Gauge, Route
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import NEVER, Path, Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from peers.bounded import put_newest
from peers.round_trip import RoundTrip
from peers.wire.codec import NodeId
from peers.wire.link import DataLost, Moved
from planner import ways
from planner.relay_limit import FILLING_S, TICK_S
from planner.ways import Load, MoveCause, TrainPlan, WayFacts, WayKind, WayMove

MAX_AVOIDED = 256
# Where no way carries data, the links to relays need a moment to find their own way round.
BLACK_HOLE_TRIES, BLACK_HOLE_PAUSE_S = 4, 1.5
RTT_SAMPLES = 2
BUSY_NOTICE_S = 4 * TICK_S
# An end that never hears of a return would stay on the relay.
ANNOUNCE_S = 30.0


class Trials:
    def __init__(
        self, clock: Clock, own_id: NodeId, peers: PeerTable, paths: Paths, requests: Requests, gauge: Gauge
    ) -> None:
        self._now = clock.now
        self._own_id = own_id
        self._peers = peers
        self._paths = paths
        self._requests = requests
        self._gauge = gauge
        self._avoided_until: dict[NodeId, float] = {}
        self.needs_tcp: Signal[Peer] = Signal()

    def avoid(self, relay: NodeId, seconds: float) -> None:
        put_newest(self._avoided_until, relay, self._now() + seconds, MAX_AVOIDED)

    def avoided_until(self, relay: NodeId) -> float:
        return self._avoided_until.get(relay, NEVER)

    def _other_relays(self, peer: Peer, course: Course) -> list[NodeId]:
        """None for a link that carries only envelopes, which cannot be relayed in their turn."""
        now = self._now()
        if now - peer.talked_at > FRESH_S:
            return []
        offers = [each for each in course.offers if (relay := self._peers.get(each)) and relay.linked]
        return [
            each
            for each in dict.fromkeys([*offers, *peer.record.relays])
            if each not in (self._own_id, peer.id, way_in_use(peer)) and now > self.avoided_until(each)
        ]

    async def try_leaving(self, peer: Peer, course: Course) -> None:
        for _ in range(BLACK_HOLE_TRIES):
            if not await self._test_rivals(peer, course):
                return
            await trio.sleep(BLACK_HOLE_PAUSE_S)
            course.tested = []

    async def _test_rivals(self, peer: Peer, course: Course) -> bool:
        """True if traffic is left on a way that carries nothing."""

        def untested() -> Route | None:
            relays = [] if course.prompted else self._other_relays(peer, course)
            rivals: list[Route] = [*other_paths(peer), *relays]
            return next((each for each in rivals if each not in course.tested), None)

        current, limit = way_in_use(peer), course.limit
        lossy_udp = kind_in_use(peer) is WayKind.UDP and limit.loss >= ways.LOSSY
        if current is None or not (lossy_udp or untested()):
            return False
        plan = course.plan_trains(peer, limit.rate)
        known = not course.prompted and await self._is_full_relay(peer, current)
        tested = limit if known else await self._gauge.load(peer, current, plan.pace, plan.size)
        if ways.has_room(tested, plan):
            course.limited_at = NEVER
            return False
        if lossy_udp and tested.loss >= ways.LOSSY:
            self._requests.notify(peer, DataLost())
            self.needs_tcp.emit(peer)
        # The train had to share the way with the traffic.
        facts = facts_of(current, Load(max(tested.rate, limit.rate), tested.loss))
        results: list[tuple[Route, WayFacts]] = []
        while way_in_use(peer) == current and (rival := untested()):
            course.tested.append(rival)
            load = await self._load_of_rival(peer, course, rival, plan, facts)
            results.append((rival, facts_of(rival, load)))
            if ways.has_room(load, plan):
                break
        moved = self._move_to_best(peer, course, current, facts, results)
        black_hole = not moved and way_in_use(peer) == current and tested.loss == 1
        if results and not moved and not black_hole:
            # The limit is most likely this node's own line, which each trial fills for a moment.
            course.leaving.postpone(self._now())
        return black_hole

    async def _burst(self, peer: Peer, route: Route) -> Load | None:
        """A relay lives on someone else's line, so a burst first finds the pace that will not fill it."""
        if isinstance(route, Path):
            return None
        return await self._gauge.load(peer, route, ways.BURST.pace, ways.BURST.size)

    async def _is_full_relay(self, peer: Peer, route: Route) -> bool:
        """There a train would come on top of the traffic, which has shown what the way carries."""
        if isinstance(route, Path):
            return False
        round_trip = peer.relayed_round_trip
        if (round_trip.latest or 0.0) - (round_trip.least or 0.0) > FILLING_S:
            # Even a burst would add to that queue. If it is the relay's, the relay will soon say so.
            await trio.sleep(BUSY_NOTICE_S)
        if self._now() < self.avoided_until(route):
            return True
        return bool((burst := await self._burst(peer, route)) and ways.line_rate(burst))

    async def _load_of_rival(
        self, peer: Peer, course: Course, rival: Route, plan: TrainPlan, to_beat: WayFacts | None = None
    ) -> Load:
        if burst := await self._burst(peer, rival):
            if not burst.rate:
                return burst
            if line := ways.line_rate(burst):
                at_best = ways.with_excess(Load(line, 0.0), line, course.sending)
                if to_beat and not ways.choose_way(to_beat, facts_of(rival, at_best)):
                    return at_best
                gentle = ways.no_faster(plan, line)
                load = await self._gauge.load(peer, rival, gentle.pace, gentle.size)
                return ways.with_excess(load, line, course.sending)
        return await self._gauge.load(peer, rival, plan.pace, plan.size)

    async def try_returning(self, peer: Peer, course: Course) -> None:
        current = way_in_use(peer)
        cheaper = [path for path in other_paths(peer) if path.kind < kind_in_use(peer)]
        if current is None or not cheaper:
            return
        plan = ways.plan_return(course.sending, course.limit.rate)
        results: list[tuple[Route, WayFacts]] = [
            (path, facts_of(path, await self._gauge.load(peer, path, plan.pace, plan.size)))
            for path in cheaper
        ]
        tested = await self._gauge.load(peer, current, plan.pace, plan.size)
        facts = facts_of(current, Load(max(tested.rate, min(course.sending, plan.pace)), tested.loss))
        self._move_to_best(peer, course, current, facts, results)

    def near_relays(self, peer: Peer, course: Course) -> list[NodeId]:
        """The way through a relay is no shorter than our own link to it, which costs nothing to know."""
        current_s = peer.relayed_round_trip.latest or peer.relayed_round_trip.timeout
        return [
            each
            for each in self._other_relays(peer, course)
            if (relay := self._peers.get(each))
            and relay.linked
            and ways.is_shorter(relay.round_trip.least or 0.0, current_s)
        ]

    async def try_nearer(self, peer: Peer, course: Course) -> None:
        current, rivals = peer.via, self.near_relays(peer, course)
        # Only the end that sends the data can test whether a relay takes it.
        if current is None or course.receiving > max(ways.LIGHT_RATE, 2 * course.sending):
            return
        times = {each: await self._gauge.round_trip(peer, each, RTT_SAMPLES) for each in (*rivals, current)}
        facts = facts_of(current, rtt_s=times[current].least)
        for rival in sorted(rivals, key=lambda each: times[each].least or 0.0):
            move = ways.choose_way(facts, facts_of(rival, rtt_s=times[rival].least))
            if move and await self._takes_the_traffic(peer, course, rival):
                self._move(peer, course, current, rival, move, times[rival])
                return

    async def _takes_the_traffic(self, peer: Peer, course: Course, relay: NodeId) -> bool:
        if course.sending <= ways.LIGHT_RATE:
            return True
        plan = course.plan_trains(peer, course.sending)
        return ways.has_room(await self._load_of_rival(peer, course, relay, plan), plan)

    def _move_to_best(
        self,
        peer: Peer,
        course: Course,
        current: Route,
        facts: WayFacts,
        results: list[tuple[Route, WayFacts]],
    ) -> bool:
        best = ways.best_move(facts, [rival for _, rival in results])
        return best is not None and self._move(peer, course, current, results[best[0]][0], best[1])

    def _move(
        self,
        peer: Peer,
        course: Course,
        left: Route,
        taken: Route,
        move: WayMove,
        round_trip: RoundTrip | None = None,
    ) -> bool:
        """False if something else has changed the ways during the trial."""
        gone = isinstance(taken, Path) and taken not in peer.paths.values()
        if peer.closed or gone or way_in_use(peer) != left:
            return False
        if isinstance(left, Path) and move.cause is not MoveCause.RECOVERED:
            left.impaired = True
            course.returning.postpone(self._now())
        course.leaving.reset()
        course.nearing.postpone(self._now())
        course.limited_at = NEVER
        if isinstance(taken, Path):
            self._paths.select(peer, taken, move)
        else:
            self._paths.relay_through(peer, taken, round_trip or peer.relayed_round_trip, move)
        if WayKind.RELAY in (move.left.kind, move.taken.kind):
            self.announce(peer, course)
        return True

    def announce(self, peer: Peer, course: Course) -> None:
        news = Moved(peer.path_in_use is None, peer.detoured)
        course.announcement = self._requests.tell(peer, news, ANNOUNCE_S, replaces=course.announcement)
