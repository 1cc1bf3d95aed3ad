"""One QUIC connection with a peer, and the channels that share it. Only the side that dialled opens them.

All channels travel as records on one QUIC stream. qh3 allows only 100 of its own, and when several of
those fill the congestion window it holds acknowledgements back behind their data: two busy ends then
wait for each other until they time out.

Requests and replies that are too large for one burst travel here too, on a stream that needs no OPEN and no
credit. Each is read as soon as it is whole, so none can pile up.
"""

import math
from typing import Protocol

from overlay_agent.apps.streams.channel import Channel, ChannelState, Service
from overlay_agent.apps.streams.outbox import Outbox
from overlay_agent.apps.streams.settings import StreamSettings
from overlay_agent.apps.streams.transport import Transport
from overlay_agent.apps.streams.window import WindowBudget
from overlay_agent.base.bugs import report_bug
from overlay_agent.base.decisions import Named
from overlay_agent.base.host import Clock
from peers.packets import MAX_FRAME_BYTES
from peers.round_trip import Deadline
from peers.wire.streams import (
    FRAME_LENGTH,
    FRAME_STREAM,
    Op,
    OpenFlag,
    RecordReader,
    StreamProtocolError,
    StreamRecord,
)

# Bytes. Only a peer that asks for answers and takes none can pile up this much.
MAX_BACKLOG = 16 * 1024 * 1024

# Seconds between looks at the connection. Unanswered packets bring a ping this often, for QUIC's own
# back-off doubles without limit and would sleep through the end of an outage.
TICK = 1.0
# Seconds of silence before a ping, while channels are open.
KEEP_ALIVE = 15.0
# How long a peer may be silent while no channel has been accepted: someone waits, with nothing to lose.
UNREACHABLE_AFTER = Deadline(15.0, 8)
# A peer that has been silent for this long is not worth keeping a stopping node for.
GONE_QUIET = Deadline(3.0, 3)
# Seconds that the dialler keeps a connection with no channel. The other side waits twice as long.
IDLE_LIFETIME = 60.0

PEER_FORGOT = "it has stopped or restarted, or gave up on us"


class ConnectionOwner(Protocol):
    budget: WindowBudget
    settings: StreamSettings
    transport: Transport

    def add_connection_id(self, connection: "Connection", connection_id: bytes) -> None: ...

    def remove_connection_id(self, connection: "Connection", connection_id: bytes) -> None: ...

    def channel_offered(self, connection: "Connection", channel: Channel) -> None:
        """Accepts or refuses it, now or later."""

    def connection_ended(self, connection: "Connection", why: str) -> None: ...


