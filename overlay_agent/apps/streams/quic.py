"""The only module that knows qh3: one QUIC connection, driven by a host's clock.

Loading qh3 takes a tenth of a second, so import this module when the first connection is made.
It uses private names of qh3 to read the sender's state, to save a call a packet, and to pick the curve.
"""

import datetime
import logging
import ssl
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Protocol

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from qh3.quic import events
from qh3.quic.configuration import QuicConfiguration
from qh3.quic.connection import QuicConnection, QuicConnectionError
from qh3.quic.tls_bridge import QuicTlsBridge
from qh3.tls import Group, SignatureAlgorithm

from overlay_agent.apps.streams.transport import Transport
from overlay_agent.base.bugs import report_bug
from overlay_agent.base.host import Clock, Timer
from peers.wire.streams import ALPN, CONNECTION_ID_BYTES, destination_id

# What a session carries in 1,500 bytes of IPv4. qh3 cannot change its size later, so on a narrower path it
# is given one packet's data at a time. On a path that is narrower still, or not yet measured, headers would
# take too much, and the session splits packets of the last size.
LARGEST_PACKET, SMALLEST_PACKET, SPLIT_PACKET = 1442, 800, 1200
# What qh3 keeps free in a packet for its headers and an acknowledgement.
PACKET_OVERHEAD = 64
# Seconds. RFC 9002's 333 ms would leave a lost first packet unrepeated for a whole second.
INITIAL_RTT = 0.15
# Seconds. A deadline that rounds to "now" must still let a virtual clock move on.
SHORTEST_TIMER = 0.0001
# Packets waiting for the next turn. More than any socket drains at once.
MAX_UNREAD_PACKETS = 1024
# Packets sent in one turn, so that bulk cannot keep the node from its sockets and timers.
MAX_TURN_PACKETS = 256
# Packets that arrive together, and are worth a turn of their own with no wait for more.
WORTH_A_TURN = 16
# qh3 acknowledges each packet, which through a relay costs a sixth of its size. So, as in TCP, a lone
# packet of bulk waits this long for a second.
BULK_PACKET, ACKNOWLEDGE_WITHIN = 1000, 0.04
_STREAM = 0
# The second is how the core says the same.
_FAILURES = (QuicConnectionError, RuntimeError)
# QUIC must not see the path change: it would stop to validate what the session has already proved.
_ONE_ADDRESS = ("127.0.0.1", 1)


# qh3 logs a warning whenever a peer closes a connection, which here is routine.
logging.getLogger("quic").addFilter(lambda record: not str(record.msg).startswith("Native peer close"))


class QuicOwner(Protocol):
    def bytes_received(self, data: bytes) -> None: ...

    @property
    def has_bytes_to_send(self) -> bool: ...

    @property
    def has_channels(self) -> bool: ...

    def bytes_to_send(self, quota: int) -> bytearray:
        """No more than `quota`, unless they are urgent."""

    def connection_id_issued(self, connection_id: bytes) -> None: ...

    def connection_id_retired(self, connection_id: bytes) -> None: ...

    def quic_ended(self, error: str | None) -> None:
        """`error` is None if the peer closed the connection in good order."""


@cache
def _certificate_and_key() -> tuple[bytes, bytes]:
    # TLS insists on a certificate, but the session around it has already proved who the peer is and
    # hides every byte. Ed25519 signatures have one length, which keeps simulations repeatable.
    key = Ed25519PrivateKey.generate()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "overlay-agent")])
    valid = datetime.datetime(2000, 1, 1), datetime.datetime(2049, 1, 1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid).sign(key, None)
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return certificate.public_bytes(Encoding.PEM), private


def _configuration(is_client: bool, round_trip_s: float | None) -> QuicConfiguration:
    configuration = QuicConfiguration(
        is_client=is_client,
        alpn_protocols=[ALPN],
        connection_id_length=CONNECTION_ID_BYTES,
        idle_timeout=0.0,  # None: the owner decides when a peer is lost.
        initial_rtt=max(INITIAL_RTT, round_trip_s or 0.0),
        max_datagram_size=LARGEST_PACKET,
        probe_datagram_size=False,
        signature_algorithms=[SignatureAlgorithm.ED25519],
        verify_mode=ssl.CERT_NONE,
    )
    if not is_client:
        configuration.load_cert_chain(*_certificate_and_key())
    return configuration


class _Connection(QuicConnection):
    def _create_tls(self, remote_source_cid: bytes | None) -> QuicTlsBridge:
        # The default hybrid exchange doubles the packets of the handshake, which a large message waits for.
        bridge = super()._create_tls(remote_source_cid)
        bridge.tls._supported_groups = [Group.X25519]
        return bridge


