"""What only the owner key can do: remove an admin, and hand the overlay over to a new key."""

from collections.abc import Container
from typing import Any

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.errors import InputError, RefusedError
from overlay_agent.trust.credentials import Credentials
from peers.refusal import RefusalCode
from peers.trust.ledger import Ledger, Standing, standing_by, subject_of, term_of
from peers.trust.owner_key import FILE_NAME, OwnerKey
from peers.trust.shelf import ShelfName
from peers.trust.statements import (
    Certificate,
    Dismissal,
    HandOver,
    Inheritance,
    Removal,
    Retirement,
    Signed,
    TermsEnded,
)
from peers.wire.codec import NodeId

# Each hand-over is in the proofs of a handshake.
MAX_HAND_OVERS = 12


class Owner:
    def __init__(self, context: NodeContext, credentials: Credentials) -> None:
        self._storage = context.storage
        self._recorder = context.recorder
        self._credentials = credentials
        self._own_id = credentials.identity.id

    def deposit(self, key: OwnerKey) -> None:
        self._storage.deposit(FILE_NAME, key.encode().encode())

    async def key(self, given: OwnerKey | None, to: str) -> OwnerKey:
        """The one that was given, or else the one in the state folder."""
        if given:
            return given
        if (stored := await self._storage.fetch(FILE_NAME)) is None:
            raise RefusedError(
                f"Only the owner key can {to}, and this node's state folder holds no {FILE_NAME}. Give the "
                "key's file with --owner-key.",
                RefusalCode.NOT_ALLOWED,
            )
        return OwnerKey.parse(stored.decode("utf-8-sig", "replace"), f"{FILE_NAME} in the state folder")

    def come_into_inheritance(self) -> None:
        """In an overlay from before owner keys, the founder's or the senior admin's own key is the first."""
        ledger = self._credentials.ledger
        if (
            ledger
            and ledger.charter.is_provisional
            and ledger.charter.owner == self._credentials.identity.key
        ):
            own_key = self._credentials.own_key_as_owner
            self.deposit(own_key)
            self._sign_inheritance(ledger, own_key)
            self._recorder.log(
                TrustEntry(TrustOutcome.OWNER_CHANGED, admin=self._own_id),
                "This node's own key is now the overlay's owner key too. Run 'overlay-agent change-owner-key "
                "NEW_FILE', and keep the new file on another machine.",
            )

    def _sign_inheritance(self, ledger: Ledger, key: OwnerKey) -> None:
        if ledger.charter.is_provisional:
            heirs = tuple(ledger.charter.heirs.values())
            self._credentials.add([self._credentials.sign(Inheritance, key, owner=ledger.root, admins=heirs)])

    def hand_over(self, ledger: Ledger, old: OwnerKey, new: OwnerKey) -> list[Signed[Any]]:
        if new.identity.key in ledger.charter.owners:
            raise InputError("That key has been this overlay's owner key before. Use a new one.")
        if len(ledger.charter.hand_overs) >= MAX_HAND_OVERS:
            raise InputError(f"The owner key can be changed {MAX_HAND_OVERS} times. Found a new overlay.")
        self._sign_inheritance(ledger, old)
        sign = self._credentials.sign
        kept = [each.digest for each in ledger.shelves[ShelfName.CHARTER]]
        statements: list[Signed[Any]] = [
            sign(HandOver, old, to=new.identity.key),
            sign(Retirement, new, kept),
        ]
        self._credentials.add(statements)
        self._recorder.log(TrustEntry(TrustOutcome.OWNER_CHANGED), "The operator changed the owner key.")
        return statements

    def invited_by(self, ledger: Ledger, admin: Standing, trusted_until: float) -> list[Standing]:
        """The plain members that no other admin has invited. This node is never among them.

        They include those whom the undo would bring back, or a thief could hide a key by removing it.
        """
        author = admin.key, False
        known = self._unended(self._credentials.in_order_heard(), admin, trusted_until)
        gone = self._staying_out(ledger, admin, trusted_until)
        certificates = [each for each in known if isinstance(each.body, Certificate)]
        # A change of groups by another admin only copies what this one gave.
        others = {each.body.id for each in certificates if each.author != author and not each.body.copied}
        passed_over = {*gone, *others, *ledger.charter.admins, self._own_id}
        invited: dict[NodeId, Standing] = {}
        for each in certificates:
            if each.author == author and (member := each.body.id) not in passed_over:
                standing = ledger.standing(member, self._credentials.now())
                invited.setdefault(member, standing or standing_by([each.body]))
        return list(invited.values())

    def _staying_out(self, ledger: Ledger, admin: Standing, trusted_until: float) -> set[NodeId]:
        """Those with a removal that the undo leaves in force."""
        return ledger.charter.dismissed | {
            each.body.member
            for each in self._unended(self._credentials.in_order_heard(), admin, trusted_until)
            if isinstance(each.body, Removal)
            and each.body.member not in (None, self._own_id)
            and (each.author != (admin.key, False) or self._credentials.heard_at(each) <= trusted_until)
            and not (each.body.renews and each.body.renews[1] == admin.id)
        }

    def _unended(
        self, statements: list[Signed[Any]], admin: Standing, trusted_until: float
    ) -> list[Signed[Any]]:
        """Without those whose term has an end signed that the undo leaves in force."""
        credentials = self._credentials
        ends = {
            each.body.signer: each.body
            for each in sorted(credentials.in_order_heard(), key=lambda each: each.body.serial)
            if isinstance(each.body, TermsEnded)
            and (each.body.signer != admin.key or credentials.heard_at(each) <= trusted_until)
        }
        return [
            each
            for each in statements
            if not ((term := term_of(each)) and term.admin in ends and ends[term.admin].covers(term))
        ]

    def removed_by(self, ledger: Ledger, admin: Standing) -> tuple[str, ...]:
        """The names of the members that it has removed so lately that their certificates are at hand."""
        names = (
            each.body.name
            for each in ledger.displaced_certificates()
            if any(removal.author == (admin.key, False) for removal in ledger.removals_of(each.body.id))
        )
        return tuple(dict.fromkeys(names))

    def dismiss(
        self,
        ledger: Ledger,
        admin: Standing,
        key: OwnerKey,
        *,
        staying: Container[NodeId],
        trusted_until: float,
    ) -> Signed[Dismissal]:
        """Of what this node has heard from the admin after `trusted_until`, only first certificates stay."""
        credentials = self._credentials
        self._sign_inheritance(ledger, key)
        dropped = {
            each.id for each in self.invited_by(ledger, admin, trusted_until) if each.id not in staying
        }
        # The operator is not asked about these, and a thief could give their removals a way to lapse.
        gone = self._staying_out(ledger, admin, trusted_until) - ledger.charter.admins
        own = credentials.standing(self._own_id)
        first: dict[NodeId, Signed[Any]] = {}
        known = credentials.in_order_heard()
        for each in self._unended(known, admin, trusted_until):
            if isinstance(each.body, Certificate):
                first.setdefault(each.body.id, each)

        def stays(statement: Signed[Any]) -> bool:
            member, is_removal = subject_of(statement), isinstance(statement.body, Removal)
            if (member in dropped or member in gone) and not is_removal:
                return False
            # An admin that has shut this node out must not keep the owner from spreading the word.
            undone = member == self._own_id and (own is None or own.guest)
            if undone or credentials.heard_at(statement) > trusted_until:
                return statement.owner is not None or (member is not None and first.get(member) is statement)
            return True

        kept = [each.digest for each in known if each.author == (admin.key, False) and stays(each)]
        dismissal = credentials.sign(Dismissal, key, kept, member=admin.id, invitation=admin.invitation)
        credentials.add([dismissal])
        reason = f"The owner removed the admin {admin.name}. Members that are out with it: {len(dropped)}."
        self._recorder.log(TrustEntry(TrustOutcome.REMOVED, admin.id), reason, admin)
        return dismissal