class Connection:
    def __init__(
        self,
        owner: ConnectionOwner,
        peer: Named,
        clock: Clock,
        first_packet: bytes | None = None,
    ) -> None:
        from overlay_agent.apps.streams.quic import Quic  # Slow to load, and many nodes never need it.

        self.peer = peer
        self.dialled = first_packet is None
        self.forgotten_by_peer = False
        self.channels: dict[int, Channel] = {}
        self.quic = Quic(self, clock, owner.transport, peer.id, first_packet)
        self.outbox = Outbox(self.quic.take_turn_soon)
        self._owner = owner
        self._clock = clock
        self._reader = RecordReader()
        self._ids: list[bytes] = []
        self._last_number = 0
        self._busy_at = self._content_at = clock.now()
        self.ended = False
        self._frame = bytearray()
        self._frames_moved_at = -math.inf
        self._ticker = clock.call_later(TICK, self._tick)
        self.connection_id_issued(self.quic.connection_id)

    @property
    def round_trip_s(self) -> float:
        return self.quic.round_trip_s

    @property
    def is_delivering(self) -> bool:
        """Something that was written has yet to reach a peer that still answers."""
        closing = any(channel.state is ChannelState.CLOSING for channel in self.channels.values())
        answers = self._clock.now() - self.quic.heard_at < self._allow(GONE_QUIET)
        return answers and (closing or bool(self.outbox) or self.quic.awaits_acknowledgement)

    def _allow(self, deadline: Deadline) -> float:
        return self._owner.transport.round_trip(self.peer.id).allow(deadline)

    def open(self, service: Service, *, enquiry: bool) -> Channel:
        # Numbers wrap around, past those of streams that have lasted.
        number = self._last_number
        while (number := (number + 1) % 2**32) in self.channels or number == FRAME_STREAM:
            pass
        self._last_number = number
        body = bytes([OpenFlag.UDP * service.udp | OpenFlag.ENQUIRY * enquiry]) + service.name.encode()
        self.outbox.add_control(Op.OPEN, number, len(body), body)
        return self._add_channel(number, service)

    def send_frame(self, frame: bytes) -> bool:
        """False if too much is waiting already."""
        if len(self.outbox) > MAX_BACKLOG:
            return False
        self._note_frames_moving()
        self.outbox.add_data(
            FRAME_STREAM, memoryview(FRAME_LENGTH.pack(len(frame)) + frame), self._note_frames_moving
        )
        return True

    @property
    def frames_moved_at(self) -> float:
        """Any packet is progress while a frame is under way, or if the connection serves nothing else."""
        under_way = not self.channels or self._frame or self.outbox.holds_data_of(FRAME_STREAM)
        return max(self._frames_moved_at, self.quic.heard_at if under_way else -math.inf)

    def _note_frames_moving(self) -> None:
        self._frames_moved_at = self._busy_at = self._clock.now()

    def _on_frame_bytes(self, data: bytes) -> None:
        self._note_frames_moving()
        self._frame += data
        while len(self._frame) >= FRAME_LENGTH.size:
            (length,) = FRAME_LENGTH.unpack_from(self._frame)
            if not 0 < length <= MAX_FRAME_BYTES:
                raise StreamProtocolError(f"a frame of {length} bytes")
            if len(self._frame) < (end := FRAME_LENGTH.size + length):
                return
            frame = bytes(self._frame[FRAME_LENGTH.size : end])
            del self._frame[:end]
            self._owner.transport.on_frame(self.peer.id, frame)

    def forget(self, channel: Channel) -> None:
        del self.channels[channel.number]

    def end(self, why: str, *, tell_peer: bool = True) -> None:
        if self.ended:
            return
        self.ended = True
        self._ticker.cancel()
        try:
            self.quic.close(tell_peer=tell_peer)
        finally:
            for connection_id in tuple(self._ids):
                self.connection_id_retired(connection_id)
            self._owner.connection_ended(self, why)
            for channel in tuple(self.channels.values()):
                channel.lose(why)

    def end_as_forgotten(self) -> None:
        """The peer says that it does not know this connection."""
        self.quic.read_what_is_left()
        self.forgotten_by_peer = True
        self.end(PEER_FORGOT, tell_peer=False)

    @property
    def has_bytes_to_send(self) -> bool:
        return bool(self.outbox)

    @property
    def has_channels(self) -> bool:
        return bool(self.channels)

    def bytes_to_send(self, quota: int) -> bytearray:
        return self.outbox.take(quota)

    def bytes_received(self, data: bytes) -> None:
        try:
            for record in self._reader.feed(data):
                if not self.ended:
                    self._handle(record)
        except StreamProtocolError as error:
            self.end(f"it broke the stream protocol ({error})")

    def connection_id_issued(self, connection_id: bytes) -> None:
        self._ids.append(connection_id)
        self._owner.add_connection_id(self, connection_id)

    def connection_id_retired(self, connection_id: bytes) -> None:
        if connection_id in self._ids:
            self._ids.remove(connection_id)
            self._owner.remove_connection_id(self, connection_id)

    def quic_ended(self, error: str | None) -> None:
        self.end(f"the connection failed ({error})" if error else PEER_FORGOT)

    def _add_channel(self, number: int, service: Service) -> Channel:
        channel = self.channels[number] = Channel(number, service, self, self._owner.budget, self._clock)
        self._busy_at = self._clock.now()
        return channel

    def _handle(self, record: StreamRecord) -> None:
        channel = self.channels.get(record.stream)
        if record.stream == FRAME_STREAM and record.op is Op.DATA:
            self._on_frame_bytes(record.body)
        elif record.op is Op.OPEN:
            if self.dialled or channel:
                raise StreamProtocolError("an OPEN out of turn")
            if len(self.outbox) > MAX_BACKLOG:
                raise StreamProtocolError("it opens streams and reads no answers")
            flags, name = record.body[0], record.body[1:].decode("ascii", "replace")
            channel = self._add_channel(record.stream, Service(name, bool(flags & OpenFlag.UDP)))
            channel.is_enquiry = bool(flags & OpenFlag.ENQUIRY)
            try:
                self._owner.channel_offered(self, channel)
            except Exception as error:
                channel.reset()
                report_bug(error)
        elif channel is None:
            # It crossed our RESET or CLOSE on the way.
            return
        elif record.op is Op.ACCEPT or record.op is Op.REFUSE:
            if not self.dialled:
                raise StreamProtocolError("an answer to its own OPEN")
            channel.answered(record)
        else:
            channel.handle(record)

    def _tick(self) -> None:
        now = self._clock.now()
        self._ticker = self._clock.call_later(TICK, self._tick)
        if self.channels:
            self._busy_at = now
        waiting = self.quic.awaits_acknowledgement or not self.quic.established
        if not waiting:
            self._content_at = now
        silence = now - self.quic.heard_at
        unanswered = min(silence, now - self._content_at)
        opening = all(channel.state is ChannelState.OPENING for channel in self.channels.values())
        patience = self._allow(UNREACHABLE_AFTER) if opening else self._owner.settings.outage_s
        if unanswered >= patience:
            self.end(f"it has not answered for {patience:.0f} s, by any path")
        elif now - self._busy_at >= (IDLE_LIFETIME if self.dialled else 2 * IDLE_LIFETIME):
            self.end("the connection was idle")
        else:
            if unanswered >= TICK or (self.channels and silence >= KEEP_ALIVE):
                self.quic.ping()
            for channel in tuple(self.channels.values()):
                channel.give_back_idle_credit()
