"""One stream's state at one end: what was said each way, the unread bytes and the credit."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

import trio
from attrs import frozen

from overlay_agent.apps.streams.outbox import Outbox
from overlay_agent.apps.streams.window import ReceiveWindow, WindowBudget
from overlay_agent.base.decisions import Named
from overlay_agent.base.errors import OverlayError, PeerUnreachableError
from overlay_agent.base.host import Clock
from peers.wire.streams import INITIAL_CREDIT, Op, Refusal, StreamProtocolError, StreamRecord


@frozen
class Service:
    """A TCP service and a UDP service may share a name."""

    name: str
    udp: bool = False

    @property
    def transport(self) -> str:
        return "udp" if self.udp else "tcp"


class ChannelState(Enum):
    OPENING = auto()
    OPEN = auto()
    # We have closed it, and wait to hear that all we sent has arrived.
    CLOSING = auto()
    # Nothing more crosses the wire. What has arrived can still be read.
    FINISHED = auto()


class SharedConnection(Protocol):
    """The connection that a channel shares with others."""

    peer: Named
    outbox: Outbox

    @property
    def round_trip_s(self) -> float: ...

    def forget(self, channel: "Channel") -> None: ...


class Channel:
    def __init__(
        self, number: int, service: Service, carrier: SharedConnection, budget: WindowBudget, clock: Clock
    ) -> None:
        self.number = number
        self.peer = carrier.peer
        self.service = service
        self.state = ChannelState.OPENING
        self.refusal: Refusal | None = None
        # Why it finished, unless both sides closed it in good order.
        self.error: OverlayError | None = None
        self.is_enquiry = False
        self.was_accepted = False
        self.sent_eof = False
        self.on_finished: list[Callable[[], object]] = []
        self._carrier = carrier
        self._outbox = carrier.outbox
        self._clock = clock
        self._window = ReceiveWindow(budget, clock.now())
        self._unread = bytearray()
        self._got_eof = False
        self._credit = INITIAL_CREDIT
        self._sent_lately = False
        self._readers = trio.lowlevel.ParkingLot()
        self._waiters = trio.lowlevel.ParkingLot()

    @property
    def finished(self) -> bool:
        return self.state is ChannelState.FINISHED

    def accept(self) -> None:
        if self.state is ChannelState.OPENING:
            self.state = ChannelState.OPEN
            self._say(Op.ACCEPT)

    def refuse(self, refusal: Refusal) -> None:
        if self.state is ChannelState.OPENING:
            self._say(Op.REFUSE, refusal)
            self.finish(None)

    async def wait_answered(self) -> None:
        while self.state is ChannelState.OPENING:
            await self._waiters.park()

    async def wait_finished(self) -> None:
        while not self.finished:
            await self._waiters.park()

    async def wait_sendable(self) -> int:
        """How many bytes `send` takes at once. Raises BrokenResourceError. Not always a checkpoint."""
        while self.state is ChannelState.OPEN:
            if room := min(self._credit, self._outbox.room(self.number)):
                return room
            await self._waiters.park()
        raise self._broken()

    async def send(self, data: bytes | bytearray | memoryview) -> None:
        with memoryview(data) as whole, whole.cast("B") as view:
            sent = 0
            while sent < len(view):
                count = min(await self.wait_sendable(), len(view) - sent)
                self._credit -= count
                self._sent_lately = True
                self._outbox.add_data(self.number, view[sent : sent + count], self._waiters.unpark_all)
                sent += count

    def send_eof(self) -> None:
        if self.state is ChannelState.OPEN and not self.sent_eof:
            self._outbox.add_ending(Op.EOF, self.number)
        elif self.error and not self.sent_eof:
            raise self._broken()
        self.sent_eof = True

    @property
    def portion(self) -> int:
        return self._window.portion

    async def receive(self, max_bytes: int) -> bytes:
        """Empty at the end. Raises BrokenResourceError if the end never came. Always a checkpoint."""
        if self._unread or self._got_eof or self.state is not ChannelState.OPEN:
            await trio.lowlevel.checkpoint()
        while not self._unread:
            if self._got_eof:
                return b""
            if self.state is not ChannelState.OPEN:
                raise self._broken()
            await self._readers.park()
        with memoryview(self._unread) as view:
            data = bytes(view[:max_bytes])
        del self._unread[:max_bytes]
        if self._got_eof or self.state is not ChannelState.OPEN:
            self._window.shrink_to(len(self._unread))
        elif grant := self._window.read(len(data), self._clock.now(), self._carrier.round_trip_s):
            self._say(Op.CREDIT, grant)
        return data

    def close(self) -> None:
        """All that was sent is still delivered. It finishes when the peer's node has the last byte."""
        self._discard_unread()
        if self.state is ChannelState.OPEN:
            self.state = ChannelState.CLOSING
            self._outbox.add_ending(Op.CLOSE, self.number)
            self._wake_all()

    def reset(self) -> None:
        """Unless we have sent the end already, the peer's reader gets an error in its place."""
        self._discard_unread()
        if self.state in (ChannelState.OPENING, ChannelState.OPEN):
            self._outbox.add_ending(Op.RESET, self.number)
            self.finish(None)

    def give_back_idle_credit(self) -> None:
        """Called every so often, so that an idle stream does not keep the peer's budget from others."""
        spare = self._credit - INITIAL_CREDIT
        busy = self._sent_lately or self._outbox.holds_data_of(self.number)
        if spare > 0 and not busy and not self.sent_eof and self.state is ChannelState.OPEN:
            self._credit -= spare
            self._say(Op.GIVE_BACK, spare)
        self._sent_lately = False

    def answered(self, record: StreamRecord) -> None:
        """Takes the answer to an OPEN of ours."""
        if self.state is not ChannelState.OPENING:
            raise StreamProtocolError("a second answer to OPEN")
        if record.op is Op.ACCEPT:
            self.state = ChannelState.OPEN
            self.was_accepted = True
            self._waiters.unpark_all()
        else:
            self.refusal = Refusal(record.value)
            self.finish(None)

    def handle(self, record: StreamRecord) -> None:
        if record.op is Op.RESET:
            self._outbox.drop_data(self.number)
            self.finish(OverlayError(f"{self._title()} was reset at the other end."))
        elif self.state is ChannelState.OPENING:
            raise StreamProtocolError(f"{record.op.name} before ACCEPT")
        elif record.op is Op.CLOSE:
            self._got_eof = True
            self._outbox.drop_data(self.number)
            if self.state is ChannelState.OPEN:
                self._outbox.add_ending(Op.CLOSE, self.number)
            self.finish(None)
        elif self.state is ChannelState.OPEN:
            self._handle_while_open(record)

    def _handle_while_open(self, record: StreamRecord) -> None:
        if record.op is Op.CREDIT:
            self._credit += record.value
            self._waiters.unpark_all()
        elif self._got_eof:
            raise StreamProtocolError(f"{record.op.name} after EOF")
        elif record.op is Op.DATA:
            self._window.arrived(record.value)
            self._unread += record.body
            self._readers.unpark_all()
        elif record.op is Op.GIVE_BACK:
            self._window.given_back(record.value)
        elif record.op is Op.EOF:
            self._got_eof = True
            self._window.shrink_to(len(self._unread))
            self._readers.unpark_all()

    def lose(self, why: str) -> None:
        self.finish(PeerUnreachableError(f"Lost the peer {self.peer.name}: {why}."))

    def finish(self, error: OverlayError | None) -> None:
        if self.finished:
            return
        self.state = ChannelState.FINISHED
        self.error = error
        self._window.shrink_to(len(self._unread))
        self._carrier.forget(self)
        self._wake_all()
        for callback in self.on_finished:
            callback()

    def _say(self, op: Op, value: int = 0) -> None:
        self._outbox.add_control(op, self.number, value)

    def _discard_unread(self) -> None:
        self._unread.clear()
        self._window.shrink_to(0)

    def _wake_all(self) -> None:
        self._readers.unpark_all()
        self._waiters.unpark_all()

    def _title(self) -> str:
        return f"The stream with {self.peer.name} for {self.service.name}"

    def _broken(self) -> trio.BrokenResourceError:
        broken = trio.BrokenResourceError(str(self.error or f"{self._title()} was closed at the other end."))
        broken.__cause__ = self.error
        return broken
