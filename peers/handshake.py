"""Noise IKpsk2 between two members. `Initiation.finish` and `Responder` parse outside bytes."""

import hmac
from collections.abc import Iterable
from typing import Any

from attrs import field, frozen
from attrs.validators import max_len
from cryptography.exceptions import InvalidTag
from noise.backends.default.keypairs import KeyPair25519
from noise.connection import Keypair, NoiseConnection
from noise.exceptions import NoiseInvalidMessage, NoiseValueError

from peers.identity import Identity
from peers.packets import INITIATION, INITIATION_HEADER, RESPONSE, RESPONSE_HEADER, TAG_BYTES, WIRE_VERSION
from peers.record import Record
from peers.session import Session
from peers.ticket import Secret
from peers.trust.denial import Denial
from peers.wire.codec import Key, MalformedError, pack, unpack
from peers.wire.trust import MAX_PROOFS, Summary
from planner.address import Address

_PROTOCOL = b"Noise_IKpsk2_25519_AESGCM_SHA256"
_NOISE_ERRORS = (InvalidTag, NoiseInvalidMessage, NoiseValueError, ValueError)
# In an open overlay it stays under 1,400. Certificates and their proofs take the rest.
MAX_HANDSHAKE_BYTES = 8192


@frozen
class Hello:
    """The payload of both handshake messages."""

    record: bytes
    # Random for each run, so that a restart shows.
    instance: int
    # Set when the sender tries an advertised address: its own public address.
    attempt_from: Address | None = None
    # RFC 5780 §2.2: that attempt went unanswered, and this one came across the overlay.
    direct_failed: bool = False
    # The rest is for closed overlays.
    ledger: Summary | None = None
    # What the other side may need to judge the sender's certificate, and for a newcomer its own.
    statements: tuple[bytes, ...] = field(default=(), validator=max_len(MAX_PROOFS))
    # A newcomer's request for a certificate.
    application: bytes = b""
    # In a response: there will be no session.
    denial: Denial | None = None


@frozen
class Established:
    session: Session
    record: Record
    hello: Hello


def _mac(secret: Secret, data: bytes) -> bytes:
    """IKpsk2 mixes the secret in only at the end, so this keeps strangers from getting an answer."""
    key = hmac.digest(secret.key, b"overlay-agent mac", "sha256")
    return hmac.digest(key, data, "sha256")[:TAG_BYTES]


def _signed_by(secret: Secret, packet: bytes) -> bool:
    return hmac.compare_digest(_mac(secret, packet[:-TAG_BYTES]), packet[-TAG_BYTES:])


def _start(identity: Identity, secret: Secret, header: bytes, remote: Key | None) -> Any:
    noise = NoiseConnection.from_name(_PROTOCOL)
    # Parsing the static key anew for each handshake would cost a scalar multiplication.
    noise.noise_protocol.keypairs["s"] = KeyPair25519(identity.dh_private, None, identity.dh)
    if remote is None:
        noise.set_as_responder()
    else:
        noise.set_as_initiator()
        noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, remote)
    noise.set_psks(bytes(secret.key))
    noise.set_prologue(b"overlay-agent" + header)
    noise.start_handshake()
    return noise


def _session(noise: Any, index: int, remote_index: int, secret: Secret) -> Session:
    # The library's transport counts nonces in order, which datagrams do not keep.
    keys = noise.noise_protocol
    session = Session(
        index, remote_index, keys.cipher_state_encrypt.k, keys.cipher_state_decrypt.k, secret.epoch
    )
    # Its objects refer to each other, and would hold their keys until the collector came by.
    vars(keys).clear()
    vars(noise).clear()
    return session


def _introduction(payload: bytes, dh: bytes) -> tuple[Record, Hello]:
    hello = unpack(payload, Hello)
    record = Record.open(hello.record)
    if record.dh != dh:
        raise MalformedError("the record belongs to another key")
    return record, hello


class Initiation:
    """A first message, which may be sent any number of times, and the state to finish it."""

    def __init__(self, identity: Identity, secret: Secret, remote: Key, index: int, hello: Hello) -> None:
        self._secret = secret
        self._remote = remote
        self._index = index
        header = INITIATION_HEADER.pack(INITIATION, WIRE_VERSION, secret.epoch, index)
        try:
            self._noise = _start(identity, secret, header, remote)
            body = header + bytes(self._noise.write_message(pack(hello)))
        except _NOISE_ERRORS as error:
            raise MalformedError("not a usable key") from error
        self.packet: bytes = body + _mac(secret, body)

    def is_answered_by(self, packet: bytes) -> bool:
        """Checked first, because a failed `finish` spoils the state."""
        return len(packet) > RESPONSE_HEADER.size + TAG_BYTES and _signed_by(self._secret, packet)

    def finish(self, packet: bytes) -> Established:
        _, _, remote_index = RESPONSE_HEADER.unpack_from(packet)
        try:
            payload = bytes(self._noise.read_message(packet[RESPONSE_HEADER.size : -TAG_BYTES]))
        except _NOISE_ERRORS as error:
            raise MalformedError("the response does not authenticate") from error
        session = _session(self._noise, self._index, remote_index, self._secret)
        return Established(session, *_introduction(payload, self._remote))


def secret_of(packet: bytes, secrets: Iterable[Secret]) -> Secret | None:
    """The secret that an initiation of any wire version was made with. Cheap: no public-key work."""
    if not INITIATION_HEADER.size + TAG_BYTES < len(packet) <= MAX_HANDSHAKE_BYTES:
        return None
    epoch = INITIATION_HEADER.unpack_from(packet)[2]
    return next((each for each in secrets if each.epoch == epoch and _signed_by(each, packet)), None)


class Responder:
    """An initiation that has been read. It may be a replay until a packet arrives in the new session."""

    def __init__(self, identity: Identity, secret: Secret, packet: bytes) -> None:
        self._secret = secret
        header = packet[: INITIATION_HEADER.size]
        _, version, _, self._remote_index = INITIATION_HEADER.unpack(header)
        if version != WIRE_VERSION:
            raise MalformedError("the initiation is of another wire version")
        try:
            self._noise = noise = _start(identity, secret, header, None)
            payload = bytes(noise.read_message(packet[len(header) : -TAG_BYTES]))
            self.record, self.hello = _introduction(
                payload, noise.noise_protocol.handshake_state.rs.public_bytes
            )
        except _NOISE_ERRORS as error:
            raise MalformedError("the initiation does not authenticate") from error

    def answer(self, index: int, hello: Hello) -> tuple[bytes, Established]:
        try:
            message = bytes(self._noise.write_message(pack(hello)))
        except _NOISE_ERRORS as error:
            raise MalformedError("the initiation holds an unusable key") from error
        body = RESPONSE_HEADER.pack(RESPONSE, self._remote_index, index) + message
        session = _session(self._noise, index, self._remote_index, self._secret)
        return body + _mac(self._secret, body), Established(session, self.record, self.hello)
