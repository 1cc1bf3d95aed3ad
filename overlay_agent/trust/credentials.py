"""This node's ledger and its own certificate, kept from one run to the next.

A closed overlay is a set of signed statements: certificates, removals, and the owner's words on admins. The
`Ledger` in `peers/trust/` judges that set, and does no I/O. This module holds the node's copy. Every new
statement, signed here or received, goes through `add`, which journals it, puts the node's newest certificate
into its record, and emits `changed`. From there `reconciler.py` spreads the news and `enforcement.py` ends
the sessions that it forbids. In an open overlay there is no ledger, and everyone is admitted.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from attrs import evolve, frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import InputError
from overlay_agent.base.signals import Signal
from overlay_agent.overlay.documents import damaged, load
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.membership import OVERLAY_FILE
from overlay_agent.trust.journal import Journal
from peers.identity import id_of
from peers.record import Record
from peers.ticket import Invitation
from peers.trust.denial import Denial
from peers.trust.first_format import judge, open_statement, prefixed
from peers.trust.ledger import Change, Ledger, Standing, term_of
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import Author, Certificate, Inheritance, Signed, Statement, sign
from peers.wire.codec import Key, MalformedError, NodeId

TRUST_FILE = "trust.json"
# How long a certificate is kept aside after it was displaced, and so how far back the owner can undo.
UNDO_S = 7 * 86400
MAX_DRIFT_S = 5
T = TypeVar("T", bound=Statement)


@frozen
class _Heard:
    raw: bytes
    # By this node's wall clock.
    at: int
    displaced_at: int | None = None


@frozen
class _Own:
    # It is shown even once it no longer holds, so that this node is told why.
    certificate: bytes = b""
    # In an overlay from before owner keys: who the owner and the admins are, until the owner signs that.
    inherited: Inheritance | None = None
    inherited_kept: tuple[bytes, ...] = ()
    # The overlay is too large for a client to hold every member's certificate.
    has_part_of_roll: bool = False


@frozen
class FirstFormatUse:
    tag: bytes
    member: NodeId


@frozen(kw_only=True)
class _FirstFormatFile:
    own: bytes = b""
    certificates: tuple[bytes, ...] = ()
    removals: tuple[bytes, ...] = ()
    uses: tuple[FirstFormatUse, ...] = ()


def open_all(raws: Iterable[bytes]) -> list[Signed[Any]]:
    """Those whose signatures hold."""
    opened = []
    for raw in filter(None, raws):
        with suppress(MalformedError):
            opened.append(open_statement(raw))
    return opened


class Credentials:
    def __init__(self, context: NodeContext, local: LocalNode, invitation: Invitation | None) -> None:
        self.now = context.host.clock.wall
        self._lived = context.host.clock.lived
        # The wall time at which this run began, and how far the wall clock was then ahead of the steady one.
        self._began_at, self._offset = int(self.now()), self.now() - self._lived()
        self._storage = context.storage
        self._membership = membership = local.membership
        self._own_record = local.own
        self.identity = membership.identity
        self._inviter = invitation.terms.body.inviter if invitation else None
        self.journal = Journal(context.host.clock, context.storage, TRUST_FILE)
        if membership.founder_key:
            self.journal.load()
        self._heard = self.journal.table("statements", _Heard)
        self._own = self.journal.table("own", _Own)
        # None in an open overlay.
        self.ledger: Ledger | None = None
        self.certificate: Signed[Certificate] | None = None
        # Who had used which invitation, if the file was of version 1.
        self.first_format_uses: Sequence[FirstFormatUse] = ()
        self.closed: Signal[[]] = Signal()
        # This node's own standing may have changed.
        self.own_changed: Signal[[]] = Signal()
        # With the peer that the news came from, if it came from one.
        self.changed: Signal[Change, NodeId | None] = Signal()
        if root := membership.founder_key:
            try:
                self._restore(root)
            except MalformedError:
                raise damaged(TRUST_FILE) from None
        if invitation:
            self._accept(invitation)

    @property
    def _stored(self) -> _Own:
        return self._own.get(b"") or _Own()

    def _store(self, **values: Any) -> None:
        self._own[b""] = evolve(self._stored, **values)

    def _restore(self, root: Key) -> None:
        if self.journal.version == 1:
            self._judge_first_format(root)
        stored = self._stored
        self.ledger = ledger = Ledger(
            self._membership.secret.overlay, root, stored.inherited, frozenset(stored.inherited_kept)
        )
        ledger.add([open_statement(each.raw) for each in self._heard.values()], remembered=True)
        for digest in self._heard:
            if not (ledger.get(digest) or digest in ledger.displaced):
                del self._heard[digest]
        self._membership.close(ledger.root)
        if stored.certificate:
            worn = open_statement(stored.certificate)
            if worn.body.name != self._membership.name and self.standing(self.identity.id):
                raise InputError(
                    f"A certified node cannot be renamed. Start it with --name {worn.body.name!r}."
                )
            self._wear(worn)
        self._wear_the_newest()

    def _judge_first_format(self, founder: Key) -> None:
        old = load(self._storage, TRUST_FILE, _FirstFormatFile) or _FirstFormatFile()
        certificates = [each for each in (old.own, *old.certificates) if each]
        verdict = judge(founder, certificates, old.removals)
        overlay = self._membership.secret.overlay
        self._store(
            certificate=prefixed(old.own),
            inherited=Inheritance(
                overlay=overlay, signer=self.identity.key, owner=verdict.owner, admins=verdict.admins
            ),
            inherited_kept=tuple(sorted(verdict.kept)),
        )
        for each in verdict.statements:
            self._heard[each.digest] = _Heard(each.raw, at=0)
        self.first_format_uses = old.uses

    def _accept(self, invitation: Invitation) -> None:
        if self.ledger and invitation.root not in (None, self.ledger.root):
            raise InputError("That invitation is from another owner's overlay. Use another --state for it.")
        self.take(invitation.proofs)

    def standing(self, member: bytes) -> Standing | None:
        """None in an open overlay, and for a key that is no member now."""
        if self.ledger is None or (standing := self.ledger.standing(NodeId(member), self.now())) is None:
            return None
        return None if self.ledger.denial(standing.id, standing.name, self.now()) else standing

    def holder(self, name: str) -> NodeId | None:
        return self.ledger.holder(name, self.now()) if self.ledger else None

    def called(self, name: str) -> list[Standing]:
        return self.ledger.called(name, self.now()) if self.ledger else []

    @property
    def is_closed(self) -> bool:
        return self.ledger is not None

    @property
    def is_admin(self) -> bool:
        return self.ledger is not None and self.identity.id in self.ledger.charter.admins

    def is_guest(self, member: NodeId | None = None) -> bool:
        """By default this node, which stays one when it is out."""
        if standing := self.standing(member or self.identity.id):
            return standing.guest
        return member is None and self.certificate is not None and self.certificate.body.guest

    def next_serial(self, author: Author) -> int:
        """The clock only lifts it, so that what is signed after a restored backup still comes later."""
        return max(self.ledger.next_serial(author) if self.ledger else 1, int(self.now()))

    @property
    def has_part_of_roll(self) -> bool:
        return self._stored.has_part_of_roll

    def note_part_of_roll(self, only_part: bool) -> None:
        if only_part != self.has_part_of_roll:
            self._store(has_part_of_roll=only_part)

    @property
    def inherited_kept(self) -> tuple[bytes, ...]:
        return self._stored.inherited_kept

    def heard_at(self, statement: Signed[Any]) -> int:
        return self._heard[statement.digest].at

    def in_order_heard(self) -> list[Signed[Any]]:
        """All that the ledger holds, and all that it has displaced."""
        self.follow_the_clock()
        ledger = self.ledger
        known = (ledger.get(each) or ledger.displaced.get(each) for each in self._heard) if ledger else ()
        return [each for each in known if each]

    @property
    def own_key_as_owner(self) -> OwnerKey:
        return OwnerKey(self._membership.seed)

    def denial(self, record: Record) -> Denial | None:
        """Takes in the certificate that the record carries."""
        if self.ledger is None:
            return None
        shown = self._take_certificate(record.certificate, record.id)
        denial = self.ledger.denial(record.id, record.name, self.now())
        if denial is Denial.NOT_A_MEMBER and self.ledger.has_ended(shown):
            return Denial.EXPIRED
        return denial or (Denial.GUEST_SUPERNODE if record.supernode and self.is_guest(record.id) else None)

    def admits(self, record: Record) -> bool:
        return self.denial(record) is None

    def may_vote(self, member: NodeId, certificate: bytes) -> bool:
        """Takes in the certificate, if one is given."""
        if self.ledger is None:
            return True
        self._take_certificate(certificate, member)
        return (standing := self.standing(member)) is not None and not standing.guest

    def _take_certificate(self, raw: bytes, member: NodeId) -> Signed[Certificate] | None:
        shown = [
            each for each in open_all([raw]) if isinstance(each.body, Certificate) and each.body.id == member
        ]
        self.add(shown, member)
        return shown[0] if shown else None

    def take(self, raws: Iterable[bytes], source: NodeId | None = None) -> None:
        """Parses outside bytes."""
        statements = open_all(raws)
        for each in statements:
            if isinstance(each.body, Inheritance) and not each.owner:
                self._inherit(each.body)
        self.add(statements, source)

    def _inherit(self, inheritance: Inheritance) -> None:
        """A newcomer has no old statements to judge, so it takes the word of the admin that invited it."""
        ledger = self.ledger
        if ledger and inheritance.signer == self._inviter and not (self.certificate or ledger.inherited):
            self._store(inherited=inheritance)
            self._restore(inheritance.owner)

    def add(self, statements: Sequence[Signed[Any]], source: NodeId | None = None) -> None:
        if (ledger := self.ledger) is None or not (change := ledger.add(statements)):
            return
        self.follow_the_clock()
        now = int(self.now())
        for each in (*change.added, *change.dropped):
            heard = self._heard.get(each.digest) or _Heard(each.raw, now)
            if ledger.get(each.digest):
                self._heard[each.digest] = evolve(heard, displaced_at=None)
            elif each.digest in ledger.displaced:
                self._heard[each.digest] = evolve(heard, displaced_at=now)
            else:
                self._heard.pop(each.digest, None)
        if change.of_charter or self.identity.id in change.members:
            self._wear_the_newest()
            self.own_changed.emit()
        self.changed.emit(change, source)
        if change.of_charter and self.certificate:
            # A later word of the owner may have undone what voided it.
            self.add([self.certificate])

    def follow_the_clock(self) -> None:
        """When the wall clock is set, moves this run's times with it, so that an undo reaches as far back."""
        if abs(jump := round(self.now() - self._lived() - self._offset)) <= MAX_DRIFT_S:
            return

        def moved(time: int) -> int:
            return time + jump if time >= self._began_at else time

        for digest, heard in self._heard.items():
            displaced_at = heard.displaced_at and moved(heard.displaced_at)
            self._heard[digest] = _Heard(heard.raw, moved(heard.at), displaced_at)
        self._began_at, self._offset = self._began_at + jump, self._offset + jump

    def write_ahead(self, statement: Signed[Any]) -> None:
        """Stores a statement that is not yet in the ledger, and that no peer may see before it is on disk."""
        self._heard[statement.digest] = _Heard(statement.raw, int(self.now()))

    def forget_displaced(self) -> None:
        if (ledger := self.ledger) is None:
            return
        self.follow_the_clock()
        now = self.now()
        for digest, statement in list(ledger.displaced.items()):
            heard, term = self._heard.get(digest), term_of(statement)
            # No undo would bring back a term that is over by this node's clock too.
            is_over = term is not None and term.expires <= now and ledger.has_ended(statement)
            if heard is None or is_over or now - (heard.displaced_at or heard.at) > UNDO_S:
                ledger.forget_displaced(digest)
                self._heard.pop(digest, None)

    def _wear_the_newest(self) -> None:
        heads = self.ledger.heads(self.identity.id) if self.ledger else []
        fitting = [each for each in heads if each.body.name == self._membership.name]
        if newest := max(fitting, key=lambda each: each.body.expires or float("inf"), default=None):
            self._wear(newest)

    def _wear(self, certificate: Signed[Certificate]) -> None:
        if certificate.body.name == self._membership.name:
            self.certificate = certificate
            self._store(certificate=certificate.raw)
            self._own_record.update(certificate=certificate.raw)

    def proofs(self, admin: Key | None = None) -> list[bytes]:
        """What leads from the first owner key to an admin: by default, the one that certified this node."""
        if (ledger := self.ledger) is None:
            return []
        if admin is None and self.certificate and not self.certificate.owner:
            admin = self.certificate.body.signer
        charter = ledger.charter
        appointment = [each for each in ledger.heads(id_of(admin)) if each.owner][:1] if admin else []
        return [each.raw for each in (*charter.hand_overs, *charter.inheritances, *appointment)]

    def proofs_for_newcomer(self) -> list[bytes]:
        """That this node may invite. Until the owner has signed who the old admins are, it says so itself."""
        proofs = self.proofs(self.identity.key)
        if self.ledger and self.ledger.charter.heirs:
            heirs = tuple(self.ledger.charter.heirs.values())
            proofs.insert(0, self.sign(Inheritance, owner=self.ledger.root, admins=heirs).raw)
        return proofs

    def sign(
        self, kind: type[T], by: OwnerKey | None = None, keeping: Iterable[bytes] = (), **fields: Any
    ) -> Signed[T]:
        """As this node, or as the owner. It does not add the statement."""
        signer = by.identity if by else self.identity
        serial = self.next_serial((signer.key, by is not None))
        overlay = self._membership.secret.overlay
        body = kind(overlay=overlay, signer=signer.key, by_owner=by is not None, serial=serial, **fields)
        return sign(signer, body, keeping)

    def close(
        self, root: Key, statements: Sequence[Signed[Any]], inherited: Inheritance | None = None
    ) -> None:
        """From now on only those whom that owner key's admins certify are members."""
        self._store(inherited=inherited)
        self.ledger = Ledger(self._membership.secret.overlay, root, inherited)
        self.add(statements)
        self.journal.commit()
        self._membership.close(root)
        self.closed.emit()

    async def flush(self) -> None:
        """Returns once all of it would survive a crash. Raises OverlayError."""
        self.journal.commit()
        await self._storage.flush(TRUST_FILE, OVERLAY_FILE)
