"""The keys that one handshake produced, and the packets sealed with them."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from peers.packets import DATA, DATA_HEADER

# Packets that may overtake one another: a direct path passes a relay's whole queue.
REPLAY_WINDOW = 2048
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1
# A cipher takes 1.3 kB, and making one anew costs a microsecond. Only a busy session keeps its two.
BUSY_PACKETS = 1000
_NONCE_PREFIX = bytes(4)
_header = DATA_HEADER.pack


class Session:
    __slots__ = (
        "_highest",
        "_opener",
        "_receive_key",
        "_sealer",
        "_seen",
        "_send_key",
        "epoch",
        "index",
        "remote_index",
        "sent",
    )

    def __init__(
        self, index: int, remote_index: int, send_key: bytes, receive_key: bytes, epoch: int
    ) -> None:
        self.index = index
        self.remote_index = remote_index
        self.epoch = epoch
        self.sent = 0
        self._send_key = send_key
        self._receive_key = receive_key
        self._sealer: AESGCM | None = None
        self._opener: AESGCM | None = None
        self._highest = -1
        # Bit n: the packet n before the highest has arrived.
        self._seen = 0

    def seal(self, frame: bytes) -> bytes:
        header = _header(DATA, self.remote_index, self.sent)
        self.sent += 1
        sealer = self._sealer
        if sealer is None:
            sealer = AESGCM(self._send_key)
            self._sealer = sealer if self.sent > BUSY_PACKETS else None
        return header + sealer.encrypt(_NONCE_PREFIX + header[5:], frame, header)

    def open(self, packet: bytes) -> bytes | None:
        """The frame; None if the packet is forged, altered or replayed. Takes a whole header at least."""
        counter = packet[5:13]
        age = self._highest - int.from_bytes(counter)
        if age >= 0 and (age >= REPLAY_WINDOW or self._seen >> age & 1):
            return None
        opener = self._opener
        if opener is None:
            opener = AESGCM(self._receive_key)
            self._opener = opener if self._highest > BUSY_PACKETS else None
        try:
            frame = opener.decrypt(_NONCE_PREFIX + counter, packet[13:], packet[:13])
        except InvalidTag:
            return None
        if age >= 0:
            self._seen |= 1 << age
        else:
            self._highest -= age
            self._seen = (self._seen << -age | 1) & _WINDOW_MASK if -age < REPLAY_WINDOW else 1
        return frame
