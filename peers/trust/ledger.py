"""All that a node knows of who is in a closed overlay, and each member's standing by it.

There are two levels. The `Charter` says who the admins are, by the owner key's word alone. Admins sign what
is here: plain members' certificates, removals, and the ends of terms. Nothing that an admin signs touches an
admin or the owner, so no dispute needs settling, and the owner's word ends any abuse.

The answer depends only on which statements are known, so nodes that have exchanged theirs agree. The
exceptions are a second hand-over of one owner key, and statements past a signer's quota.

- **Certificates.** Of each signer's certificates for a member, the highest serial counts. Those that no other
  names as replaced are the member's *heads*. Several heads are a fork: two admins have acted without hearing
  of each other. The member then has only what all heads grant.
- **Removals** cancel every certificate of a key. One stays for ever, unless all that it cancels has a term.
- **Terms** end by each node's own clock. But nothing leaves the ledger by a clock, which may be wrong. It
  leaves when the admin that gave the term has signed its end.
- **Displaced** statements are those that a removal, a later one or the end of a term has pushed out. They are
  kept aside for a while, so that the owner can undo what a stolen admin's key did.

Adding a certificate or a removal costs the same at any size. A change of the charter judges everything anew.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from attrs import Factory, define, frozen

from peers.record import name_key
from peers.trust.charter import Charter
from peers.trust.denial import Denial
from peers.trust.shelf import Shelf, ShelfName
from peers.trust.statements import (
    MAX_BY_ONE_SIGNER,
    Author,
    Certificate,
    Inheritance,
    Offer,
    Removal,
    Signed,
    Term,
    TermsEnded,
)
from peers.wire.codec import Key, NodeId

# A signer that was restored from a backup may use a serial twice. Two such certificates are a fork.
MAX_OF_ONE_SERIAL = 2
K = TypeVar("K")
V = TypeVar("V")


@frozen(kw_only=True)
class Standing:
    """What a member is, by all its certificates together."""

    id: NodeId
    key: Key
    name: str
    # An admin chose the name.
    named: bool
    admin: bool
    groups: tuple[str, ...]
    guest: bool
    expires: int | None
    invitation: bytes

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and now >= self.expires


def standing_by(heads: Sequence[Certificate]) -> Standing:
    first, terms = heads[0], [each.expires for each in heads if each.expires is not None]
    return Standing(
        id=first.id,
        key=first.key,
        name=first.name,
        named=all(each.named and each.name == first.name for each in heads),
        admin=first.admin,
        groups=tuple(group for group in first.groups if all(group in each.groups for each in heads)),
        guest=any(each.guest for each in heads),
        expires=max(terms) if len(terms) == len(heads) else None,
        invitation=first.invitation,
    )


@define
class Change:
    """What one call of `Ledger.add` did."""

    added: list[Signed[Any]] = Factory(list)
    # Those that left the shelves, displaced or for good, and displaced ones that are now void.
    dropped: list[Signed[Any]] = Factory(list)
    # Anybody's standing may have changed.
    of_charter: bool = False

    def __bool__(self) -> bool:
        return bool(self.added or self.dropped or self.of_charter)

    @property
    def removals(self) -> list[Signed[Removal]]:
        return [each for each in self.added if isinstance(each.body, Removal)]

    @property
    def members(self) -> list[NodeId]:
        return list(dict.fromkeys(filter(None, map(subject_of, (*self.added, *self.dropped)))))


def subject_of(statement: Signed[Any]) -> NodeId | None:
    body = statement.body
    return body.id if isinstance(body, Certificate) else body.member if isinstance(body, Removal) else None


def term_of(statement: Signed[Any]) -> Term | None:
    """The term at whose end the statement can leave the ledger."""
    body = statement.body
    if isinstance(body, Certificate) and body.expires is not None and not body.by_owner:
        return Term(body.signer, body.serial, body.expires)
    return body.lapses if isinstance(body, Removal) and not body.by_owner else None


class _Index(dict[K, dict[V, None]]):
    """For each key, an ordered set."""

    def mark(self, key: K, value: V, present: bool) -> None:
        if present:
            self.setdefault(key, {})[value] = None
        else:
            del self[key][value]
            if not self[key]:
                del self[key]

    def of(self, key: K) -> list[V]:
        return list(self.get(key, ()))


class Ledger:
    def __init__(
        self,
        overlay: bytes,
        root: Key,
        inherited: Inheritance | None = None,
        inherited_kept: frozenset[bytes] = frozenset(),
    ) -> None:
        self.overlay = overlay
        self.root = inherited.owner if inherited else root
        self.inherited = inherited
        self._inherited_kept = inherited_kept
        self.charter = self._charter_of([])
        self._serials: dict[Author, int] = {}
        self._clear()

    def _clear(self) -> None:
        self.shelves = {name: Shelf() for name in ShelfName}
        self.displaced: dict[bytes, Signed[Any]] = {}
        self._certificates = _Index[NodeId, Signed[Certificate]]()
        self._removals = _Index[NodeId, Signed[Removal]]()
        self._by_name = _Index[bytes, Signed[Certificate]]()
        self._by_invitation = _Index[bytes, Signed[Any]]()
        self._with_terms = _Index[Key, Signed[Any]]()
        self._marks: dict[Key, Signed[TermsEnded]] = {}
        self._counts = Counter[tuple[Author, type]]()

    def _charter_of(self, statements: list[Signed[Any]]) -> Charter:
        return Charter(self.overlay, self.root, statements, self.inherited, self._inherited_kept)

    def __iter__(self) -> Iterator[Signed[Any]]:
        return (each for shelf in self.shelves.values() for each in shelf)

    def get(self, digest: bytes) -> Signed[Any] | None:
        return next(filter(None, (shelf.get(digest) for shelf in self.shelves.values())), None)

    @property
    def sums(self) -> tuple[int, ...]:
        return tuple(shelf.sum for shelf in self.shelves.values())

    def next_serial(self, author: Author) -> int:
        return self._serials.get(author, 0) + 1

    def has_room(self, author: Author, kind: type) -> bool:
        return self._counts[author, kind] < MAX_BY_ONE_SIGNER

    def is_removed(self, member: NodeId) -> bool:
        if member in self.charter.dismissed:
            return True
        return member in self._removals and member not in self.charter.admins

    def denies_application(self, member: NodeId, offer: Offer) -> bool:
        """An admin's removal of a key does not keep the owner from making that key an admin."""
        return member in self.charter.dismissed if offer.by_owner else self.is_removed(member)

    def removals_of(self, member: NodeId) -> list[Signed[Removal]]:
        return self._removals.of(member)

    def certificates_of(self, member: NodeId) -> list[Signed[Certificate]]:
        return self._certificates.of(member)

    def displaced_certificates(self) -> list[Signed[Certificate]]:
        return [each for each in self.displaced.values() if isinstance(each.body, Certificate)]

    def heads(self, member: NodeId) -> list[Signed[Certificate]]:
        """For an admin, only those that rest on the owner key."""
        held = self._certificates.of(member)
        if member in self.charter.admins:
            held = [each for each in held if each.body.admin]
        replaced = {digest for each in held for digest in each.body.replaces}
        return sorted((each for each in held if each.digest not in replaced), key=lambda each: each.digest)

    def standing(self, member: NodeId, now: float) -> Standing | None:
        """None for a key that has no certificate. A term may have run out, which `denial` takes in."""
        heads = [each.body for each in self.heads(member)]
        if not heads:
            if (heir := self.charter.heirs.get(member)) is None:
                return None
            heads = [
                Certificate(
                    overlay=self.overlay,
                    signer=self.root,
                    key=heir.key,
                    name=heir.name,
                    named=True,
                    admin=True,
                )
            ]
        return standing_by([each for each in heads if each.expires is None or now < each.expires] or heads)

    def members(self, now: float) -> list[Standing]:
        standings = (self.standing(each, now) for each in {**self._certificates, **self.charter.heirs})
        return [each for each in standings if each]

    def denial(self, member: NodeId, name: str, now: float) -> Denial | None:
        if self.is_removed(member):
            return Denial.REMOVED
        if (standing := self.standing(member, now)) is None:
            return Denial.NOT_A_MEMBER
        heads = self.heads(member)
        if standing.has_expired(now) or (heads and all(map(self.has_ended, heads))):
            return Denial.EXPIRED
        if name != standing.name and all(each.body.name != name for each in self.certificates_of(member)):
            return Denial.WRONG_NAME
        return None

    def called(self, name: str, now: float) -> list[Standing]:
        """The members that go by a name. Several, if two admins gave it before either heard of the other."""
        key = name_key(name)
        ids = [each.body.id for each in self._by_name.of(key)]
        ids += [member for member, heir in self.charter.heirs.items() if name_key(heir.name) == key]
        standings = (self.standing(each, now) for each in dict.fromkeys(ids))
        return [
            each for each in standings if each and name_key(each.name) == key and not each.has_expired(now)
        ]

    def holder(self, name: str, now: float) -> NodeId | None:
        """The one member for which a name is a credential. An admin's name is not another admin's to give."""
        called = self.called(name, now)
        given = [each for each in called if each.named]
        rivals = [each for each in given if each.admin] or given
        return rivals[0].id if len(rivals) == 1 else None

    def users_of(self, invitation: bytes) -> list[NodeId]:
        held = self._by_invitation.of(invitation)
        return [each.body.id for each in held if isinstance(each.body, Certificate)]

    def is_withdrawn(self, offer: Offer) -> bool:
        """An admin that merely saw the owner's invitation go by cannot end it."""
        return any(
            isinstance(each.body, Removal)
            and (not offer.by_owner or each.body.by_owner or each.body.signer == offer.host)
            for each in self._by_invitation.of(offer.tag)
        ) or any(each.body.invitation == offer.tag for each in self.charter.dismissals)

    def marks_of(self, admin: Key) -> tuple[tuple[int, int], ...]:
        return self._marks[admin].body.marks if admin in self._marks else ()

    def has_ended(self, statement: Signed[Any] | None) -> bool:
        """The admin that gave its term has signed the end."""
        term = term_of(statement) if statement else None
        return term is not None and term.admin in self._marks and self._marks[term.admin].body.covers(term)

    def running_terms(self, admin: Key) -> list[Term]:
        """Those that this admin has given, and has not yet ended."""
        terms = (term_of(each) for each in self._with_terms.of(admin) if not self.has_ended(each))
        return [each for each in terms if each]

    def add(self, statements: Iterable[Signed[Any]], *, remembered: bool = False) -> Change:
        """What does not hold is passed over. With `remembered`, what was displaced before is so again."""
        change = Change()
        new = [
            each for each in statements if self.get(each.digest) is None and not isinstance(each.body, Offer)
        ]
        if upper := [each for each in new if each.owner]:
            self._amend_charter(upper, change)
        for each in new:
            if not (each.owner or isinstance(each.body, Inheritance)) and self.charter.holds(each):
                self._take(each, change, remembered)
        return change

    def _amend_charter(self, new: list[Signed[Any]], change: Change) -> None:
        old = self.charter
        # What has been replaced is still in the charter, though no longer on its shelf.
        known = {each.digest for each in old.statements}
        new = [each for each in new if each.digest not in known]
        self.charter = self._charter_of([*old.statements, *old.briefs, *new])
        if self.charter.statements == old.statements:
            change.of_charter = len(self.charter.briefs) != len(old.briefs)
            return
        before = {each.digest: each for each in self}
        displaced = self.displaced
        self._clear()
        lower = [each for each in (*before.values(), *displaced.values()) if not each.owner]
        for each in (*self.charter.statements, *filter(self.charter.holds, lower)):
            self._take(each, Change(), remembered=True)
        change.of_charter = True
        change.added += [each for each in self if each.digest not in before]
        change.dropped += [each for each in before.values() if self.get(each.digest) is None]
        change.dropped += [
            each
            for each in displaced.values()
            if not (each.digest in self.displaced or self.get(each.digest))
        ]

    def _take(self, new: Signed[Any], change: Change, remembered: bool) -> None:
        body = new.body
        if self.get(new.digest) or not self.has_room(new.author, type(body)):
            return
        self._serials[new.author] = max(body.serial, self._serials.get(new.author, 0))
        if self.has_ended(new) and not _outlasts_its_term(new):
            if remembered:
                self._set_aside(new)
        elif isinstance(body, Certificate):
            self._take_certificate(new, change, remembered)
        elif isinstance(body, TermsEnded):
            self._take_marks(new, change, remembered)
        elif isinstance(body, Removal):
            if body.member or body.invitation:
                self._shelve(new, change)
            if body.member and self.is_removed(body.member):
                for cancelled in self.certificates_of(body.member):
                    self._displace(cancelled, change)
        else:
            self._shelve(new, change)

    def _take_certificate(self, new: Signed[Certificate], change: Change, remembered: bool) -> None:
        member = new.body.id
        own = [each for each in self.certificates_of(member) if _line_of(each) == _line_of(new)]
        ranked = sorted([*own, new], key=lambda each: (-each.body.serial, each.digest))
        best = [each for each in ranked[:MAX_OF_ONE_SERIAL] if each.body.serial == ranked[0].body.serial]
        if new in best and not self.is_removed(member):
            for older in own:
                if older not in best:
                    self._displace(older, change)
            self._shelve(new, change)
        elif remembered:
            self._set_aside(new)

    def _take_marks(self, new: Signed[TermsEnded], change: Change, remembered: bool) -> None:
        admin, old = new.body.signer, self._marks.get(new.body.signer)
        if new.owner or (old and (old.body.serial, old.digest) >= (new.body.serial, new.digest)):
            if remembered and not new.owner:
                self._set_aside(new)
            return
        if old:
            self._displace(old, change)
        self._shelve(new, change)
        self._marks[admin] = new
        for each in self._with_terms.of(admin):
            if self.has_ended(each) and not _outlasts_its_term(each):
                self._displace(each, change)

    def _displace(self, statement: Signed[Any], change: Change) -> None:
        self._unshelve(statement, change)
        self._set_aside(statement)

    def _set_aside(self, statement: Signed[Any]) -> None:
        """It still counts against its signer's quota, so that signing and cancelling fills no memory."""
        if statement.digest not in self.displaced:
            self.displaced[statement.digest] = statement
            self._counts[statement.author, type(statement.body)] += 1

    def forget_displaced(self, digest: bytes) -> None:
        if statement := self.displaced.pop(digest, None):
            self._counts[statement.author, type(statement.body)] -= 1

    def _shelve(self, statement: Signed[Any], change: Change) -> None:
        self.forget_displaced(statement.digest)
        self.shelves[ShelfName.of(statement)].add(statement)
        self._index(statement, present=True)
        change.added.append(statement)

    def _unshelve(self, statement: Signed[Any], change: Change) -> None:
        self.shelves[ShelfName.of(statement)].remove(statement)
        self._index(statement, present=False)
        change.dropped.append(statement)

    def _index(self, statement: Signed[Any], present: bool) -> None:
        body = statement.body
        self._counts[statement.author, type(body)] += 1 if present else -1
        if isinstance(body, Certificate):
            self._certificates.mark(body.id, statement, present)
            self._by_name.mark(name_key(body.name), statement, present)
        elif isinstance(body, Removal) and body.member:
            self._removals.mark(body.member, statement, present)
        if isinstance(body, Certificate | Removal) and body.invitation:
            self._by_invitation.mark(body.invitation, statement, present)
        if term := term_of(statement):
            self._with_terms.mark(term.admin, statement, present)


def _line_of(certificate: Signed[Certificate]) -> tuple[Author, bool]:
    """A node's plain certificate for a member never displaces the one that made that member an admin."""
    return certificate.author, certificate.body.admin


def _outlasts_its_term(statement: Signed[Any]) -> bool:
    return isinstance(statement.body, Certificate) and statement.body.lasting
