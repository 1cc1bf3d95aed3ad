"""What the owner key and the admins of a closed overlay sign, and the bytes of it.

A statement is a byte for its kind, a signature, the length of its body, and the body. It names the key that
signed it, so anyone can check the signature. Whether that key had the right is for a `Ledger` to say.

Two kinds void all that another key has signed, but for what they list. The list can be long, so it follows
the body, which holds its hash. The statement without its list is a *brief*: small enough for a handshake, and
proof that there is a list to fetch.
"""

import hashlib
import struct
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakValueDictionary

from attrs import evolve, field, frozen
from attrs.converters import optional
from attrs.validators import ge, max_len

from peers.identity import Identity, id_of, verify
from peers.record import MAX_CERTIFICATE_BYTES, check_name
from peers.trust.groups import group_names
from peers.wire.codec import ID_BYTES, Key, MalformedError, NodeId, pack, unpack

SIGNATURE_BYTES = 64
TAG_BYTES = 8
# Of one kind, by one signer, so that no admin can fill a ledger for the others.
MAX_BY_ONE_SIGNER = 100_000
MAX_REPLACED = 12
MAX_MARKS = 16
_HEADER = struct.Struct(f"!B{SIGNATURE_BYTES}sH")
_MAX_BODY_BYTES = 32_000
MAX_STATEMENT_BYTES = _MAX_BODY_BYTES + 3 * MAX_BY_ONE_SIGNER * ID_BYTES
_CONTEXT = b"overlay-agent statement 2"
_CONSENT_CONTEXT = b"overlay-agent consent 2"

# A key, and whether it signs as the owner. In an overlay from before owner keys, one key may do both.
Author = tuple[Key, bool]


@frozen(kw_only=True)
class Statement:
    KIND: ClassVar[int]
    MAX_BYTES: ClassVar[int] = MAX_CERTIFICATE_BYTES

    overlay: bytes = field(validator=max_len(16))
    signer: Key
    by_owner: bool = False
    # Each author counts up. The numbers of two authors are never compared, so none can exhaust another's.
    serial: int = field(default=0, validator=ge(0))


@frozen(kw_only=True)
class Offer(Statement):
    """The public half of an invitation: whoever can sign for `key` may ask for these terms."""

    KIND: ClassVar = 0x10

    key: Key
    # Where the owner signs: the node that made the invitation, and sees to its single use.
    host: Key | None = None
    # Seconds since 1970, by the clock of the node that made it, which alone reads them.
    time: int
    expires: int
    uses: int = field(default=1, validator=ge(1))
    name: str | None = field(default=None, converter=optional(check_name))
    admin: bool = False
    groups: tuple[str, ...] = field(default=(), converter=group_names)
    guest: bool = False
    lasts_s: int | None = None

    @property
    def tag(self) -> bytes:
        return self.key[:TAG_BYTES]

    @property
    def inviter(self) -> Key:
        return self.host or self.signer


@frozen(kw_only=True)
class Certificate(Statement):
    KIND: ClassVar = 0x11

    key: Key
    name: str = field(converter=check_name)
    # The inviter chose the name, which makes it a credential.
    named: bool = False
    admin: bool = False
    groups: tuple[str, ...] = field(default=(), converter=group_names)
    guest: bool = False
    expires: int | None = None
    # The tag of the invitation that it answers.
    invitation: bytes = field(default=b"", validator=max_len(TAG_BYTES))
    # Digests of this member's earlier certificates.
    replaces: tuple[bytes, ...] = field(default=(), validator=max_len(MAX_REPLACED))
    # One of those is another signer's, which would come back to life if this one left the ledger.
    lasting: bool = False
    # It answers no invitation: but for the groups, its terms are copied from those that it replaces.
    copied: bool = False
    # For an admin that was invited: the owner's offer, and the one-time key's consent to `key` and `name`.
    offer: bytes = b""
    consent: bytes = b""

    @cached_property
    def id(self) -> NodeId:
        return id_of(self.key)


@frozen
class Term:
    """The end of something that an admin has signed: its serial there, and its last second."""

    admin: Key
    serial: int
    expires: int


@frozen(kw_only=True)
class Removal(Statement):
    """Ends a plain member, an invitation, or a member and the invitation that it came by."""

    KIND: ClassVar = 0x12

    member: NodeId | None = None
    invitation: bytes = field(default=b"", validator=max_len(TAG_BYTES))
    # Once this term has ended, there is nothing left for the removal to cancel.
    lapses: Term | None = None
    # Another admin's removal that this one only makes last longer, and that admin. It falls with that one.
    renews: tuple[bytes, NodeId] | None = None


@frozen(kw_only=True)
class TermsEnded(Statement):
    """Each mark is a serial and a time. This admin's terms up to both have ended, whatever a clock says.

    The serial keeps a mark that was made by a clock far ahead from ending the terms that are given later.
    """

    KIND: ClassVar = 0x13

    marks: tuple[tuple[int, int], ...] = field(validator=max_len(MAX_MARKS))

    def covers(self, term: Term) -> bool:
        return any(term.serial <= serial and term.expires <= time for serial, time in self.marks)


@frozen(kw_only=True)
class Voiding(Statement):
    # The SHA-256 of the list of digests that stay good.
    kept: bytes = b""


