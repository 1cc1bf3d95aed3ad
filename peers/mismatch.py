"""The answer to a member whose initiation cannot be read: it is for another key, or another wire version.

Every wire version from 2 on must keep this layout, since it is how two versions learn of each other.
"""

import hmac
import struct
from collections.abc import Iterable

from attrs import frozen
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from peers.packets import MISMATCH, TAG_BYTES
from peers.record import Contact
from peers.ticket import Secret
from peers.wire.codec import ID_BYTES, Key, MalformedError, NodeId

NONCE_BYTES = 12
_HEADER = struct.Struct("!BBI")  # type, the sender's wire version, the initiation's index
MISMATCH_BYTES = _HEADER.size + NONCE_BYTES + ID_BYTES + 32 + TAG_BYTES


@frozen
class Mismatch:
    """Who answers at the address that was dialled."""

    version: int
    # Of the initiation that it answers, so that a recording of it is of no use later.
    index: int
    contact: Contact


def _cipher(secret: Secret) -> AESGCM:
    return AESGCM(hmac.digest(secret.key, b"overlay-agent mismatch", "sha256"))


def seal_mismatch(secret: Secret, nonce: bytes, notice: Mismatch) -> bytes:
    header = _HEADER.pack(MISMATCH, notice.version, notice.index)
    return header + nonce + _cipher(secret).encrypt(nonce, notice.contact.id + notice.contact.dh, header)


def open_mismatch(packet: bytes, secrets: Iterable[Secret]) -> Mismatch:
    """Parses outside bytes. Any member could have made it, so only a handshake can bear it out."""
    header, rest = packet[: _HEADER.size], packet[_HEADER.size :]
    for secret in secrets if len(packet) == MISMATCH_BYTES else ():
        try:
            plain = _cipher(secret).decrypt(rest[:NONCE_BYTES], rest[NONCE_BYTES:], header)
        except InvalidTag:
            continue
        _, version, index = _HEADER.unpack(header)
        return Mismatch(version, index, Contact(NodeId(plain[:ID_BYTES]), Key(plain[ID_BYTES:])))
    raise MalformedError("the notice of a mismatch does not authenticate")
