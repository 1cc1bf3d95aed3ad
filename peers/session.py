"""The keys that one handshake produced, and the packets sealed with them."""

from contextlib import suppress
from itertools import islice

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from peers.packets import DATA, DATA_HEADER, DATA_OVERHEAD

# Packets that may overtake one another: a direct path passes a relay's whole queue.
REPLAY_WINDOW = 2048
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1
# A cipher takes 1.3 kB, and making one anew costs a microsecond. Only a busy session keeps its two.
BUSY_PACKETS = 1000
_NONCE_PREFIX = bytes(4)
_LAST_COUNTER = 2**64 - 1
_header = DATA_HEADER.pack


def counter_of(packet: bytes) -> int:
    return int.from_bytes(packet[5:13])


class Session:
    __slots__ = (
        "_highest",
        "_opener",
        "_receive_key",
        "_sealer",
        "_seen",
        "_send_key",
        "_settled",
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
        # Every packet before this one has arrived, or is no longer waited for.
        self._settled = 0

    def seal(self, frame: bytes) -> bytes:
        header = _header(DATA, self.remote_index, self.sent)
        self.sent += 1
        sealer = self._sealer
        if sealer is None:
            sealer = AESGCM(self._send_key)
            self._sealer = sealer if self.sent > BUSY_PACKETS else None
        return header + sealer.encrypt(_NONCE_PREFIX + header[5:], frame, header)

    def seal_many(self, prefix: bytes, payloads: list[bytes]) -> list[bytes]:
        """Each frame is `prefix` and one payload."""
        encrypt, index, packets = (self._sealer or AESGCM(self._send_key)).encrypt, self.remote_index, []
        first, self.sent = self.sent, self.sent + len(payloads)
        for counter, payload in enumerate(payloads, first):
            header = _header(DATA, index, counter)
            packets.append(header + encrypt(counter.to_bytes(12), prefix + payload, header))
        return packets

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
            self._advance(-age, 1)
        return frame

    def was_overtaken(self, packet: bytes) -> bool:
        """Whether a packet that was sealed after this one has been opened already."""
        return counter_of(packet) < self._highest

    def open_run(self, packets: list[bytes], start: int) -> list[bytes]:
        """The frames of `packets[start:]`, for as long as each is authentic, new and the next in number."""
        first = counter_of(packets[start])
        if not self._highest < first < _LAST_COUNTER - len(packets):
            return []
        decrypt, index, frames = (self._opener or AESGCM(self._receive_key)).decrypt, self.index, []
        with suppress(InvalidTag):
            for counter, packet in enumerate(islice(packets, start, None), first):
                header = _header(DATA, index, counter)
                if len(packet) <= DATA_OVERHEAD or not packet.startswith(header):
                    break
                frames.append(decrypt(counter.to_bytes(12), packet[13:], header))
        if frames:
            self._advance(first + len(frames) - 1 - self._highest, len(frames))
        return frames

    def _advance(self, by: int, arrived: int) -> None:
        self._highest += by
        earlier = self._seen << by if by < REPLAY_WINDOW else 0
        self._seen = (earlier | (1 << arrived) - 1) & _WINDOW_MASK

    def first_awaited(self) -> int:
        """The lowest counter that has not arrived, and that `stop_waiting_before` has not given up."""
        span = min(self._highest - self._settled + 1, REPLAY_WINDOW)
        missing = ~self._seen & (1 << span) - 1
        self._settled = self._highest + 1 - missing.bit_length()
        return self._settled

    def stop_waiting_before(self, counter: int) -> None:
        self._settled = max(self._settled, counter)
