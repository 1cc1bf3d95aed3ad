"""The packet path: seals frames for peers, and opens and dispatches what arrives."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import cast

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal, every
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.handshakes import Handshakes, Way
from overlay_agent.link.loops import may_have_looped
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Carrier, FrameHandler, Path, Peer
from overlay_agent.link.resequencer import Resequencer
from overlay_agent.link.sockets import Sockets
from overlay_agent.link.table import PeerTable
from peers.fragments import PATIENCE_S, Reassembly, split
from peers.packets import (
    DATA,
    DATA_OVERHEAD,
    DIAL_BACK,
    FIRST_OVERLAY_BYTE,
    INITIATION,
    MISMATCH,
    RELAYED_DATAGRAM,
    RESPONSE,
    SAFE_DATAGRAM,
    Frame,
)
from peers.session import Session, counter_of
from peers.wire.codec import ID_BYTES, MalformedError, NodeId
from planner.address import Address

# Smaller frames, or a few large ones, are cheaper to split than the path is to probe.
LARGE_FRAME_BYTES = 1000
WORTH_PROBING_BYTES = 16 * 1024
_KINDS = [bytes([kind]) for kind in range(256)]
_APPLICATION_FRAMES = frozenset((Frame.STREAM, Frame.DATAGRAM))
_FRAGMENT = int(Frame.FRAGMENT)
_first_byte = itemgetter(0)

# Called with the sender, what the frames have in common after their kind, the rest of each, and whether
# they came by a direct path.
FramesHandler = Callable[[Peer, bytes, list[bytes], bool], object]
# Called with the sender, the frame without its first byte, and the direct way or else the sender's home.
MeasureHandler = Callable[[Peer, bytes, Way, NodeId | None], None]


class Links:
    def __init__(
        self,
        clock: Clock,
        sockets: Sockets,
        peers: PeerTable,
        paths: Paths,
        handshakes: Handshakes,
        counts: Counter[str],
    ) -> None:
        self._clock = clock
        self._now = clock.now
        self._peers = peers
        self._sessions = peers.sessions
        self._paths = paths
        self._handshakes = handshakes
        self._counts = counts
        self._handlers: dict[int, FrameHandler] = {}
        self._batch_handlers: dict[int, tuple[FramesHandler, int]] = {}
        self._resequencers: dict[int, Resequencer] = {}
        self._reassembly = Reassembly()
        # Packets to send across the overlay: to whom, through which of its homes, and what.
        self.to_relay: Signal[NodeId, NodeId, list[bytes]] = Signal()
        # STUN shares the node's sockets. A listener ignores what is not its own.
        self.stun: Signal[UdpSocket, bytes, Address] = Signal()
        self.dialed_back: Signal[bytes, Address] = Signal()
        # A direct initiation that this node cannot read: it is for another key, or of another wire version.
        self.unreadable: Signal[bytes, Carrier, Address] = Signal()
        self.mismatch: Signal[bytes, Address] = Signal()
        self.large_frame: Signal[Peer, Path] = Signal()
        self.silent: Signal[Peer] = Signal()
        # Enough data has gone to a peer to be worth measuring.
        self.busy: Signal[Peer] = Signal()
        self._on_measure: MeasureHandler = lambda peer, payload, way, home: None
        for socket in sockets.main.values():
            self.adopt(socket)
        every(clock, 3 * PATIENCE_S, lambda: self._reassembly.expire(self._now()))
        peers.expired.connect(self.close)

    def on_frame(self, kind: Frame, handler: FrameHandler) -> None:
        self._handlers[kind] = handler

    def on_frames(self, kind: Frame, handler: FramesHandler, prefix_bytes: int = 0) -> None:
        """Frames that arrive together, and have the same first `prefix_bytes`, are handled in one call."""
        self._batch_handlers[kind] = handler, 1 + prefix_bytes

    def on_frames_in_order(self, kind: Frame, handler: Callable[[Peer, list[bytes]], object]) -> None:
        """A frame that has overtaken another waits a moment for it."""
        self._resequencers[kind] = Resequencer(self._clock, handler)

    def on_measure(self, handler: MeasureHandler) -> None:
        self._on_measure = handler

    def adopt(self, socket: UdpSocket) -> None:
        """Takes over what arrives on a socket. Its owner closes it, after `PeerTable.drop_carrier`."""
        socket.on_datagram = partial(self._on_udp, socket)
        socket.on_batch = partial(self._on_udp_batch, socket)

    def room(self, peer: Peer) -> int:
        """The largest payload that now travels to the peer in one packet."""
        path = peer.path_in_use
        return (path.max_datagram if path else RELAYED_DATAGRAM) - DATA_OVERHEAD - 1

    def send(self, peer: Peer, kind: Frame, payload: bytes, check: bool = True) -> None:
        """Sends a frame once, by the best path, split to fit. It may be lost.

        Without `check` the path is not probed: the caller will notice a loss itself.
        """
        self.send_many(peer, kind, [payload], b"", check)

    def send_many(
        self, peer: Peer, kind: Frame, payloads: list[bytes], prefix: bytes = b"", check: bool = True
    ) -> None:
        """As `send`, for one or more frames of which each is `prefix` and one payload."""
        if peer.closed:
            return
        now = peer.used_at = self._now()
        if kind in _APPLICATION_FRAMES and now - peer.announced_at > 1.0:
            self._peers.talk(peer)
        prefix = _KINDS[kind] + prefix
        largest = len(prefix) + max(map(len, payloads))
        path = peer.path
        if path is None or path.suspect or peer.detoured:
            # An envelope inside an envelope could go round for ever.
            if kind is not Frame.ROUTED:
                self._send_relayed(peer, prefix, payloads, largest, now)
                if peer.detoured:
                    return
            if path is None:
                return
        packets, size = _seal(peer.session, prefix, payloads, largest, path.max_datagram)
        if len(packets) == 1 or path.tcp:
            for packet in packets:
                path.carrier.send(packet, path.remote)
        else:
            cast(UdpSocket, path.carrier).send_many(packets, path.remote)
        if kind >= _FRAGMENT and peer.meter.direct.add_sent(size, now):
            self.busy.emit(peer)
        if check and now > path.trusted_until:
            self._paths.check(peer, path)
        if now - path.large_frame_at > 1.0 and largest > SAFE_DATAGRAM - DATA_OVERHEAD:
            self.note_large(peer, path, size if largest > LARGE_FRAME_BYTES else largest)

    def note_large(self, peer: Peer, path: Path, size: int) -> None:
        """Frames that a path of unknown MTU cannot carry whole."""
        if size > LARGE_FRAME_BYTES:
            path.large_bytes += size
        if not path.tcp and (path.max_datagram != SAFE_DATAGRAM or path.large_bytes >= WORTH_PROBING_BYTES):
            path.large_frame_at = self._now()
            self.large_frame.emit(peer, path)

    def _send_relayed(
        self, peer: Peer, prefix: bytes, payloads: list[bytes], largest: int, now: float
    ) -> None:
        if peer.note_relayed(len(prefix) * len(payloads) + sum(map(len, payloads)), now):
            self.silent.emit(peer)
        if peer.via is not None and not peer.closed:
            packets, size = _seal(peer.session, prefix, payloads, largest, RELAYED_DATAGRAM)
            self.to_relay.emit(peer.id, peer.via, packets)
            if prefix[0] >= _FRAGMENT and peer.meter.relayed.add_sent(size, now):
                self.busy.emit(peer)

    def _on_udp(self, socket: UdpSocket, packet: bytes, source: Address) -> None:
        if packet and packet[0] < FIRST_OVERLAY_BYTE:
            self.stun.emit(socket, packet, source)
        else:
            self._receive(packet, (socket, source), None)

    def _on_udp_batch(self, socket: UdpSocket, packets: list[bytes], source: Address) -> None:
        for packet in self._receive_runs(packets, (socket, source), None):
            self._on_udp(socket, packet, source)

    def on_packet(self, carrier: Carrier, packet: bytes, source: Address) -> None:
        self._receive(packet, (carrier, source), None)

    def on_relayed(self, packets: list[bytes], senders_home: NodeId) -> None:
        for packet in self._receive_runs(packets, None, senders_home) if len(packets) > 1 else packets:
            self._receive(packet, None, senders_home)

    def _receive_runs(self, packets: list[bytes], way: Way, home: NodeId | None) -> Iterator[bytes]:
        """Parses outside bytes. Takes each run of one session's packets at once, and yields the others."""
        at = 0
        while at < len(packets):
            known = self._sessions.get(int.from_bytes(packets[at][1:5]))
            if known and (frames := known[1].open_run(packets, at)):
                counter = counter_of(packets[at])
                at += len(frames)
                for _, group in groupby(frames, _first_byte):
                    self._on_frames(*known, counter, of_a_kind := list(group), way, home)
                    counter += len(of_a_kind)
            else:
                yield packets[at]
                at += 1

    def _receive(self, packet: bytes, way: Way, home: NodeId | None) -> None:
        """Parses outside bytes."""
        try:
            if len(packet) > DATA_OVERHEAD and packet[0] == DATA:
                self._on_data(packet, way, home)
            else:
                self._on_sessionless(packet, way, home)
        except MalformedError:
            self._counts["malformed"] += 1

    def _on_sessionless(self, packet: bytes, way: Way, home: NodeId | None) -> None:
        kind = packet[0] if packet else None
        if kind == INITIATION:
            unsolicited = (
                way is not None and isinstance(way[0], MainSocket) and way[1] not in way[0].contacted
            )
            try:
                answer = self._handshakes.on_initiation(packet, way, unsolicited)
            except MalformedError:
                if way:
                    self.unreadable.emit(packet, *way)
                raise
            if answer:
                if way:
                    way[0].send(answer[1], way[1])
                elif home:
                    self.to_relay.emit(answer[0], home, [answer[1]])
        elif kind == RESPONSE:
            if peer := self._handshakes.on_response(packet, way):
                # The responder waits for a first packet. A probe also tells us our address.
                if way:
                    self._paths.probe(peer, *way)
                else:
                    peer.follow(home, self._now())
                    self.send(peer, Frame.PROBE, b"")
        elif kind == DIAL_BACK and way and len(packet) == 1 + ID_BYTES:
            self.dialed_back.emit(packet[1:], way[1])
        elif kind == MISMATCH and way:
            self.mismatch.emit(packet, way[1])
        else:
            raise MalformedError("an unknown kind of datagram")

    def _on_data(self, packet: bytes, way: Way, home: NodeId | None) -> None:
        index = int.from_bytes(packet[1:5])
        frame = None
        if known := self._sessions.get(index):
            frame = known[1].open(packet)
        elif confirmed := self._handshakes.confirm(index, packet, way):
            known, frame = self._sessions.get(index), confirmed[1]
        if not (known and frame):
            self._counts["unauthenticated"] += 1
        elif way and frame[0] < _FRAGMENT:
            # Most packets of a quiet node are probes, which need none of what batches do.
            known[0].heard(self._now())
            if not may_have_looped(*known, packet, way):
                self._on_link_frame(known[0], frame, way, home)
        else:
            self._on_frames(*known, counter_of(packet), [frame], way, home)

    def _on_frames(
        self, peer: Peer, session: Session, counter: int, frames: list[bytes], way: Way, home: NodeId | None
    ) -> None:
        """Authentic frames of one kind, from consecutive packets."""
        peer.heard(self._now())
        kind = frames[0][0]
        # A measurement may come through a relay that is only on trial.
        if way is None and kind != Frame.MEASURE:
            peer.follow(home, self._now())
        if kind >= _FRAGMENT:
            (peer.meter.direct if way else peer.meter.relayed).add_received(sum(map(len, frames)))
            if way and (peer.path is None or peer.path.suspect) and way not in peer.paths:
                self._paths.consider(peer, *way)
        self._dispatch(peer, session, counter, frames, way, home)

    def _dispatch(
        self, peer: Peer, session: Session, counter: int, frames: list[bytes], way: Way, home: NodeId | None
    ) -> None:
        kind = frames[0][0]
        if resequencer := self._resequencers.get(kind):
            peer.used_at = self._now()
            resequencer.add(peer, session, counter, [frame[1:] for frame in frames])
        elif kind in self._batch_handlers:
            peer.used_at = self._now()
            self._on_batch_of_frames(peer, frames, way is not None)
        else:
            for number, frame in enumerate(frames, counter):
                if peer.closed:
                    return
                try:
                    if kind < _FRAGMENT:
                        self._on_link_frame(peer, frame, way, home)
                    elif handler := self._handlers.get(kind):
                        peer.used_at = self._now()
                        handler(peer, frame[1:], way is not None)
                    elif kind == _FRAGMENT:
                        whole = self._reassembly.add(peer.id, frame, self._now())
                        if whole and whole[0] > _FRAGMENT:
                            self._dispatch(peer, session, number, [whole], way, home)
                except MalformedError:
                    self._counts["malformed"] += 1

    def _on_batch_of_frames(self, peer: Peer, frames: list[bytes], direct: bool) -> None:
        handler, start = self._batch_handlers[frames[0][0]]
        for prefix, group in groupby(frames, itemgetter(slice(1, start))):
            try:
                handler(peer, prefix, [frame[start:] for frame in group], direct)
            except MalformedError:
                self._counts["malformed"] += 1

    def _on_link_frame(self, peer: Peer, frame: bytes, way: Way, home: NodeId | None) -> None:
        if frame[0] == Frame.MEASURE:
            self._on_measure(peer, frame[1:], way, home)
        elif frame[0] == Frame.CLOSE:
            self._peers.drop(peer)
        elif way is None:
            # Across the overlay a probe asks only for a sign of life.
            if frame[0] == Frame.PROBE and peer.via:
                self.to_relay.emit(peer.id, peer.via, [peer.session.seal(_KINDS[Frame.PROBE_REPLY])])
        elif frame[0] == Frame.PROBE:
            self._paths.on_probe(peer, frame, *way)
        elif frame[0] == Frame.PROBE_REPLY:
            self._paths.on_reply(peer, frame, *way)

    def close_all(self) -> None:
        # Relayed goodbyes go first, while there is still a link to send them on.
        for peer in sorted(self._peers, key=lambda peer: peer.path is not None):
            self.close(peer)

    def close(self, peer: Peer) -> None:
        """Ends the session, and says so: the peer then need not find out by time-outs."""
        self.send(peer, Frame.CLOSE, b"")
        self._peers.drop(peer)


def _seal(
    session: Session, prefix: bytes, payloads: list[bytes], largest: int, max_datagram: int
) -> tuple[list[bytes], int]:
    """The packets, and the bytes of plain text in them."""
    room = max_datagram - DATA_OVERHEAD
    if largest > room:
        frames = [prefix + payload for payload in payloads]
        prefix = b""
        payloads = [piece for each in frames for piece in (split(each, room) if len(each) > room else [each])]
    if len(payloads) == 1:
        return [session.seal(prefix + payloads[0])], largest
    return session.seal_many(prefix, payloads), len(prefix) * len(payloads) + sum(map(len, payloads))