class Quic:
    """One stream of bytes each way. Packets are gathered, and worked off together in one turn."""

    def __init__(
        self, owner: QuicOwner, clock: Clock, transport: Transport, peer_id: bytes, first_packet: bytes | None
    ) -> None:
        """Dials, or answers `first_packet`."""
        self._owner = owner
        self._clock = clock
        self._transport = transport
        self._peer_id = peer_id
        # Taken from the owner, and waiting for qh3's pacing.
        self._unfed = memoryview(b"")
        # qh3 keeps time from zero in whole nanoseconds, and Trio's clock starts anywhere.
        self._epoch = clock.now()
        self._unread: list[bytes] = []
        self._turn_due = False
        self._ping_due = False
        self._timer: Timer | None = None
        self._timer_at = 0.0
        self._ended = False
        self._losses_repeated = 0
        self._unacknowledged = 0
        self._acknowledge_at = 0.0
        self._last_sent = b""
        self.established = False
        self.heard_at = self._epoch
        self._quic = _Connection(
            configuration=_configuration(first_packet is None, transport.round_trip(peer_id).smoothed),
            original_destination_connection_id=destination_id(first_packet) if first_packet else None,
        )
        if first_packet is None:
            self._quic.connect(_ONE_ADDRESS, 0.0)
        self.take_turn_soon()

    @property
    def connection_id(self) -> bytes:
        return self._quic.host_cid

    @property
    def peer_connection_id(self) -> bytes | None:
        return destination_id(self._last_sent) if self._last_sent else None

    @property
    def awaits_acknowledgement(self) -> bool:
        return self._quic.should_wait_for_ack(self._clock.now() - self._epoch)

    @property
    def round_trip_s(self) -> float:
        core = self._quic._core
        return (core.smoothed_rtt if core else None) or 0.0

    def receive(self, packets: list[bytes]) -> None:
        if len(self._unread) < MAX_UNREAD_PACKETS:
            self._unread += packets
        if len(packets) >= WORTH_A_TURN and not self._turn_due:
            self._take_turn()
        else:
            self.take_turn_soon()

    def read_what_is_left(self) -> None:
        """Works off the gathered packets now, since the connection is about to be dropped."""
        self._take_turn()

    def ping(self) -> None:
        """Goes out whatever the congestion window, and its answer ends QUIC's back-off."""
        self._ping_due = self.established
        self.take_turn_soon()

    def close(self, *, tell_peer: bool) -> None:
        if self._ended:
            return
        self._ended = True
        if self._timer:
            self._timer.cancel()
        if tell_peer:
            now = self._clock.now() - self._epoch
            # A connection that qh3 has given up on has nothing more to say.
            with suppress(*_FAILURES):
                if self._is_open():
                    self._feed_and_transmit(now)
                self._quic.close()
                self._transmit(self._poll(now))

    def take_turn_soon(self) -> None:
        if not self._turn_due:
            self._turn_due = True
            self._clock.call_later(0, self._take_turn)

    def _timer_fired(self) -> None:
        self._timer = None
        if not self._turn_due:
            self._take_turn()

    def _take_turn(self) -> None:
        if self._ended:
            return
        now = self._clock.now() - self._epoch
        try:
            self._read(now)
            if not self._ended and self._can_wait(now):
                self._wake_at(self._acknowledge_at, now)
            elif not self._ended:
                self._write(now)
        except Exception as error:
            # Bytes may have gone missing half way, so no stream on it can be trusted to be whole.
            self._end("a fault in this node")
            report_bug(error)

    def _can_wait(self, now: float) -> bool:
        idle = self.established and not (self._ping_due or self._unfed or self._owner.has_bytes_to_send)
        return idle and self._unacknowledged == 1 and now + SHORTEST_TIMER < self._acknowledge_at

    def _read(self, now: float) -> None:
        # What the owner writes in answer to an event leaves in this same turn.
        self._turn_due = True
        try:
            if self._unread:
                self._receive_unread(now)
            deadline = self._quic.get_timer()
            if deadline is not None and deadline <= now:
                self._quic.handle_timer(now)
        except (QuicConnectionError, ValueError) as error:
            self._end(str(error))
        self._dispatch_events()
        self._turn_due = False
        # qh3 reports a close only after a pause, and meanwhile refuses to be written to.
        if not self._ended and not self._is_open():
            failure = self._quic._core.local_error if self._quic._core else None
            self._end(f"QUIC error {failure[0]:#x}" if failure else None)

    def _is_open(self) -> bool:
        return self._quic._core is None or self._quic._core.state in ("first_flight", "connected")

    def _receive_unread(self, now: float) -> None:
        packets, self._unread = self._unread, []
        self.heard_at = self._epoch + now
        self._unacknowledged += len(packets)
        self._acknowledge_at = now + (ACKNOWLEDGE_WITHIN if len(packets[-1]) >= BULK_PACKET else 0)
        self._quic.receive_many_datagrams(packets, _ONE_ADDRESS, now)

    def _write(self, now: float) -> None:
        self._unacknowledged = 0
        try:
            if self._ping_due:
                self._ping_due = False
                self._quic.send_ping(0)
            self._feed_and_transmit(now)
        except _FAILURES as error:
            self._end(str(error))
        else:
            self._wake_at(self._quic.get_timer(), now)

    def _dispatch_events(self) -> None:
        while not self._ended and (event := self._quic.next_event()):
            match event:
                case events.StreamDataReceived() if event.stream_id == _STREAM and not event.end_stream:
                    self._owner.bytes_received(event.data)
                case events.StreamDataReceived() | events.StreamReset() | events.StopSendingReceived():
                    self._end("a QUIC stream was misused")
                case events.HandshakeCompleted():
                    self.established = True
                case events.ConnectionIdIssued():
                    self._owner.connection_id_issued(event.connection_id)
                case events.ConnectionIdRetired():
                    self._owner.connection_id_retired(event.connection_id)
                case events.ConnectionTerminated():
                    self._end(f"QUIC error {event.error_code:#x}" if event.error_code else None)

    def _feed_and_transmit(self, now: float) -> None:
        """Gives qh3 only what it may send now, so that a keystroke waits behind nothing."""
        core = self._quic._core
        if core and self.established and core.loss_total > self._losses_repeated and not self._repeat(now):
            return
        if core is None or not self.established or not (self._unfed or self._owner.has_bytes_to_send):
            self._transmit(self._poll(now))
            return
        # What qh3 still holds goes first.
        packets = self._poll(now) if core.get_send_buffer_size() else []
        room = self._transport.room(self._peer_id)
        size = min(room, LARGEST_PACKET) if room >= SMALLEST_PACKET else SPLIT_PACKET
        # After heavy loss qh3 falls back to its smallest packets.
        data_size = min(size, core.active_path[5]) - PACKET_OVERHEAD
        if not core.get_send_buffer_size():
            if not self._unfed:
                quota = min(self._free_packets(), MAX_TURN_PACKETS) * data_size
                self._unfed = memoryview(self._owner.bytes_to_send(quota))
            self._feed(packets, len(self._unfed) if size == LARGEST_PACKET else data_size, now)
        self._transmit(packets)
        if self._owner.has_bytes_to_send:
            if self._free_packets() > 0 and not self._unfed and not core.get_send_buffer_size():
                self.take_turn_soon()
            else:
                self._transport.wait_for_quota(self._peer_id, self._on_quota)

    def _repeat(self, now: float) -> bool:
        """Sends what was lost at the path's pace, where qh3 would send it at once. True if that is all."""
        core = self._quic._core
        assert core
        most = max(1, int(min(self._transport.quota(self._peer_id) / LARGEST_PACKET, MAX_TURN_PACKETS)))
        packets = self._poll(now, most)
        self._transmit(packets)
        if len(packets) < most:
            self._losses_repeated = core.loss_total
        elif self._transport.quota(self._peer_id) > 0:
            self.take_turn_soon()
        else:
            self._transport.wait_for_quota(self._peer_id, self._on_quota)
        return len(packets) < most

    def _on_quota(self) -> bool:
        core = self._quic._core
        repeating = core is not None and core.loss_total > self._losses_repeated
        if waiting := not self._ended and (repeating or self._owner.has_bytes_to_send):
            self.take_turn_soon()
        return waiting

    def _free_packets(self) -> int:
        core = self._quic._core
        assert core
        # CUBIC fills any queue until it overflows, so the path's pacer stands beside it.
        by_pacer = self._transport.quota(self._peer_id) + LARGEST_PACKET - 1
        return int(min(core.congestion_window - core.bytes_in_flight, by_pacer)) // LARGEST_PACKET

    def _feed(self, packets: list[bytes], step: int, now: float) -> None:
        core, data, fed = self._quic._core, self._unfed, step
        assert core
        if data:
            self._quic.send_stream_data(_STREAM, data[:step])
        # This also takes out acknowledgements and repeats, so each further step makes just one packet.
        packets += self._poll(now)
        if not core.get_send_buffer_size():
            while fed < len(data):
                core.send_stream(_STREAM, data[fed : fed + step])
                fed += step
                if not (transmit := core.poll_transmit(now)):
                    break
                packets.append(transmit[0])
        self._unfed = data[fed:] if fed < len(data) else memoryview(b"")

    def _poll(self, now: float, most: int | None = None) -> list[bytes]:
        if (core := self._quic._core) is None:
            return []
        return [transmit[0] for transmit in islice(iter(partial(core.poll_transmit, now), None), most)]

    def _transmit(self, packets: list[bytes]) -> None:
        if packets:
            self._last_sent = packets[-1]
            self._transport.send_packets(self._peer_id, packets, self._owner.has_channels)

    def _wake_at(self, deadline: float | None, now: float) -> None:
        # The deadline moves with each packet. A timer that fires early costs less than replacing it.
        if deadline is None or (self._timer and self._timer_at <= deadline):
            return
        if self._timer:
            self._timer.cancel()
        self._timer_at = deadline
        self._timer = self._clock.call_later(max(deadline - now, SHORTEST_TIMER), self._timer_fired)

    def _end(self, error: str | None) -> None:
        self.close(tell_peer=True)
        self._owner.quic_ended(error)
