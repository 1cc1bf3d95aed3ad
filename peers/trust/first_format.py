"""The statements of overlays that were closed before there were owner keys.

Then any admin could make and remove admins, and the senior one won a dispute. `judge` applies those rules
once, to what a node has stored, and gives an owner and a list of admins. From then on an old statement is
only what any admin may sign today: a plain member's certificate, a plain removal, or a plain invitation.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeVar

from attrs import frozen

from peers.identity import id_of, verify
from peers.trust import statements
from peers.trust.statements import SIGNATURE_BYTES, Heir, Signed, digest_of
from peers.wire.codec import Key, MalformedError, NodeId, unpack
from planner.errors import InputError

_MAX_CHAIN_BYTES = 1100


@frozen(kw_only=True)
class _Statement:
    # The byte that stands before it today, where a newer statement has its kind.
    PREFIX: ClassVar[bytes]
    CONTEXT: ClassVar[bytes]

    overlay: bytes
    time: int
    # The founder gave its key, and any other admin its certificate.
    founder: Key | None = None
    authority: bytes = b""


@frozen(kw_only=True)
class _Certificate(_Statement):
    PREFIX: ClassVar = b"\x01"
    CONTEXT: ClassVar = b"overlay-agent certificate 1"

    key: Key
    name: str
    admin: bool = False
    expires: int | None = None
    invitation: bytes = b""


@frozen(kw_only=True)
class _Removal(_Statement):
    PREFIX: ClassVar = b"\x02"
    CONTEXT: ClassVar = b"overlay-agent removal 1"

    member: NodeId | None = None
    # The digests of the removed admin's statements that stayed good.
    keeps: tuple[bytes, ...] = ()


@frozen(kw_only=True)
class _Offer(_Statement):
    PREFIX: ClassVar = b"\x03"
    CONTEXT: ClassVar = b"overlay-agent invitation 1"

    key: Key
    expires: int
    uses: int = 1
    name: str | None = None
    admin: bool = False
    lasts_s: int | None = None


_KINDS: dict[bytes, type[_Statement]] = {kind.PREFIX: kind for kind in (_Certificate, _Removal, _Offer)}
T = TypeVar("T", bound=_Statement)


@frozen(eq=False)
class _Link:
    """A statement, and the certificates that lead from its signer back to the founder."""

    body: Any
    raw: bytes
    digest: bytes
    signer: Key
    issuer: "_Link | None"

    def chain(self) -> "Iterator[_Link]":
        yield self
        if self.issuer:
            yield from self.issuer.chain()

    @property
    def founder(self) -> Key:
        return self.issuer.founder if self.issuer else self.signer

    @property
    def rank(self) -> tuple[int, list[tuple[int, bytes]]]:
        """Of an admin's certificate: those that the founder signed come first, in order, then theirs."""
        line = [(each.body.time, each.digest) for each in self.chain()][::-1]
        return len(line), line

    def translated(self) -> Signed[Any]:
        old, common = self.body, {"overlay": self.body.overlay, "signer": self.signer}
        body: statements.Statement
        if isinstance(old, _Certificate):
            body = statements.Certificate(
                **common,
                key=old.key,
                name=old.name,
                named=True,
                expires=old.expires,
                invitation=old.invitation,
            )
        elif isinstance(old, _Removal):
            body = statements.Removal(**common, member=old.member)
        else:
            terms = ("key", "time", "expires", "uses", "name", "admin", "lasts_s")
            body = statements.Offer(**common, **{each: getattr(old, each) for each in terms})
        return Signed(body, old.PREFIX + self.raw, self.digest)


def _open(kind: type[T], raw: bytes) -> _Link:
    signature, data = raw[:SIGNATURE_BYTES], raw[SIGNATURE_BYTES:]
    body = unpack(data, kind)
    if len(body.authority) > _MAX_CHAIN_BYTES:
        raise MalformedError("the chain is too long")
    issuer = _open(_Certificate, body.authority) if body.authority else None
    signer = issuer.body.key if issuer and issuer.body.admin else None if issuer else body.founder
    if signer is None or not verify(signer, kind.CONTEXT, data, signature):
        raise MalformedError("the statement's signature is wrong")
    return _Link(body, raw, digest_of(raw), signer, issuer)


def is_first_format(raw: bytes) -> bool:
    return raw[:1] in _KINDS


def open_statement(raw: bytes) -> Signed[Any]:
    """Parses outside bytes: a statement of either format."""
    if not is_first_format(raw):
        return statements.open_signed(raw)
    try:
        return _open(_KINDS[raw[:1]], raw[1:]).translated()
    except (InputError, ValueError, TypeError) as error:
        raise MalformedError(f"not a statement: {error}") from error


def read_offer(raw: bytes) -> tuple[bytes, Key]:
    """The offer of an old invitation as it travels today, and the key of its overlay's founder."""
    return _Offer.PREFIX + raw, _open(_Offer, raw).founder


@frozen
class Verdict:
    owner: Key
    admins: tuple[Heir, ...]
    # The certificates of those who were in, and the removals that held.
    statements: tuple[Signed[Any], ...]
    # What stays good of all that removed admins have signed.
    kept: frozenset[bytes]


def prefixed(certificate: bytes) -> bytes:
    """A stored certificate as it travels today."""
    return certificate and _Certificate.PREFIX + certificate


_Removed = dict[NodeId, frozenset[bytes]]


def _is_void(link: _Link, removed: _Removed) -> bool:
    return any(
        id_of(each.signer) in removed and each.digest not in removed[id_of(each.signer)]
        for each in link.chain()
    )


def _settle(removals: Sequence[_Link]) -> tuple[list[_Link], _Removed]:
    """The removals that held, and for each removed member the digests of its statements that stayed good."""
    candidates = sorted(
        removals, key=lambda each: (each.issuer.rank if each.issuer else (0, []), each.body.time, each.digest)
    )
    while True:
        removed: _Removed = {}
        holding = []
        for each in candidates:
            if each.body.member and not _is_void(each, removed):
                holding.append(each)
                removed[each.body.member] = removed.get(each.body.member, frozenset()).union(each.body.keeps)
        # A senior admin may have been removed by one that it had not removed itself.
        if not (void := {each for each in holding if _is_void(each, removed)}):
            return holding, removed
        candidates = [each for each in candidates if each not in void]


def judge(founder: Key, certificates: Sequence[bytes], removals: Sequence[bytes]) -> Verdict:
    """Raises MalformedError."""
    holding, removed = _settle([_open(_Removal, each) for each in removals])
    stored = [_open(_Certificate, each) for each in certificates]
    # A node may know of an admin only through something that the admin has signed.
    known = [link for each in (*stored, *holding) for link in each.chain()]
    members = {
        each.body.key: each
        for each in sorted(known, key=lambda each: (each.body.time, each.digest))
        if isinstance(each.body, _Certificate)
        and id_of(each.body.key) not in removed
        and not _is_void(each, removed)
    }
    admins = sorted((each for each in members.values() if each.body.admin), key=lambda each: each.rank)
    heirs = [Heir(each.body.key, each.body.name) for each in admins]
    if id_of(founder) not in removed and founder not in members:
        # The founder's statements did not hold its certificate, so its name may be unknown here.
        heirs.append(Heir(founder, id_of(founder).hex()[:8]))
    return Verdict(
        owner=admins[0].body.key if admins and id_of(founder) in removed else founder,
        admins=tuple(heirs),
        statements=tuple(each.translated() for each in (*holding, *members.values())),
        kept=frozenset().union(*removed.values()),
    )
