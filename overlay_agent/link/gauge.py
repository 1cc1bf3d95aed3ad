"""Measuring ways: what the one in use delivers of the data, and what any of them can carry.

A mark follows the data, and the peer answers it with its count of what arrived. To test a way, a paced train
of fillers goes before the mark. A peer that is sent little is sent no marks.
"""

from collections.abc import Sequence
from functools import partial

import trio
from attrs import Factory, define

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.handshakes import Arrival, Way
from overlay_agent.link.links import Links
from overlay_agent.link.meter import ByteCount
from overlay_agent.link.paths import SUSPECT_AFTER_PROBES, Paths
from overlay_agent.link.peer import Path, Peer
from overlay_agent.link.table import PeerTable
from peers.packets import DATA_OVERHEAD, SAFE_DATAGRAM, Frame
from peers.round_trip import MAX_DEADLINE_S, Deadline, RoundTrip
from peers.wire.codec import MalformedError, NodeId, decode, encode
from peers.wire.link import Counted, Filler, Mark
from planner.ways import Load, Reading

MARK_S = 0.5
MARK_BYTES = 1000
IDLE_TICKS = 4
MAX_READINGS = 12
# Direct fillers fit every path, for a lower MTU is no reason to leave one. Relays split what does not fit.
DIRECT_FILLER, RELAYED_FILLER = SAFE_DATAGRAM - DATA_OVERHEAD, 1200
MIN_FILLERS = 8
# Timers are no finer than this.
PACING_SLACK_S = 0.002
MARK_RETRY, MARK_TRIES = Deadline(0.4, 1), 5
_MEASURE = bytes([Frame.MEASURE])

# A direct path, or the id of a relay.
Route = Path | NodeId


@define
class _Watch:
    """The marks on a peer's way in use."""

    readings: list[Reading] = Factory(list)
    # The last answer. Both ends count from nothing.
    last: Counted | None = Factory(lambda: Counted(Mark(0.0)))
    # Marks from before this time went another way.
    since: float = 0.0
    marked_bytes: int = 0
    ticking: bool = False


@define
class _Train:
    """A peer's fillers, as they arrive."""

    number: int
    first_at: float
    last_at: float
    fillers: int = 0


@define
class _Question:
    peer: Peer
    round_trip: RoundTrip
    answered: trio.Event = Factory(trio.Event)
    answer: Counted | None = None


def _flow_in_use(peer: Peer) -> ByteCount:
    return peer.meter.direct if peer.path_in_use else peer.meter.relayed


