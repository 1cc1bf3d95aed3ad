"""What an admin signs about plain members: certificates, removals, and the ends of their terms."""

from collections.abc import Sequence
from typing import Any

from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.errors import InputError, OverlayError, RefusedError
from overlay_agent.trust.credentials import Credentials
from peers.identity import id_of
from peers.refusal import RefusalCode
from peers.trust.ledger import Change, Ledger, Standing, standing_by, term_of
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import (
    MAX_BY_ONE_SIGNER,
    MAX_MARKS,
    MAX_REPLACED,
    Certificate,
    Offer,
    Removal,
    Signed,
    Term,
    TermsEnded,
)
from peers.wire.codec import Key, NodeId

# Each statement that terms have ended goes to every member, and their own clocks serve meanwhile.
TERMS_ENDED_PAUSE_S = 60.0


class Admin:
    """Where a method takes `owner`, that key may sign in the place of an admin's."""

    def __init__(self, context: NodeContext, credentials: Credentials) -> None:
        self._clock = context.host.clock
        self._recorder = context.recorder
        self._credentials = credentials
        self._key = credentials.identity.key
        self._ends_due_at = self._clock.now()
        credentials.changed.connect(self._renew_removals)
        credentials.changed.connect(self._mend_copies)

    def closed_ledger(self, to: str) -> Ledger:
        if (ledger := self._credentials.ledger) is None:
            raise RefusedError(
                f"This overlay is open, so nobody can {to}: its ticket admits anyone. "
                "'overlay-agent close' turns it into a closed one.",
                RefusalCode.UNABLE,
            )
        return ledger

    def ledger(self, to: str, owner: OwnerKey | None = None) -> Ledger:
        """Raises unless this node is an admin, or the key is the owner's."""
        ledger = self.closed_ledger(to)
        if owner and (key := owner.identity.key) != ledger.charter.owner:
            which = "has been replaced" if key in ledger.charter.owners else "is not this overlay's"
            raise RefusedError(
                f"That owner key {which}. Give the present one with --owner-key.", RefusalCode.NOT_ALLOWED
            )
        if not (owner or self._credentials.is_admin):
            raise RefusedError(
                f"Only an admin can {to}, and this node is none. 'overlay-agent members' shows who is.",
                RefusalCode.NOT_ALLOWED,
            )
        return ledger

    def certify(self, member: Key, owner: OwnerKey | None = None, **terms: Any) -> Signed[Certificate]:
        """A certificate that replaces all that the member has. It is not yet in the ledger."""
        ledger, author = self._sure_ledger, self._author(owner)
        self._need_room(Certificate, owner)
        heads, held = ledger.heads(id_of(member)), ledger.certificates_of(id_of(member))
        earlier = list(dict.fromkeys([*heads, *held]))[:MAX_REPLACED]
        return self._credentials.sign(
            Certificate,
            owner,
            key=member,
            replaces=tuple(each.digest for each in earlier),
            lasting=any(each.author != author or each.body.lasting for each in earlier),
            **terms,
        )

    def reissue(self, member: Standing, groups: Sequence[str], owner: OwnerKey | None = None) -> Signed[Any]:
        same = ("name", "named", "admin", "guest", "expires", "invitation")
        certificate = self.certify(
            member.key, owner, groups=groups, copied=True, **{k: getattr(member, k) for k in same}
        )
        self._credentials.add([certificate])
        return certificate

    def regroup(self, member: Standing, groups: Sequence[str], owner: OwnerKey | None) -> Signed[Any]:
        if member.has_expired(self._credentials.now()):
            raise InputError(f"The membership of {member.name} has expired. Invite it again, with --group.")
        certificate = self.reissue(member, groups, owner)
        entry = TrustEntry(
            TrustOutcome.REGROUPED, member.id, self._credentials.identity.id, groups=tuple(groups)
        )
        where = f"the groups {', '.join(groups)}" if groups else "no group"
        self._recorder.log(entry, f"The operator put {member.name} in {where}.", member)
        return certificate

    def remove(self, member: Standing, owner: OwnerKey | None) -> Signed[Removal]:
        removal = self._cancel(
            member.id, member.invitation, self._sure_ledger.certificates_of(member.id), owner
        )
        entry = TrustEntry(TrustOutcome.REMOVED, member.id, self._credentials.identity.id)
        self._recorder.log(entry, f"The operator removed {member.name}.", member)
        return removal

    def withdraw(self, offer: Offer) -> None:
        """The statement reaches the other members, so that no backup of this node revives the invitation."""
        if self._credentials.is_admin and self._sure_ledger.has_room(self._author(None), Removal):
            lapses = Term(self._key, self._credentials.next_serial(self._author(None)), offer.expires)
            self._credentials.add([self._credentials.sign(Removal, invitation=offer.tag, lapses=lapses)])

    def _cancel(
        self,
        member: NodeId,
        invitation: bytes,
        held: Sequence[Signed[Certificate]],
        owner: OwnerKey | None,
        **more: Any,
    ) -> Signed[Removal]:
        self._need_room(Removal, owner)
        # Only one admin's terms can be known to have ended together.
        only = held[0] if len(held) == 1 and not held[0].body.lasting else None
        lapses = term_of(only) if only else None
        removal = self._credentials.sign(
            Removal, owner, member=member, invitation=invitation, lapses=lapses, **more
        )
        self._credentials.add([removal])
        return removal

    def _renew_removals(self, change: Change, source: NodeId | None) -> None:
        """Another admin's removal may lapse before a certificate of ours that it had not heard of."""
        ledger = self._sure_ledger
        for each in change.dropped:
            body = each.body
            if (
                isinstance(body, Certificate)
                and each.author == self._author(None)
                and each.digest in ledger.displaced
            ):
                removals = ledger.removals_of(body.id)
                ends = [removal.body.lapses for removal in removals]
                if ends and None not in ends and term_of(each) not in ends and self._credentials.is_admin:
                    renews = removals[0].digest, id_of(removals[0].body.signer)
                    self._cancel(body.id, b"", [each], None, renews=renews)

    def _mend_copies(self, change: Change, source: NodeId | None) -> None:
        """A change of groups copies the member's other terms, which a dismissal may since have voided."""
        credentials, ledger = self._credentials, self._sure_ledger
        if not (change.of_charter and credentials.is_admin):
            return
        certificates = (each for each in change.dropped if isinstance(each.body, Certificate))
        tainted = {each.digest: each.body for each in certificates if not ledger.charter.holds(each)}
        sound: dict[NodeId, Certificate] = {}
        copies: dict[NodeId, Certificate] = {}
        for each in credentials.in_order_heard() if tainted else ():
            if not isinstance(body := each.body, Certificate) or body.admin:
                continue
            copies.pop(body.id, None)
            if body.copied and any(digest in tainted for digest in body.replaces):
                tainted[each.digest] = body
                copies |= {body.id: body} if each.author == self._author(None) else {}
            else:
                sound[body.id] = body
        for member, copy in copies.items():
            # With no sound certificate left, the member was in only by the dismissed admin's word.
            base = sound.get(member) or evolve(copy, expires=0)
            wanted = evolve(standing_by([base]), groups=copy.groups)
            if wanted != standing_by([copy]) and not ledger.is_removed(member):
                self.reissue(wanted, copy.groups)

    def end_terms(self) -> None:
        """Signs that terms have ended, which ends them for members with slow clocks too, and drops them."""
        if not self._credentials.is_admin or self._clock.now() < self._ends_due_at:
            return
        ledger, now = self._sure_ledger, self._credentials.now()
        serial = self._credentials.next_serial(self._author(None))
        running = ledger.running_terms(self._key)
        if ended := [each.expires for each in running if each.expires <= now and each.serial <= serial]:
            later = [mark for mark in ledger.marks_of(self._key) if mark[1] > max(ended)]
            marks = (*later, (serial, max(ended)))[-MAX_MARKS:]
            self._credentials.add([self._credentials.sign(TermsEnded, marks=marks)])
            self._ends_due_at = self._clock.now() + TERMS_ENDED_PAUSE_S

    def adopt_orphans(self) -> None:
        """Signs anew what only this node's reading of an old overlay keeps good. Newcomers lack that."""
        credentials, ledger = self._credentials, self._sure_ledger
        for kept in filter(None, map(ledger.get, credentials.inherited_kept)):
            if isinstance(kept.body, Certificate):
                member = credentials.standing(kept.body.id)
                if member and not member.admin and ledger.heads(member.id) == [kept]:
                    self.reissue(member, member.groups)
            elif kept.body.member and ledger.removals_of(kept.body.member) == [kept]:
                self._cancel(kept.body.member, b"", [], None)

    @property
    def _sure_ledger(self) -> Ledger:
        assert self._credentials.ledger, "the caller has asked for the ledger"
        return self._credentials.ledger

    def _author(self, owner: OwnerKey | None) -> tuple[Key, bool]:
        return (owner.identity.key, True) if owner else (self._key, False)

    def _need_room(self, kind: type, owner: OwnerKey | None) -> None:
        if not self._sure_ledger.has_room(self._author(owner), kind):
            raise OverlayError(
                f"This admin has signed {MAX_BY_ONE_SIGNER:,} {kind.__name__.lower()}s that still hold, "
                "which is the most that one may. Use another admin."
            )
