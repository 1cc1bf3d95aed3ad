"""The header and the type-length-value list that every STUN message has. Parses outside bytes."""

import struct
from collections.abc import Iterator

from peers.stun.message import StunError

HEADER_BYTES = 20
MAX_BODY_BYTES = 65532  # the largest multiple of four that the length field holds

_TWO_SHORTS = struct.Struct("!HH")


def is_stun(data: bytes) -> bool:
    """Whether a datagram has the shape of STUN, with or without the magic cookie.

    The path MTU draft's methods reach a first byte of 0x21, so only the top two bits are tested.
    """
    return (
        len(data) >= HEADER_BYTES and data[0] < 0x40 and (data[2] << 8 | data[3]) + HEADER_BYTES == len(data)
    )


def message_length(header: bytes) -> int:
    """The length of the whole message on a stream that starts with these four or more bytes."""
    if len(header) < 4 or header[0] >= 0x40 or header[3] % 4:
        raise StunError("this is not the start of a STUN message")
    return HEADER_BYTES + int.from_bytes(header[2:4])


def walk(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each attribute's offset, type and value."""
    if not is_stun(data) or len(data) % 4:
        raise StunError("this is not a STUN message, or its length is wrong")
    at, end = HEADER_BYTES, len(data)
    while at < end:
        attribute, length = _TWO_SHORTS.unpack_from(data, at)
        if at + 4 + length > end:
            raise StunError(f"attribute {attribute:#06x} runs past the end of the message")
        yield at, attribute, data[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4


def pack_attribute(attribute: int, value: bytes) -> bytes:
    if len(value) > MAX_BODY_BYTES:
        raise StunError("an attribute is too long for a STUN message")
    return _TWO_SHORTS.pack(attribute, len(value)) + value + bytes(-len(value) % 4)


def with_length(start: bytes, still_to_come: int = 0) -> bytes:
    """The start of a message, its length field counting the bytes that will follow."""
    length = len(start) - HEADER_BYTES + still_to_come
    if length > MAX_BODY_BYTES:
        raise StunError("the message is too long for STUN")
    return start[:2] + length.to_bytes(2) + start[4:]
