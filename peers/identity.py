"""A node's lasting key, and the id that follows from it."""

import hashlib
import hmac

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from peers.wire.codec import ID_BYTES, Key, NodeId


def id_of(key: Key) -> NodeId:
    return NodeId(hashlib.sha256(key).digest()[:ID_BYTES])


def verify(key: Key, context: bytes, data: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, context + b"\0" + data)
    except (InvalidSignature, ValueError):
        return False
    return True


class Identity:
    """An Ed25519 key that signs, and an X25519 key for handshakes, both from one seed."""

    def __init__(self, seed: bytes) -> None:
        self._signer = Ed25519PrivateKey.from_private_bytes(seed)
        self.key = Key(self._signer.public_key().public_bytes_raw())
        self.id = id_of(self.key)
        self.dh_private = X25519PrivateKey.from_private_bytes(
            hmac.digest(seed, b"overlay-agent x25519", "sha256")
        )
        self.dh = Key(self.dh_private.public_key().public_bytes_raw())

    def sign(self, context: bytes, data: bytes) -> bytes:
        """The context keeps a signature made for one purpose from serving another."""
        return self._signer.sign(context + b"\0" + data)
