"""The packet path: seals frames for peers, and opens and dispatches what arrives."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import cast

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal, every
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.backlog import Waiting
from overlay_agent.link.handshakes import Handshakes, Way
from overlay_agent.link.loops import may_have_looped
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.pacing import Pacing
from overlay_agent.link.path import Carrier, Path
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import FrameHandler, Peer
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
    RESPONSE,
    SAFE_DATAGRAM,
    Frame,
)
from peers.session import Session, counter_of
from peers.wire.codec import ID_BYTES, MalformedError, NodeId
from planner.address import Address
from planner.score import PathKind

# Smaller frames, or a few large ones, are cheaper to split than the path is to probe.
LARGE_FRAME_BYTES = 1000
WORTH_PROBING_BYTES = 16 * 1024
_KINDS = [bytes([kind]) for kind in range(256)]
_FRAGMENT, _ROUTED = int(Frame.FRAGMENT), int(Frame.ROUTED)
_first_byte = itemgetter(0)

# Called with the sender, what the frames have in common after their kind, the rest of each, and whether
# they came by a direct path.
FramesHandler = Callable[[Peer, bytes, list[bytes], bool], object]


class Links:
    def __init__(
        self,
        clock: Clock,
        sockets: Sockets,
        peers: PeerTable,
        paths: Paths,
        pacing: Pacing,
        handshakes: Handshakes,
        counts: Counter[str],
    ) -> None:
        self._clock = clock
        self._now = clock.now
        self._peers = peers
        self._sessions = peers.sessions
        self._paths = paths
        self._pacing = pacing
        self._handshakes = handshakes
        self._counts = counts
        self._handlers: dict[int, FrameHandler] = {}
        self._batch_handlers: dict[int, tuple[FramesHandler, int]] = {}
        self._resequencers: dict[int, Resequencer] = {}
        self._reassembly = Reassembly()
        # STUN shares the node's sockets. A listener ignores what is not its own.
        self.stun: Signal[UdpSocket, bytes, Address] = Signal()
        self.dialed_back: Signal[bytes, Address] = Signal()
        # A direct initiation that this node cannot read: it is for another key, or of another wire version.
        self.unreadable: Signal[bytes, Carrier, Address] = Signal()
        self.mismatch: Signal[bytes, Address] = Signal()
        self.large_frame: Signal[Peer, Path] = Signal()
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

    def adopt(self, socket: UdpSocket) -> None:
        """Takes over what arrives on a socket. Its owner closes it, after `PeerTable.drop_carrier`."""
        socket.on_datagram = partial(self._on_udp, socket)
        socket.on_batch = partial(self._on_udp_batch, socket)

    def room(self, peer: Peer) -> int:
        """The largest payload that now travels to the peer in one packet."""
        path = peer.in_use
        return (path.max_datagram if path else SAFE_DATAGRAM) - DATA_OVERHEAD - 1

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
        peer.used_at = self._now()
        prefix, path = _KINDS[kind] + prefix, peer.path
        # An envelope inside an envelope could go round for ever.
        if kind is not Frame.ROUTED and (path is None or path.suspect or path.left_by):
            if peer.relay:
                self._transmit(peer, peer.relay, prefix, payloads, check)
            if path and path.left_by:
                return
        if path and not path.closed:
            self._transmit(peer, path, prefix, payloads, check)

    def send_paced(
        self,
        peer: Peer,
        kind: Frame,
        payloads: list[bytes],
        prefix: bytes,
        flow: Hashable,
        fresh_s: float,
        dropped: str,
    ) -> None:
        """As `send_many`, once the path has room. Under a lasting overload, frames that have waited for over
        `fresh_s` are dropped, and counted under the name `dropped`."""
        if self._pacing.admits(peer, flow):
            self.send_many(peer, kind, payloads, prefix)
            return
        now, drop = self._now(), partial(self._counts.update, (dropped,))
        for payload in payloads:
            send = partial(self.send_many, peer, kind, [payload], prefix)
            self._pacing.hold(peer, flow, Waiting(len(payload), now + fresh_s, send, drop))

    def _transmit(self, peer: Peer, path: Path, prefix: bytes, payloads: list[bytes], check: bool) -> None:
        now, largest = peer.used_at, len(prefix) + max(map(len, payloads))
        if largest > LARGE_FRAME_BYTES and path.estimator.last is None and not path.unanswered:
            # Ahead of the data, a probe shows the path without a queue, and the counts to start from.
            self._paths.check(peer, path, at_once=True)
        packets, size = _seal(peer.session, prefix, payloads, largest, path.max_datagram)
        if len(packets) == 1 or path.tcp:
            for packet in packets:
                path.carrier.send(packet, path.remote)
        else:
            cast(UdpSocket, path.carrier).send_many(packets, path.remote)
        if prefix[0] < _FRAGMENT:
            return
        peer.sent_bytes += size
        wants_probe = path.pacer.count(size, now, prefix[0] == _ROUTED)
        if check and now > path.trusted_until:
            self._paths.check(peer, path)
        if wants_probe:
            self._paths.probe_path(peer, path)
        if now - path.large_frame_at > 1.0 and largest > SAFE_DATAGRAM - DATA_OVERHEAD:
            self.note_large(peer, path, size if largest > LARGE_FRAME_BYTES else largest)

    def note_large(self, peer: Peer, path: Path, size: int) -> None:
        """Frames that a path of unknown MTU cannot carry whole."""
        if size > LARGE_FRAME_BYTES:
            path.large_bytes += size
        if path.kind is PathKind.UDP and (
            path.max_datagram != SAFE_DATAGRAM or path.large_bytes >= WORTH_PROBING_BYTES
        ):
            path.large_frame_at = self._now()
            self.large_frame.emit(peer, path)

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
                    self._paths.send_across(answer[0], home, [answer[1]])
        elif kind == RESPONSE:
            if peer := self._handshakes.on_response(packet, way):
                # The responder waits for a first packet. A probe also tells us our address.
                if way:
                    self._paths.probe(peer, *way)
                elif home:
                    self._paths.heard_through(peer, home)
                    if peer.relay:
                        self._paths.probe_path(peer, peer.relay)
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
        if kind >= _FRAGMENT and way:
            peer.received_directly += sum(map(len, frames))
            if (peer.path is None or peer.path.suspect) and way not in peer.paths:
                self._paths.consider(peer, *way)
        elif kind >= _FRAGMENT and home:
            peer.received_relayed += sum(map(len, frames))
            self._paths.heard_through(peer, home)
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
        if frame[0] == Frame.PROBE_REPLY:
            self._paths.on_reply(peer, frame, way)
        elif frame[0] == Frame.PROBE and way:
            self._paths.on_probe(peer, frame, *way)
        elif frame[0] == Frame.PROBE and home:
            self._paths.on_relayed_probe(peer, frame, home)
        elif frame[0] == Frame.CLOSE:
            self._peers.drop(peer)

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
