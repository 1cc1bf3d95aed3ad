"""The one line of text that lets a node join an overlay."""

import base64
import binascii
import hashlib
import re

from attrs import field, frozen
from attrs.validators import and_, ge, le, max_len

from peers.identity import Identity
from peers.record import Contact
from peers.trust.first_format import open_statement, read_offer
from peers.trust.statements import Offer, Signed
from peers.wire.codec import Key, MalformedError, pack, unpack
from planner.errors import InputError

VERSION = 1
# An invitation from before there were owner keys has version 2.
INVITATION_VERSION = 3
MAX_TICKET_CHARS = 16384
MAX_EPOCH = 0xFFFF
_CHECKSUM_BYTES = 4
# What mail programs, chats and shells put around and inside a long pasted word.
_WRAPPING = re.compile(r"""[\s"'`<>\\\-\u00ad\u200b-\u200d\u2018-\u201f\u2060\ufeff]""")


@frozen
class Secret:
    """What makes a node a member. `overlay` stays the same when the key is changed."""

    overlay: bytes = field(validator=max_len(16))
    epoch: int = field(validator=and_(ge(0), le(MAX_EPOCH)))
    key: Key = field(repr=False)


@frozen
class HostName:
    host: str = field(validator=max_len(253))
    port: int = field(validator=and_(ge(1), le(0xFFFF)))


@frozen
class Seed:
    """A supernode to join through, and the DNS names that it goes by."""

    contact: Contact
    names: tuple[HostName, ...] = field(default=(), validator=max_len(4))


@frozen
class Invitation:
    """A signed offer, and the seed of the one-time key that the offer names."""

    offer: bytes
    seed: Key = field(repr=False)
    # The overlay's first owner key, and the statements that lead from it to the inviter.
    root: Key | None = None
    proofs: tuple[bytes, ...] = ()

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.terms.body, Offer) or Identity(self.seed).key != self.terms.body.key:
            raise MalformedError("the key is not the one that was invited")

    @property
    def terms(self) -> Signed[Offer]:
        return open_statement(self.offer if self.root else read_offer(self.offer)[0])

    @property
    def first_owner(self) -> Key:
        """In an invitation of version 2 that is only the founder, and the inviter has the last word."""
        return self.root or read_offer(self.offer)[1]


@frozen
class Ticket:
    secret: Secret
    seeds: tuple[Seed, ...] = field(validator=max_len(8))
    # In a closed overlay the secret only gets a handshake answered. This gets a certificate.
    invitation: Invitation | None = None

    def encode(self) -> str:
        body = pack(self)
        text = base64.b32encode(body + _checksum(body)).decode().rstrip("=").lower()
        version = VERSION if self.invitation is None else INVITATION_VERSION if self.invitation.root else 2
        return f"oa{version}{text}"

    @classmethod
    def parse(cls, text: str) -> "Ticket":
        """Parses outside text. No message repeats it, since it holds a secret."""
        again = "Copy the whole line that `overlay-agent ticket` or `invite` prints on a member."
        if len(text) > MAX_TICKET_CHARS:
            raise InputError(f"That is too long for a ticket (over {MAX_TICKET_CHARS} characters). {again}")
        word = _WRAPPING.sub("", text).rstrip(".,;").lower()
        if not re.match(r"oa[1-9]", word):
            raise InputError(f"That is not a ticket: a ticket starts with oa{VERSION}. {again}")
        if int(word[2]) > INVITATION_VERSION:
            raise InputError(
                f"The ticket has version {word[2]}, from a newer overlay-agent. Upgrade this one."
            )
        try:
            raw = base64.b32decode(word[3:].upper() + "=" * (-len(word[3:]) % 8))
            body = raw[:-_CHECKSUM_BYTES]
            if raw[-_CHECKSUM_BYTES:] != _checksum(body):
                raise MalformedError("wrong checksum")
            return unpack(body, cls)
        except (binascii.Error, ValueError) as error:
            raise InputError(f"The ticket is cut short or altered. {again}") from error


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
