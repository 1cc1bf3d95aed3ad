"""Calls: datagrams at a steady rate, both ways. They take the way of a UDP forward, and cost no task each."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import ceil
from random import Random

import trio
from attrs import Factory, define

from overlay_agent.apps.streams.datagrams import Flow
from overlay_agent.base.errors import OverlayError
from peers.wire.streams import DatagramKind
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.event import Who
from sims.scenario.model import CALL_DATAGRAM_BYTES, Calls, Scenario
from sims.world.pairs import TriedPairs
from sims.world.roster import Roster

# The two find each other this long before the first datagram.
RING_S = 5.0
_NUMBER_BYTES = 4
_FILLING = bytes(CALL_DATAGRAM_BYTES - _NUMBER_BYTES)


@define(eq=False)
class CallLeg:
    """One direction of a call."""

    call: int
    sender: SimulatedPeer
    receiver: SimulatedPeer
    first_s: float
    # A flag for each datagram. One can come twice, by a path in doubt and by the relay.
    arrived: bytearray
    send: Callable[[bytes], object] | None = None
    # At its end, or at its start if it was cut short.
    relayed: bool = False
    # Whole milliseconds -> datagrams.
    delays: Counter[int] = Factory(Counter)


class CallDriver:
    def __init__(self, scenario: Scenario, overlay: Overlay, roster: Roster, pairs: TriedPairs) -> None:
        self.legs: list[CallLeg] = []
        self._scenario = scenario
        self._calls = scenario.calls or Calls(count=0)
        self._overlay = overlay
        self._roster = roster
        self._pairs = pairs
        self._gap_s = self._calls.gap_s
        start, stop = scenario.calls_s
        self._datagrams = max(1, int((stop - start) / self._gap_s))
        # What each peer sends and receives.
        self._lines: dict[SimulatedPeer, list[tuple[CallLeg, CallLeg]]] = defaultdict(list)
        overlay.on_start.connect(self._pick_up)

    @property
    def offered(self) -> int:
        """Those of a call that never began count too."""
        return 2 * self._calls.count * self._datagrams

    def begin(self) -> None:
        if self._calls.count:
            self._overlay.call_at(
                max(self._scenario.arrival_s, self._scenario.calls_s[0] - RING_S), self._ring
            )

    def _ring(self) -> None:
        rng, seats = Random(f"calls {self._scenario.seed}"), self._roster.seats
        for call, (one, other) in enumerate(self._draw_pairs(rng)):
            phases = [self._scenario.calls_s[0] + rng.random() * self._gap_s for _ in range(2)]
            if (caller := seats[one]) and (callee := seats[other]):
                there = CallLeg(call, caller, callee, phases[0], bytearray(self._datagrams))
                back = CallLeg(call, callee, caller, phases[1], bytearray(self._datagrams))
                for own, theirs in ((there, back), (back, there)):
                    self.legs.append(own)
                    self._lines[own.sender].append((own, theirs))
                    self._overlay.call_at(own.first_s, self._speak, own, 0)
        for member in self._lines:
            if member.running:
                self._pick_up(member)

    def _draw_pairs(self, rng: Random) -> Iterator[tuple[int, int]]:
        """No peer is in two calls while there are enough."""
        seats = self._roster.seats_of(lambda group: self._calls.who in (Who.PEERS, group.name))
        each_round = len(seats) // 2
        for number in range(ceil(self._calls.count / each_round)):
            drawn = rng.sample(seats, 2 * min(each_round, self._calls.count - number * each_round))
            yield from zip(drawn[::2], drawn[1::2], strict=True)

    def _pick_up(self, member: SimulatedPeer) -> None:
        for own, theirs in self._lines.get(member, ()):
            member.start_soon(self._hold_line, own, theirs)

    async def _hold_line(self, own: CallLeg, theirs: CallLeg) -> None:
        def hear(data: bytes) -> None:
            number = int.from_bytes(data[:_NUMBER_BYTES])
            if not theirs.arrived[number]:
                theirs.arrived[number] = True
                theirs.delays[
                    round(1000 * (self._overlay.elapsed - theirs.first_s - number * self._gap_s))
                ] += 1

        node, flow = own.sender.node, Flow(own.receiver.id, DatagramKind.TO_SERVICE, own.call)
        with node.streams.datagrams.receiving(flow, hear):
            own.send = node.streams.datagrams.flow_sender(flow)
            try:
                with suppress(OverlayError):
                    await node.find_peer(own.receiver.id.hex())
                await trio.sleep_forever()
            finally:
                own.send = None

    def _speak(self, leg: CallLeg, number: int) -> None:
        if leg.send and leg.sender.running and leg.sender.machine.online and not leg.sender.stalled:
            if number in (0, self._datagrams - 1):
                self._pairs.talk(leg.sender, leg.receiver)
                leg.relayed = not leg.sender.is_direct_to(leg.receiver)
            leg.send(number.to_bytes(_NUMBER_BYTES) + _FILLING)
        if (number := number + 1) < self._datagrams:
            self._overlay.call_at(leg.first_s + number * self._gap_s, self._speak, leg, number)
