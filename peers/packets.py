"""The layout of datagrams, and of the frames inside them. docs/protocol.md has the prose."""

import struct
from enum import IntEnum, IntFlag

WIRE_VERSION = 2

# A datagram's first byte. STUN's is always below 0x40, the path MTU methods included.
FIRST_OVERLAY_BYTE = 0x80
INITIATION, RESPONSE, DATA, DIAL_BACK, MISMATCH = range(0x81, 0x86)

# Every wire version keeps this header and the MAC, so that a node can tell another version from a stranger.
INITIATION_HEADER = struct.Struct("!BBHI")  # type, wire version, secret's epoch, sender's index
RESPONSE_HEADER = struct.Struct("!BII")  # type, receiver's index, sender's index
DATA_HEADER = struct.Struct("!BIQ")  # type, receiver's index, counter
TAG_BYTES = 16
DATA_OVERHEAD = DATA_HEADER.size + TAG_BYTES

# What IPv4 guarantees (576) less its headers. A path starts here until it is probed.
SAFE_DATAGRAM = 548
# Leaves room for the envelope and the hop's own session within 1,500 bytes of IPv6.
RELAYED_DATAGRAM = 1360
MAX_MESSAGE_BYTES = 65536
MAX_FRAME_BYTES = MAX_MESSAGE_BYTES + 1024


class Frame(IntEnum):
    """The first byte of a session's plain text. Unknown kinds are ignored."""

    PROBE = 1
    PROBE_REPLY = 2
    CLOSE = 3
    FRAGMENT = 4
    REQUEST = 5
    REPLY = 6
    NOTICE = 7
    ROUTED = 8
    STREAM = 9
    DATAGRAM = 10


class ProbeFlag(IntFlag):
    # The sender uses this path, and its last probe on it was answered.
    IN_USE = 1
    # The sender still needs the session.
    WANTED = 2
    # It answers a packet from an unproven address. Two symmetric NATs would echo such probes for ever.
    BACK = 4
    # The sender has just moved its traffic to this path, because it measured better.
    CHOSEN = 8
    # It is one of a train, and padded. With ECHO the reply is padded to the same size.
    TRAIN = 16
    ECHO = 32
    # On a relay that was CHOSEN: the sender has left a direct path for it.
    DETOUR = 64


# All that a probe says comes back in its reply, so that it needs no state.
PROBE = struct.Struct("!BBdIHI")  # frame, flags, time sent, the path's tag, port probed, bytes sent
# The probe's fields; then the replier's time, the bytes that it has received, the port that it saw, and the
# length of the IP address that it saw, which follows.
PROBE_REPLY = struct.Struct(PROBE.format + "dIHB")
COUNT_MODULUS = 2**32
FRAGMENT_HEADER = struct.Struct("!B8sHH")  # frame, digest of the whole, index, count
ENVELOPE = struct.Struct("!B16s16s16s")  # hops left, destination, its home, the sender's home
REQUEST_ID = struct.Struct("!Q")
