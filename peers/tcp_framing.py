"""Packets on a byte stream: each follows its length in two bytes, as in RFC 4571."""

from collections.abc import Iterator

LENGTH_BYTES = 2
MAX_PACKET_BYTES = 0xFFFF


def frame(packet: bytes) -> bytes:
    return len(packet).to_bytes(LENGTH_BYTES) + packet


class Deframer:
    """Parses outside bytes. Any bytes are valid, and at most one unfinished packet is held."""

    def __init__(self) -> None:
        self._held = bytearray()

    def feed(self, data: bytes | bytearray) -> Iterator[bytes]:
        held = self._held
        held += data
        while len(held) >= LENGTH_BYTES:
            end = LENGTH_BYTES + (held[0] << 8 | held[1])
            if len(held) < end:
                return
            packet = bytes(held[LENGTH_BYTES:end])
            del held[:end]  # cheap: a bytearray only moves its start
            yield packet
