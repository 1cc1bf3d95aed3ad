"""The peers' messages to each other, and the record of what became of each."""

from collections.abc import Iterator
from enum import Enum, auto
from random import Random

from attrs import define, frozen

from overlay_agent.apps.messaging import SEND_TIMEOUT_S
from overlay_agent.base.errors import OverlayError
from overlay_agent.base.signals import Signal
from overlay_agent.base.storage import InboxMessage
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.limits import MIN_MESSAGE_BYTES
from sims.scenario.model import Scenario
from sims.world.pairs import Exchange, TriedPairs
from sims.world.roster import Roster

MAX_SILENCE_S = SEND_TIMEOUT_S + 1
# How often a peer with something to send looks whether it and its partner have joined.
JOIN_POLL_S = 2.0
PARTNER_DRAWS = 20


class Told(Enum):
    """What `send` told the sender."""

    NOTHING = auto()
    ACKNOWLEDGED = auto()
    FAILED = auto()


@define(eq=False)
class SentMessage(Exchange):
    arrivals: int = 0
    # It reached a peer that it was not meant for, or arrived changed.
    corrupted: bool = False
    told: Told = Told.NOTHING

    def untold(self, now: float) -> bool:
        """The sender has waited longer than a node ever tries, and has heard nothing."""
        deadline = self.began + MAX_SILENCE_S
        return self.told is Told.NOTHING and deadline < now and self.sender.ran(self.began, deadline)

    @property
    def lost(self) -> bool:
        return self.told is Told.ACKNOWLEDGED and not self.arrivals


@frozen
class UnsentMessage:
    due: float
    # The sender or the receiver had never joined. Otherwise one of them was gone.
    unjoined: bool


@define(eq=False)
class _Correspondence:
    """What one seat sends to one of its partners, whoever sits in the two by then."""

    seat: int
    partner: int
    # When each message that has not been sent is due, the next one last.
    dues: list[float]
    # No one is told that a partner has left: one more message goes to it.
    last: SimulatedPeer | None = None
    unjoined: bool = True


class TrafficDriver:
    def __init__(self, scenario: Scenario, overlay: Overlay, roster: Roster, pairs: TriedPairs) -> None:
        self.messages: list[SentMessage] = []
        # The sender, and the receiver.
        self.failed: Signal[SimulatedPeer, SimulatedPeer] = Signal()
        self._scenario = scenario
        self._overlay = overlay
        self._seats = roster.seats
        self._pairs = pairs
        self._correspondences = [each for seat in range(len(self._seats)) for each in self._plan(seat)]
        overlay.on_start.connect(lambda member: member.start_soon(self._receive, member))

    @property
    def unsent(self) -> list[UnsentMessage]:
        return [
            UnsentMessage(due, each.unjoined) for each in self._correspondences for due in reversed(each.dues)
        ]

    def begin(self) -> None:
        for each in self._correspondences:
            self._overlay.call_at(each.dues[-1], self._take_turn, each)

    async def collect(self) -> None:
        """Counts what peers had stored, and so acknowledged, but had no time to read before they ended."""
        for member in self._overlay.members:
            inbox = member.storage.inbox
            while not member.running and len(inbox) and (message := await inbox.first()):
                await inbox.remove(message)
                self._count(member, message)

    def _plan(self, seat: int) -> Iterator[_Correspondence]:
        rng, traffic = Random(f"traffic {self._scenario.seed} {seat}"), self._scenario.traffic
        (start, stop), others = self._scenario.traffic_s, len(self._seats) - 1
        partners = rng.sample(range(others), min(traffic.partners, traffic.messages, others))
        dues = [
            start + (stop - start) * (turn + rng.random()) / traffic.messages
            for turn in range(traffic.messages)
        ]
        for which, other in enumerate(partners):
            yield _Correspondence(seat, other + (other >= seat), dues[which :: len(partners)][::-1])

    def _take_turn(self, each: _Correspondence) -> None:
        now, sender = self._overlay.elapsed, self._seats[each.seat]
        receiver = each.last or self._partner(each)
        each.unjoined = any(member and not member.has_joined for member in (sender, receiver))
        if sender and sender.running and receiver and not each.unjoined:
            each.dues.pop()
            self.send(sender, receiver)
            each.last = receiver if receiver is self._seats[each.partner] else None
            if each.dues:
                self._overlay.call_at(each.dues[-1], self._take_turn, each)
        elif now + JOIN_POLL_S <= self._scenario.traffic_s[1]:
            self._overlay.call_at(now + JOIN_POLL_S, self._take_turn, each)

    def _partner(self, each: _Correspondence) -> SimulatedPeer | None:
        """A partner that has gone for good is replaced by another."""
        if self._seats[each.partner] is None and self._overlay.elapsed >= self._scenario.arrival_s:
            rng = Random(f"partner {self._scenario.seed} {each.seat} {each.dues[-1]}")
            drawn = (rng.randrange(len(self._seats)) for _ in range(PARTNER_DRAWS))
            each.partner = next(
                (seat for seat in drawn if seat != each.seat and self._seats[seat]), each.partner
            )
        return self._seats[each.partner]

    def send(self, sender: SimulatedPeer, receiver: SimulatedPeer) -> SentMessage:
        message = SentMessage(sender, receiver, self._overlay.elapsed)
        sender.start_soon(self._send, message, self._text(len(self.messages)))
        self.messages.append(message)
        self._pairs.talk(sender, receiver)
        return message

    def _text(self, number: int) -> bytes:
        return number.to_bytes(MIN_MESSAGE_BYTES).ljust(self._scenario.traffic.size, b".")

    async def _send(self, message: SentMessage, text: bytes) -> None:
        try:
            await message.sender.send(message.receiver, text)
        except OverlayError:
            message.told = Told.FAILED
            self.failed.emit(message.sender, message.receiver)
        else:
            message.told = Told.ACKNOWLEDGED
            self._pairs.talk(message.sender, message.receiver)

    async def _receive(self, member: SimulatedPeer) -> None:
        while True:
            self._count(member, await member.receive())

    def _count(self, member: SimulatedPeer, arrived: InboxMessage) -> None:
        number = int.from_bytes(arrived.data[:MIN_MESSAGE_BYTES])
        message = self.messages[number]
        intact = arrived.data == self._text(number) and arrived.sender == message.sender.id.hex()
        if member.id != message.receiver.id or not intact:
            message.corrupted = True
            return
        message.arrivals += 1
        if message.succeeded is None:
            message.succeeded = self._overlay.elapsed
