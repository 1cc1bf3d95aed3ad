"""Requests and replies too large for one burst: sent in pieces, at the pace at which they arrive.

The receiver says which pieces it holds, and only the others are sent again. All of a peer's transfers share
one window, which doubles until something is lost and then falls to what one round trip delivered.
"""

from functools import partial

from attrs import Factory, define, frozen

from overlay_agent.base.host import Clock, Timer
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.links import Links
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import NEVER, FrameHandler, Peer
from overlay_agent.link.table import PeerTable
from peers.bounded import Recent
from peers.fragments import PATIENCE_S, Reassembly, identify, split
from peers.packets import DATA_OVERHEAD, ENVELOPE, PIECE_SERIAL, RECEIPT_HEADER, SAFE_DATAGRAM, Frame
from peers.round_trip import Deadline
from peers.wire.codec import MalformedError

# Any line's queue takes this much at once.
BURST_BYTES = 2000
MAX_PIECE_DATAGRAM = 1472
# A relay's paths may be of unknown MTU, and a piece that is split again is lost several times as often.
RELAYED_PIECE = SAFE_DATAGRAM - 2 * DATA_OVERHEAD - ENVELOPE.size - 1
FIRST_WINDOW, MIN_WINDOW, MAX_WINDOW = 10_000, 2000, 256_000
# Leaves room in the queue that overflowed.
LOSS_SHARE = 0.85
PACING_GAIN = 1.25
PACING_SLACK_S = 0.002
PIECES_PER_RECEIPT = 4
RECEIPT_WAIT = Deadline(0.1, 1.25)
MAX_RECEIPT_WAIT_S = 1.5
# With no receipt for this long, a peer's transfers are given up; with no transfer, its window is.
STALL = Deadline(20.0, 6)
MAX_TRANSFERS = 256
MAX_COMPLETED = 8192
_SERIALS = 1 << 8 * PIECE_SERIAL.size


@define(eq=False)
class Transfer:
    """The masks have a bit for each piece."""

    digest: bytes
    pieces: list[bytes]
    held: int = 0
    flying: int = 0
    # Of the piece that the latest receipt answered.
    receipt_serial: int = -1
    ended: bool = False

    @property
    def unsent(self) -> int:
        return _mask(len(self.pieces)) & ~(self.held | self.flying)

    @property
    def arrived(self) -> bool:
        return self.held == _mask(len(self.pieces))


@frozen
class _Flying:
    transfer: Transfer
    index: int
    size: int
    sent_at: float
    delivered_before: int


@define
class _Window:
    progress_at: float
    transfers: dict[bytes, Transfer] = Factory(dict)
    flying: dict[int, _Flying] = Factory(dict)
    flying_bytes: int = 0
    size: float = FIRST_WINDOW
    delivered: int = 0
    next_serial: int = 0
    # Losses of pieces before this one have been answered for. None until the first.
    recovery_serial: int | None = None
    next_send_at: float = NEVER
    timeouts: int = 0
    timer: Timer | None = None

    def land(self, serial: int) -> None:
        piece = self.flying.pop(serial)
        piece.transfer.flying &= ~(1 << piece.index)
        self.flying_bytes -= piece.size

    def end(self, transfer: Transfer) -> None:
        if not transfer.ended:
            transfer.ended = True
            del self.transfers[transfer.digest]
            for serial in [each for each, piece in self.flying.items() if piece.transfer is transfer]:
                self.land(serial)

    def resize(self, answered: _Flying, delivered: int, last_lost: int | None) -> None:
        self.delivered += delivered
        if last_lost is None:
            self.size += delivered * (1 if self.recovery_serial is None else answered.size / self.size)
        elif last_lost >= (self.recovery_serial or 0):
            self.recovery_serial = self.next_serial
            self.size = LOSS_SHARE * min(self.size, self.delivered - answered.delivered_before)
        self.size = min(MAX_WINDOW, max(MIN_WINDOW, self.size))


def _mask(pieces: int) -> int:
    return (1 << pieces) - 1


