"""Keys, MESSAGE-INTEGRITY in both forms, and FINGERPRINT (RFC 8489 §9 and §14)."""

import hashlib
import hmac
import unicodedata
import zlib
from enum import Flag, IntEnum

from peers.stun.framing import pack_attribute, walk, with_length
from peers.stun.message import MAGIC_COOKIE, Attribute

FINGERPRINT_XOR = 0x5354554E
FINGERPRINT_BYTES = 8  # with its type and length


class Integrity(Flag):
    SHA1 = 1
    SHA256 = 2
    BOTH = 3


class PasswordAlgorithm(IntEnum):
    MD5 = 1
    SHA256 = 2


_DIGESTS: dict[int, str] = {Attribute.MESSAGE_INTEGRITY: "sha1", Attribute.MESSAGE_INTEGRITY_SHA256: "sha256"}


def _opaque(text: str) -> bytes:
    """The mapping and normalisation of RFC 8265's OpaqueString."""
    spaced = "".join(" " if unicodedata.category(char) == "Zs" else char for char in text)
    return unicodedata.normalize("NFC", spaced).encode()


def short_term_key(password: str) -> bytes:
    return _opaque(password)


def long_term_key(username: str, realm: str, password: str, algorithm: int = PasswordAlgorithm.MD5) -> bytes:
    digest = hashlib.sha256 if algorithm == PasswordAlgorithm.SHA256 else hashlib.md5
    return digest(b":".join(map(_opaque, (username, realm, password)))).digest()


def user_hash(username: str, realm: str) -> bytes:
    return hashlib.sha256(_opaque(username) + b":" + _opaque(realm)).digest()


def _mac(start: bytes, attribute: int, length: int, key: bytes) -> bytes:
    text = with_length(start, 4 + length)
    if text[4:8] != MAGIC_COOKIE:
        text += bytes(-len(text) % 64)  # RFC 3489 §11.2.8
    return hmac.digest(key, text, _DIGESTS[attribute])[:length]


def sign(start: bytes, key: bytes, integrity: Integrity) -> bytes:
    for form, attribute, length in (
        (Integrity.SHA1, Attribute.MESSAGE_INTEGRITY, 20),
        (Integrity.SHA256, Attribute.MESSAGE_INTEGRITY_SHA256, 32),
    ):
        if form in integrity:
            start += pack_attribute(attribute, _mac(start, attribute, length, key))
    return start


def check_integrity(data: bytes, key: bytes) -> bool:
    """Whether the strongest integrity attribute of a message that decodes is right. False without one."""
    found: dict[int, tuple[int, bytes]] = {}
    for at, attribute, value in walk(data):
        if attribute in _DIGESTS:
            found.setdefault(attribute, (at, value))
    if not found:
        return False
    attribute = max(found)
    at, value = found[attribute]
    # A truncated SHA-256 needs a usage that allows it (§14.6), and none of ours does.
    length = 20 if attribute == Attribute.MESSAGE_INTEGRITY else 32
    return len(value) == length and hmac.compare_digest(value, _mac(data[:at], attribute, length, key))


def fingerprint_of(start: bytes) -> bytes:
    """`start` is all that precedes the attribute, with the final length in its header."""
    return (zlib.crc32(start) ^ FINGERPRINT_XOR).to_bytes(4)
