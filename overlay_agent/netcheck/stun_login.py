"""The client's side of short-term and long-term credentials (RFC 8489 §9)."""

import base64
import binascii

from attrs import evolve, field, frozen

from peers.stun import (
    ErrorCode,
    Integrity,
    MessageClass,
    PasswordAlgorithm,
    StunMessage,
    check_integrity,
    encode,
    long_term_key,
    short_term_key,
    user_hash,
)

# §9.2: a nonce that starts like this carries 24 bits of security features.
NONCE_COOKIE = b"obMatJos2"
FEATURE_ALGORITHMS, FEATURE_ANONYMITY = 0x800000, 0x400000
# Errors that a server cannot sign, as it has not accepted a key.
_LONG_TERM_CHALLENGES = (ErrorCode.UNAUTHENTICATED, ErrorCode.STALE_NONCE)
_CHALLENGES = (ErrorCode.BAD_REQUEST, *_LONG_TERM_CHALLENGES)


@frozen
class StunCredentials:
    username: str
    password: str = field(repr=False)


@frozen
class Login:
    """How requests to one server are signed. Its first challenge says which mechanism it wants."""

    credentials: StunCredentials
    key: bytes = field(repr=False)
    # The error that named a realm and a nonce. None for short-term credentials.
    challenge: StunMessage | None = None
    algorithm: int | None = None

    @classmethod
    def short_term(cls, credentials: StunCredentials) -> "Login":
        return cls(credentials, short_term_key(credentials.password))

    @classmethod
    def answering(
        cls, error: StunMessage, credentials: StunCredentials, used: "Login | None"
    ) -> "Login | None":
        """The login to try after this error, or None if another try would fare no better."""
        if error.error_code not in _CHALLENGES:
            return None
        if error.realm is None or error.nonce is None:
            return None if used else cls.short_term(credentials)
        if used and used.challenge:
            # §9.2.5: a new nonce is worth another try only after 438. A 401 has judged the password.
            same = used.challenge.realm == error.realm and error.error_code != ErrorCode.STALE_NONCE
            if same or used.challenge.nonce == error.nonce:
                return None
        algorithm = next((a for a in error.password_algorithms or () if a in tuple(PasswordAlgorithm)), None)
        if algorithm is None and (error.password_algorithms or _features(error.nonce) & FEATURE_ALGORITHMS):
            return None  # nothing that we know, or someone stripped the list to bid us down (§9.2.5)
        name, password = credentials.username, credentials.password
        key = long_term_key(name, error.realm, password, algorithm or PasswordAlgorithm.MD5)
        return cls(credentials, key, error, algorithm)

    def sign(self, request: StunMessage) -> bytes:
        name, challenge = self.credentials.username, self.challenge
        if challenge is None:
            return encode(evolve(request, username=name), self.key, integrity=Integrity.BOTH)
        hidden = _features(challenge.nonce or b"") & FEATURE_ANONYMITY
        request = evolve(
            request,
            username=None if hidden else name,
            userhash=user_hash(name, challenge.realm or "") if hidden else None,
            realm=challenge.realm,
            nonce=challenge.nonce,
            password_algorithms=challenge.password_algorithms,
            password_algorithm=self.algorithm,
        )
        return encode(request, self.key, integrity=Integrity.SHA256 if self.algorithm else Integrity.SHA1)

    def accepts(self, data: bytes, reply: StunMessage) -> bool:
        """§9.1.4 and §9.2.5: all must be signed, but for the errors with which a server rejects the key."""
        unsigned = _LONG_TERM_CHALLENGES if self.challenge else _CHALLENGES
        rejects = reply.kind is MessageClass.ERROR and reply.error_code in unsigned
        return rejects or check_integrity(data, self.key)


def _features(nonce: bytes) -> int:
    if not nonce.startswith(NONCE_COOKIE):
        return 0
    try:
        return int.from_bytes(base64.b64decode(nonce[len(NONCE_COOKIE) :][:4], validate=True))
    except binascii.Error:
        return 0