class Transfers:
    def __init__(self, clock: Clock, peers: PeerTable, paths: Paths, links: Links) -> None:
        self._clock = clock
        self._links = links
        self._handlers: dict[int, FrameHandler] = {}
        self._windows: dict[Peer, _Window] = {}
        self._reassembly = Reassembly()
        self._completed: Recent[tuple[bytes, bytes], None] = Recent(MAX_COMPLETED)
        self._received_at: dict[Peer, float] = {}
        links.on_frame(Frame.PIECE, self._on_piece)
        links.on_frame(Frame.RECEIPT, self._on_receipt)
        paths.moved.connect(lambda peer, before, move: self._on_moved(peer))
        peers.gone.connect(self._forget)
        self._sweep_soon = Coalescer(clock, 3 * PATIENCE_S, self._sweep)

    def on_frame(self, kind: Frame, handler: FrameHandler) -> None:
        """For frames of that kind, whether they come at once or in pieces."""
        self._handlers[kind] = handler
        self._links.on_frame(kind, handler)

    def send(self, peer: Peer, kind: Frame, payload: bytes, check: bool = True) -> Transfer | None:
        """None if the frame went at once: it is small, or the session has ended."""
        if len(payload) <= BURST_BYTES or peer.closed:
            self._links.send(peer, kind, payload, check)
            return None
        path, now = peer.path_in_use, self._clock.now()
        room = min(path.max_datagram, MAX_PIECE_DATAGRAM) - DATA_OVERHEAD if path else RELAYED_PIECE
        pieces = split(bytes([kind]) + payload, room - 1 - PIECE_SERIAL.size)
        digest = identify(pieces[0])[0]
        window = self._windows.get(peer)
        if window is None or (not window.transfers and now - window.progress_at > STALL.floor_s):
            window = self._windows[peer] = _Window(now)
        if digest in window.transfers:
            return window.transfers[digest]
        if len(window.transfers) >= MAX_TRANSFERS:
            return Transfer(digest, pieces, ended=True)
        if not window.transfers:
            window.progress_at, window.timeouts = now, 0
        transfer = window.transfers[digest] = Transfer(digest, pieces)
        if path:
            self._links.note_large(peer, path, len(payload))
        self._pump(peer, window)
        return transfer

    def cancel(self, peer: Peer, transfer: Transfer) -> None:
        if not transfer.ended:
            self._windows[peer].end(transfer)
            self._pump(peer, self._windows[peer])

    def progress_at(self, peer: Peer, sending: bool) -> float:
        """When pieces last arrived: ours at the peer, or its own here."""
        if sending:
            return self._windows[peer].progress_at if peer in self._windows else NEVER
        return self._received_at.get(peer, NEVER)

    def _pump(self, peer: Peer, window: _Window) -> None:
        now = self._clock.now()
        for transfer in list(window.transfers.values()):
            while (unsent := transfer.unsent) and not transfer.ended:
                if window.flying_bytes >= window.size:
                    peer.meter.held_back()
                    self._await_receipt(peer, window)
                    return
                if window.next_send_at - now > PACING_SLACK_S:
                    self._arm(window, window.next_send_at - now, partial(self._pump, peer, window))
                    return
                self._send_piece(peer, window, transfer, (unsent & -unsent).bit_length() - 1)
        self._await_receipt(peer, window)

    def _send_piece(self, peer: Peer, window: _Window, transfer: Transfer, index: int) -> None:
        now, serial, piece = self._clock.now(), window.next_serial, transfer.pieces[index]
        window.next_serial += 1
        window.flying[serial] = _Flying(transfer, index, len(piece), now, window.delivered)
        window.flying_bytes += len(piece)
        transfer.flying |= 1 << index
        rtt_s = peer.round_trip.smoothed or 0.0
        window.next_send_at = max(now, window.next_send_at) + rtt_s * len(piece) / window.size / PACING_GAIN
        pause_follows = not transfer.unsent or window.flying_bytes >= window.size or window.timeouts > 0
        asks = pause_follows or serial % PIECES_PER_RECEIPT == PIECES_PER_RECEIPT - 1
        self._links.send(peer, Frame.PIECE, PIECE_SERIAL.pack(serial % _SERIALS) + bytes([asks]) + piece[1:])

    def _await_receipt(self, peer: Peer, window: _Window) -> None:
        if window.flying:
            wait = peer.round_trip.allow(RECEIPT_WAIT)
            wait = max(wait, min(wait * 1.5**window.timeouts, MAX_RECEIPT_WAIT_S))
            last_sent_at = next(reversed(window.flying.values())).sent_at
            left = max(0.0, last_sent_at + wait - self._clock.now())
            self._arm(window, left, partial(self._on_timeout, peer, window))
        elif window.timer:
            window.timer.cancel()

    def _arm(self, window: _Window, delay: float, callback: partial[None]) -> None:
        if window.timer:
            window.timer.cancel()
        window.timer = self._clock.call_later(delay, callback)

    def _on_timeout(self, peer: Peer, window: _Window) -> None:
        """Only the receipt may be lost, so one piece goes again and asks for another."""
        if self._clock.now() - window.progress_at > peer.round_trip.allow(STALL):
            self._drop_window(peer)
        elif window.flying:
            oldest = next(iter(window.flying.values())).transfer
            serial = max(each for each, piece in window.flying.items() if piece.transfer is oldest)
            index = window.flying[serial].index
            window.land(serial)
            window.timeouts += 1
            self._send_piece(peer, window, oldest, index)
            self._await_receipt(peer, window)

    def _on_receipt(self, peer: Peer, payload: bytes, direct: bool) -> None:
        """Parses outside bytes."""
        if len(payload) < RECEIPT_HEADER.size:
            raise MalformedError("a receipt is cut short")
        short_serial, digest = RECEIPT_HEADER.unpack_from(payload)
        window = self._windows.get(peer)
        if window is None or (transfer := window.transfers.get(digest)) is None:
            return
        serial = window.next_serial - 1 - (window.next_serial - 1 - short_serial) % _SERIALS
        if serial <= transfer.receipt_serial:
            return
        held = int.from_bytes(payload[RECEIPT_HEADER.size :], "little") & _mask(len(transfer.pieces))
        now, answered = self._clock.now(), window.flying.get(serial)
        if held & ~transfer.held:
            window.progress_at = now
        transfer.held, transfer.receipt_serial, window.timeouts = held, serial, 0
        delivered, last_lost = 0, None
        for each, piece in list(window.flying.items()):
            if piece.transfer is transfer and held >> piece.index & 1:
                delivered += piece.size
                window.land(each)
            elif piece.transfer is transfer and each < serial:
                last_lost = each
                window.land(each)
        if answered:
            if direct == (peer.path_in_use is not None):
                peer.round_trip.add(now - answered.sent_at)
            window.resize(answered, delivered, last_lost)
        if transfer.arrived:
            window.end(transfer)
        self._pump(peer, window)

    def _on_piece(self, peer: Peer, payload: bytes, direct: bool) -> None:
        """Parses outside bytes."""
        fragment, now, frame = payload[PIECE_SERIAL.size :], self._clock.now(), None
        digest, _, count = identify(fragment)
        if (peer.id, digest) not in self._completed:
            self._received_at[peer] = now
            self._sweep_soon()
            if frame := self._reassembly.add(peer.id, fragment, now):
                self._completed[peer.id, digest] = None
        whole = (peer.id, digest) in self._completed
        if fragment[0] or whole:
            held = _mask(count) if whole else self._reassembly.held(peer.id, digest, count)
            receipt = (
                payload[: PIECE_SERIAL.size] + digest + held.to_bytes(-(-held.bit_length() // 8), "little")
            )
            self._links.send(peer, Frame.RECEIPT, receipt, check=False)
        if frame and (handler := self._handlers.get(frame[0])):
            handler(peer, frame[1:], direct)

    def _on_moved(self, peer: Peer) -> None:
        """What the old way could take says nothing about the new one."""
        if window := self._windows.get(peer):
            window.size, window.recovery_serial = FIRST_WINDOW, None

    def _drop_window(self, peer: Peer) -> None:
        if window := self._windows.pop(peer, None):
            for transfer in list(window.transfers.values()):
                window.end(transfer)
            if window.timer:
                window.timer.cancel()

    def _forget(self, peer: Peer) -> None:
        self._drop_window(peer)
        self._received_at.pop(peer, None)

    def _sweep(self) -> None:
        self._reassembly.expire(self._clock.now())
        self._completed.age()
        if self._reassembly or self._completed:
            self._sweep_soon()
