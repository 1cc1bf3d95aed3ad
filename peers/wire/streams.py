"""The bytes that streams and datagrams put into a session. See docs/protocol/streams.md."""

import re
import struct
from collections.abc import Iterator
from enum import IntEnum, IntFlag
from typing import NamedTuple

from planner.errors import InputError

ALPN = "overlay-streams/1"
CONNECTION_ID_BYTES = 8
# What each side may send on a new stream before any CREDIT. 500 stalled streams then hold 8 MiB.
INITIAL_CREDIT = 16 * 1024
# Room for any packet of a tunnel or a game, and for a DNS answer. Larger ones would rarely arrive whole.
MAX_DATAGRAM_BYTES = 8 * 1024
MAX_SERVICE_BYTES = 63
# Starts a STREAM frame that names a connection which the sender does not know. QUIC always sets 0x40.
GONE = b"\0"

_SERVICE = re.compile(rf"[a-z0-9][a-z0-9._-]{{0,{MAX_SERVICE_BYTES - 1}}}")
_HEADER = struct.Struct("!BII")
RECORD_HEADER_BYTES = _HEADER.size
FLOW_NUMBER = struct.Struct("!I")
# The stream that no OPEN names. It carries the session's large frames, each behind its length.
FRAME_STREAM = 0
FRAME_LENGTH = struct.Struct("!I")


class StreamProtocolError(Exception):
    """The peer broke the rules of this format."""


class DatagramKind(IntEnum):
    """The first byte of a DATAGRAM frame."""

    PLAIN = 0
    TO_SERVICE = 1
    FROM_SERVICE = 2


class Op(IntEnum):
    OPEN = 1
    ACCEPT = 2
    REFUSE = 3
    DATA = 4
    CREDIT = 5
    GIVE_BACK = 6
    EOF = 7
    CLOSE = 8
    RESET = 9


class OpenFlag(IntFlag):
    """The first byte of OPEN's body. The service's name follows."""

    UDP = 1
    # Only asks whether the service is there for us: the program behind it hears nothing.
    ENQUIRY = 2


class Refusal(IntEnum):
    OTHER = 0
    UNKNOWN_SERVICE = 1
    NOT_LISTED = 2
    WRONG_TRANSPORT = 3
    BUSY = 4
    CONNECTION_REFUSED = 5
    SERVICE_UNREACHABLE = 6

    @classmethod
    def _missing_(cls, value: object) -> "Refusal":
        # A later version may know more reasons.
        return cls.OTHER


class StreamRecord(NamedTuple):
    op: Op
    stream: int
    value: int
    body: bytes = b""


def service_name(text: str) -> str:
    """The canonical form of a service's name. Raises InputError."""
    name = text.strip().lower()
    if not _SERVICE.fullmatch(name):
        raise InputError(
            f"{text[:80]!r} is not a service name: use 1 to {MAX_SERVICE_BYTES} letters, digits, dots, "
            "hyphens or underscores, starting with a letter or digit, such as ssh."
        )
    return name


def is_quic(payload: bytes) -> bool:
    return len(payload) > CONNECTION_ID_BYTES and payload[0] >= 0x40


def opens_connection(packet: bytes) -> bool:
    """Whether this is an Initial packet of QUIC version 1."""
    return packet[0] & 0xF0 == 0xC0 and packet[1:5] == b"\0\0\0\1"


def destination_id(packet: bytes) -> bytes:
    start = 6 if packet[0] & 0x80 else 1
    return packet[start : start + CONNECTION_ID_BYTES]


def encode_header(op: Op, stream: int, value: int = 0) -> bytes:
    """For OPEN and DATA, `value` is the length of the body that follows."""
    return _HEADER.pack(op, stream, value)


class RecordReader:
    """Parses outside bytes. Raises only StreamProtocolError, and keeps under 100 bytes between calls."""

    def __init__(self) -> None:
        self._partial = b""
        self._data_stream = 0
        self._data_left = 0

    def feed(self, data: bytes) -> Iterator[StreamRecord]:
        """DATA is handed on in pieces as it arrives, so a long record holds nothing up."""
        data, self._partial = self._partial + data, b""
        at = 0
        while at < len(data):
            if self._data_left:
                piece = data[at : at + self._data_left]
                at += len(piece)
                self._data_left -= len(piece)
                yield StreamRecord(Op.DATA, self._data_stream, len(piece), piece)
                continue
            body_at = at + _HEADER.size
            if body_at > len(data):
                break
            code, stream, value = _HEADER.unpack_from(data, at)
            try:
                op = Op(code)
            except ValueError:
                raise StreamProtocolError(f"unknown record type {code}") from None
            if op is Op.DATA:
                self._data_stream, self._data_left, at = stream, value, body_at
                continue
            length = value if op is Op.OPEN else 0
            if op is Op.OPEN and not 1 < length <= 1 + MAX_SERVICE_BYTES:
                raise StreamProtocolError(f"an OPEN of {length} bytes")
            if body_at + length > len(data):
                break
            at = body_at + length
            yield StreamRecord(op, stream, value, data[body_at:at])
        self._partial = data[at:]