@frozen(kw_only=True)
class Dismissal(Voiding):
    """The owner removes an admin, and every other key that has used the same invitation."""

    KIND: ClassVar = 0x14

    member: NodeId
    invitation: bytes = field(default=b"", validator=max_len(TAG_BYTES))


@frozen(kw_only=True)
class HandOver(Statement):
    KIND: ClassVar = 0x15

    to: Key


@frozen(kw_only=True)
class Retirement(Voiding):
    """A new owner key voids what the earlier ones have signed."""

    KIND: ClassVar = 0x16


@frozen
class Heir:
    key: Key
    name: str = field(converter=check_name)


@frozen(kw_only=True)
class Inheritance(Statement):
    """Who the owner and the admins are, in an overlay that was closed before there were owner keys."""

    KIND: ClassVar = 0x17
    MAX_BYTES: ClassVar = _MAX_BODY_BYTES

    owner: Key
    admins: tuple[Heir, ...]


_KINDS = {
    kind.KIND: kind
    for kind in (Offer, Certificate, Removal, TermsEnded, Dismissal, HandOver, Retirement, Inheritance)
}
S = TypeVar("S", bound=Statement, covariant=True)
T = TypeVar("T", bound=Statement)
# A certificate comes with every handshake and record of its member.
_opened: "WeakValueDictionary[bytes, Signed[Any]]" = WeakValueDictionary()


@frozen(eq=False)
class Signed(Generic[S]):
    """A statement whose signatures are right."""

    body: S
    raw: bytes = field(repr=False)
    digest: bytes
    # The owner key that it claims to rest on, if it does not rest on its signer's being an admin.
    owner: Key | None = None
    # The list of a `Voiding`. None in a brief.
    kept: frozenset[bytes] | None = None

    @property
    def author(self) -> Author:
        return self.body.signer, self.body.by_owner

    @property
    def brief(self) -> bytes:
        return self.raw[: _HEADER.size + _HEADER.unpack_from(self.raw)[2]]


def digest_of(raw: bytes) -> bytes:
    return hashlib.sha256(raw).digest()[:ID_BYTES]


def sign(identity: Identity, body: T, kept: Iterable[bytes] = ()) -> Signed[T]:
    """Raises MalformedError if no node would accept it."""
    listed = b"".join(sorted(set(kept)))
    if isinstance(body, Voiding):
        body = evolve(body, kept=hashlib.sha256(listed).digest())
    data = pack(body)
    signature = identity.sign(_CONTEXT, bytes([body.KIND]) + data)
    return open_signed(_HEADER.pack(body.KIND, signature, len(data)) + data + listed)


def open_signed(raw: bytes) -> Signed[Any]:
    """Parses outside bytes."""
    if known := _opened.get(raw):
        return known
    if not _HEADER.size < len(raw) <= MAX_STATEMENT_BYTES or (kind := _KINDS.get(raw[0])) is None:
        raise MalformedError("not a statement")
    _, signature, length = _HEADER.unpack_from(raw)
    if (end := _HEADER.size + length) > min(kind.MAX_BYTES, len(raw)):
        raise MalformedError("the statement has the wrong length")
    data = raw[_HEADER.size : end]
    body = unpack(data, kind)
    if not verify(body.signer, _CONTEXT, raw[:1] + data, signature):
        raise MalformedError("the statement's signature is wrong")
    signed = Signed(body, raw, digest_of(raw[:end]), _owner_behind(body), _list_of(body, raw[end:]))
    _opened[raw] = signed
    return signed


def _list_of(body: Statement, listed: bytes) -> frozenset[bytes] | None:
    if isinstance(body, Voiding) and hashlib.sha256(listed).digest() == body.kept:
        return frozenset(listed[at : at + ID_BYTES] for at in range(0, len(listed), ID_BYTES))
    if listed:
        raise MalformedError("the list is not the one that was signed")
    return None


def _owner_behind(body: Statement) -> Key | None:
    if isinstance(body, Certificate) and body.admin and (body.guest or body.expires is not None):
        raise MalformedError("an admin is no guest, and has no term")
    if body.by_owner:
        return body.signer
    if isinstance(body, Certificate) and body.admin:
        return _owner_who_invited(body)
    if isinstance(body, Voiding | HandOver) or (isinstance(body, Offer) and (body.admin or body.host)):
        raise MalformedError("only the owner may sign that")
    return None


def _owner_who_invited(admin: Certificate) -> Key:
    """It takes three keys: the owner's, the invitation's, and that of the node that made the invitation."""
    offer = open_signed(admin.offer).body if admin.offer[:1] == bytes([Offer.KIND]) else None
    if not (
        isinstance(offer, Offer)
        and offer.admin
        and (offer.overlay, offer.host, offer.tag) == (admin.overlay, admin.signer, admin.invitation)
        and (offer.groups, offer.name is not None) == (admin.groups, admin.named)
        and has_consent(offer, admin.key, admin.name, admin.consent)
    ):
        raise MalformedError("the owner did not invite that admin")
    return offer.signer


def give_consent(one_time_seed: Key, key: Key, name: str) -> bytes:
    """It names the newcomer's key, so nobody on the way can use the invitation for another."""
    return Identity(one_time_seed).sign(_CONSENT_CONTEXT, key + name.encode())


def has_consent(offer: Offer, key: Key, name: str, consent: bytes) -> bool:
    return offer.name in (None, name) and verify(offer.key, _CONSENT_CONTEXT, key + name.encode(), consent)