class Gauge:
    def __init__(self, clock: Clock, peers: PeerTable, paths: Paths, links: Links) -> None:
        self._clock = clock
        self._paths = paths
        self._links = links
        self._watches: dict[Peer, _Watch] = {}
        self._trains: dict[Peer, _Train] = {}
        self._questions: dict[int, _Question] = {}
        self._last_train = 0
        # The latest readings of the way in use, each time that there is a new one.
        self.read: Signal[Peer, Sequence[Reading]] = Signal()
        links.on_measure(self._on_measure)
        links.busy.connect(self._on_busy)
        links.silent.connect(self._mark)
        paths.moved.connect(lambda peer, before, move: self._start_afresh(peer))
        peers.admitted.connect(self._on_admitted)
        peers.restarted.connect(self._forget)
        peers.gone.connect(self._forget)

    async def round_trip(self, peer: Peer, route: Route, samples: int) -> RoundTrip:
        """Unmeasured if nothing comes back."""
        round_trip = RoundTrip()
        for _ in range(samples):
            if await self._ask(peer, route, self._new_train(), round_trip) is None:
                break
        return round_trip

    async def load(self, peer: Peer, route: Route, pace: float, size: float) -> Load:
        """Sends about `size` bytes, at `pace` bytes a second. The result is no higher than that pace."""
        each = DIRECT_FILLER if isinstance(route, Path) else RELAYED_FILLER
        count, gap, train = max(MIN_FILLERS, int(size / each)), each / pace, self._new_train()
        overhead = len(_frame(Filler(train, bytes(each)))) - each
        filler, began = _frame(Filler(train, bytes(each - overhead))), self._clock.now()
        for number in range(count):
            if (early := began + number * gap - self._clock.now()) > PACING_SLACK_S:
                await trio.sleep(early)
            self._send(peer, route, filler)
        sending_s = max(self._clock.now() - began, (count - 1) * gap)
        answer = await self._ask(peer, route, train, RoundTrip())
        if answer is None:
            return Load(0.0, 1.0)
        arrived = min(count, max(0, answer.arrived))
        rate = arrived * each / (sending_s + gap)
        if arrived > 1 and answer.seconds > 0:
            rate = min(rate, (arrived - 1) * each / answer.seconds)
        return Load(rate, 1 - arrived / count)

    def _new_train(self) -> int:
        self._last_train += 1
        return self._last_train

    async def _ask(self, peer: Peer, route: Route, train: int, round_trip: RoundTrip) -> Counted | None:
        question = self._questions[train] = _Question(peer, round_trip)
        try:
            for _ in range(MARK_TRIES):
                self._send(peer, route, _frame(Mark(self._clock.now(), train=train)))
                with trio.move_on_after(peer.round_trip.allow(MARK_RETRY)):
                    await question.answered.wait()
                if question.answer or peer.closed:
                    break
            return question.answer
        finally:
            del self._questions[train]

    def _send(self, peer: Peer, route: Route, frame: bytes) -> None:
        if peer.closed:
            return
        if isinstance(route, Path):
            route.carrier.send(peer.session.seal(frame), route.remote)
        else:
            self._links.to_relay.emit(peer.id, route, [peer.session.seal(frame)])

    def _on_admitted(self, peer: Peer, arrival: Arrival) -> None:
        if arrival.way is None and peer.relayed_round_trip.smoothed is None:
            # Once the packet that names the relay has been handled.
            self._clock.call_later(0, partial(self._mark, peer))

    def _forget(self, peer: Peer) -> None:
        self._watches.pop(peer, None)
        self._trains.pop(peer, None)

    def _start_afresh(self, peer: Peer) -> None:
        if watch := self._watches.get(peer):
            watch.readings.clear()
            watch.last, watch.since, watch.marked_bytes = None, self._clock.now(), 0

    def _on_busy(self, peer: Peer) -> None:
        if not peer.closed:
            watch = self._watches.get(peer) or self._watches.setdefault(peer, _Watch())
            if not watch.ticking:
                watch.ticking = True
                watch.readings.clear()
                self._tick(peer, watch, 0)

    def _tick(self, peer: Peer, watch: _Watch, idle_ticks: int) -> None:
        flow = _flow_in_use(peer)
        if self._watches.get(peer) is not watch or idle_ticks >= IDLE_TICKS:
            watch.ticking = False
            flow.end_spell()
            return
        busy = flow.sent - watch.marked_bytes >= MARK_BYTES
        self._clock.call_later(MARK_S, partial(self._tick, peer, watch, 0 if busy else idle_ticks + 1))
        if busy:
            watch.marked_bytes = flow.sent
            self._mark(peer)

    def _mark(self, peer: Peer) -> None:
        if route := peer.path_in_use or peer.via:
            self._send(peer, route, _frame(Mark(self._clock.now(), _flow_in_use(peer).sent)))

    def _on_measure(self, peer: Peer, payload: bytes, way: Way, home: NodeId | None) -> None:
        """Parses outside bytes."""
        now = self._clock.now()
        match message := decode(payload):
            case Filler(number):
                train = self._trains.get(peer)
                if train is None or train.number != number:
                    train = self._trains[peer] = _Train(number, now, now)
                train.fillers, train.last_at = train.fillers + 1, now
            case Mark():
                answer = peer.session.seal(_frame(self._count(peer, message, way is not None)))
                if way:
                    way[0].send(answer, way[1])
                elif home:
                    self._links.to_relay.emit(peer.id, home, [answer])
            case Counted(mark) if 0 <= now - mark.time < MAX_DEADLINE_S:
                self._on_counted(peer, message, way, now - mark.time)
            case _:
                raise MalformedError("not a measurement")

    def _count(self, peer: Peer, mark: Mark, direct: bool) -> Counted:
        if not mark.train:
            return Counted(mark, (peer.meter.direct if direct else peer.meter.relayed).received)
        train = self._trains.get(peer)
        if train is None or train.number != mark.train:
            return Counted(mark)
        return Counted(mark, train.fillers, train.last_at - train.first_at)

    def _on_counted(self, peer: Peer, counted: Counted, way: Way, rtt_s: float) -> None:
        if counted.mark.train:
            question = self._questions.get(counted.mark.train)
            if question and question.peer is peer:
                question.round_trip.add(rtt_s)
                question.answer = counted
                question.answered.set()
            return
        if way is None:
            peer.relayed_round_trip.add(rtt_s)
        elif (path := peer.paths.get(way)) and path.unanswered >= SUSPECT_AFTER_PROBES:
            # A full line loses probes as it loses data. Any answer shows that the path lives.
            self._paths.prove(peer, *way, rtt_s)
        watch = self._watches.get(peer)
        if watch and counted.mark.time >= watch.since and (way is None) == (peer.path_in_use is None):
            self._add_reading(peer, watch, counted)

    def _add_reading(self, peer: Peer, watch: _Watch, counted: Counted) -> None:
        last, mark = watch.last, counted.mark
        if last and mark.time <= last.mark.time:
            return
        watch.last = counted
        # A count that went back belongs to a session that the peer has forgotten.
        if last and mark.sent > last.mark.sent and counted.arrived >= last.arrived:
            sent, arrived = mark.sent - last.mark.sent, counted.arrived - last.arrived
            seconds = mark.time - last.mark.time
            watch.readings.append(Reading(mark.time, seconds, sent, arrived, peer.meter.take_held_back()))
            del watch.readings[:-MAX_READINGS]
            self.read.emit(peer, list(watch.readings))


def _frame(message: object) -> bytes:
    return _MEASURE + encode(message)
