"""The invitations that this node has made: it alone judges their expiry and their use.

An invitation works only while it is in this node's book. Whatever ends it takes it out, so no later change of
the clock brings it back. A backup could, so after each start the invitations of earlier runs wait until the
ledger has caught up, whose certificates and removals name the invitations that they came from.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from attrs import evolve, frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.trust import TrustEntry, TrustOutcome
from overlay_agent.base.errors import InputError, PeerNotFoundError
from overlay_agent.trust.admin import Admin
from overlay_agent.trust.credentials import Credentials
from peers.bounded import put_newest
from peers.identity import Identity
from peers.record import name_key
from peers.ticket import Invitation
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.trust.first_format import is_first_format, open_statement
from peers.trust.ledger import Ledger
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import TAG_BYTES, Certificate, Offer, Signed
from peers.wire.codec import ID_BYTES, Key, NodeId

DAY_S = 86400.0
# An invitation that is dated further ahead than this was made while the clock was wrong.
MAX_AHEAD_S = 600
MAX_OPEN = 20_000
MAX_ENDS_REMEMBERED = 256


@frozen(kw_only=True)
class Terms:
    name: str | None = None
    expires_s: float = DAY_S
    lasts_s: float | None = None
    uses: int = 1
    admin: bool = False
    groups: tuple[str, ...] = ()
    guest: bool = False

    def __attrs_post_init__(self) -> None:
        if self.uses < 1 or self.expires_s < 1 or (self.lasts_s is not None and self.lasts_s < 1):
            raise InputError("An invitation must be good for at least one node and one second.")
        if self.name and self.uses > 1:
            raise InputError(
                "A name belongs to one member, so an invitation with a name can be used only once."
            )
        if self.admin and self.lasts_s:
            raise InputError(
                "An admin's membership cannot expire, since others' rest on it. Remove it instead."
            )
        if self.admin and (self.guest or self.uses > 1):
            raise InputError("An invitation for an admin is for one node, which cannot be a guest too.")


@frozen(kw_only=True)
class OpenInvitation:
    id: str
    name: str | None
    groups: tuple[str, ...]
    uses_left: int
    # Seconds since 1970.
    expires: int
    admin: bool
    guest: bool


@frozen
class _Entry:
    offer: bytes
    # An invitation from before there was a book works without an entry, so its entry stays once it has ended.
    ended: Denial | None = None


class Invitations:
    def __init__(
        self, context: NodeContext, credentials: Credentials, admin: Admin, is_caught_up: Callable[[], bool]
    ) -> None:
        self._rng = context.host.rng
        self._recorder = context.recorder
        self._credentials = credentials
        self._admin = admin
        self._is_caught_up = is_caught_up
        self._book = credentials.journal.table("invitations", _Entry)
        # The keys are a tag and then a member's id.
        self._uses = credentials.journal.table("uses", bool)
        for use in credentials.first_format_uses:
            self._uses[use.tag + use.member] = True
        self._users: dict[bytes, set[NodeId]] = {}
        for key in self._uses:
            self._users.setdefault(key[:-ID_BYTES], set()).add(NodeId(key[-ID_BYTES:]))
        self._offers: dict[bytes, Signed[Offer]] = {}
        # How many open invitations promise each name.
        self._promised = Counter[bytes]()
        for entry in self._book.values():
            if not entry.ended:
                self._open(open_statement(entry.offer))
        self._of_this_run: set[bytes] = set()
        self._ends: dict[bytes, Denial] = {}
        # Certificates that are signed, and on their way to the disk.
        self._unstored: dict[Application, Signed[Certificate]] = {}

    def make(self, terms: Terms, owner: OwnerKey | None) -> Invitation:
        credentials, now = self._credentials, int(self._credentials.now())
        if owner and not terms.admin:
            raise InputError("The owner key invites only admins. Add --admin, or leave --owner-key out.")
        ledger = self._admin.ledger("invite", owner)
        if len(self._offers) >= MAX_OPEN:
            raise InputError(f"{MAX_OPEN:,} invitations are open already. Withdraw some, or use --uses.")
        for member in ledger.called(terms.name, now) if terms.name else ():
            # Otherwise the invitation may be meant for that very member, to give it better terms.
            is_settled = member.named and member.expires is None and member.guest == terms.guest
            if not terms.admin and (member.admin or is_settled):
                raise InputError(
                    f"A member is already called {terms.name!r}. Remove it first, or choose another name."
                )
        seed = Key(self._rng.randbytes(32))
        offer = credentials.sign(
            Offer,
            owner,
            key=Identity(seed).key,
            host=credentials.identity.key if owner else None,
            time=now,
            expires=now + int(terms.expires_s),
            uses=terms.uses,
            name=terms.name,
            admin=terms.admin,
            groups=terms.groups,
            guest=terms.guest,
            lasts_s=int(terms.lasts_s) if terms.lasts_s else None,
        )
        self._open(offer)
        self._of_this_run.add(offer.body.tag)
        who = terms.name or "a newcomer" if terms.uses == 1 else f"{terms.uses} newcomers"
        rank = " as an admin" * terms.admin + " as a guest" * terms.guest
        entry = TrustEntry(
            TrustOutcome.INVITED,
            expires=offer.body.expires,
            invitation=offer.body.tag,
            groups=offer.body.groups,
        )
        self._recorder.log(entry, f"The operator invited {who}{rank}.")
        return Invitation(offer.raw, seed, ledger.root, tuple(credentials.proofs_for_newcomer()))

    def listed(self) -> list[OpenInvitation]:
        self.review()
        return [self._described(each.body) for each in self._offers.values()]

    def _described(self, offer: Offer) -> OpenInvitation:
        return OpenInvitation(
            id=offer.tag.hex(),
            name=offer.name,
            groups=offer.groups,
            uses_left=max(offer.uses - len(self._users_of(offer)), 0),
            expires=offer.expires,
            admin=offer.admin,
            guest=offer.guest,
        )

    def is_open(self, tag: bytes) -> bool:
        return tag in self._offers and not self._end_of(self._offers[tag])

    def revoke(self, which: str | Invitation) -> OpenInvitation:
        """By its id or the start of that. One from before there was a book can only be given whole."""
        self.review()
        if isinstance(which, Invitation):
            self._enter_if_older(which.terms)
            which = which.terms.body.tag.hex()
        typed = which.strip().lower()
        matches = [
            each for tag, each in self._offers.items() if len(typed) >= 4 and tag.hex().startswith(typed)
        ]
        if len(matches) != 1:
            found = (
                "Several of this node's open invitations have" if matches else "No open invitation here has"
            )
            raise PeerNotFoundError(
                f"{found} the id {which[: 2 * TAG_BYTES]!r}. 'overlay-agent invitations' lists them, on the "
                "admin that made them."
            )
        offer = matches[0].body
        described = self._described(offer)
        self._end(matches[0], Denial.INVITATION_WITHDRAWN)
        self._admin.withdraw(offer)
        entry = TrustEntry(TrustOutcome.WITHDRAWN, invitation=offer.tag)
        self._recorder.log(entry, f"The operator withdrew the invitation {described.id}.")
        return described

    def review(self) -> None:
        for offer in list(self._offers.values()):
            if end := self._end_of(offer):
                self._end(offer, end)

    def _end_of(self, signed: Signed[Offer]) -> Denial | None:
        ledger, offer, now = self._ledger, signed.body, self._credentials.now()
        if not ledger.charter.holds(signed):
            return Denial.INVITATION_VOID
        if len(self._users_of(offer)) >= offer.uses:
            return Denial.INVITATION_USED
        if ledger.is_withdrawn(offer):
            return Denial.INVITATION_WITHDRAWN
        if offer.time > now + MAX_AHEAD_S:
            return Denial.INVITATION_MISDATED
        return Denial.INVITATION_LATE if now >= offer.expires else None

    def _users_of(self, offer: Offer) -> set[NodeId]:
        users = self._users.setdefault(offer.tag, set())
        # The ledger knows more only after this node was restored from a backup.
        if offer.tag not in self._of_this_run:
            users.update(self._ledger.users_of(offer.tag))
        return users

    def _open(self, offer: Signed[Offer]) -> None:
        self._book[offer.body.tag] = _Entry(offer.raw)
        self._offers[offer.body.tag] = offer
        if offer.body.name:
            self._promised[name_key(offer.body.name)] += 1

    def _enter_if_older(self, offer: Signed[Offer]) -> None:
        is_ours = offer.body.signer == self._credentials.identity.key
        if is_first_format(offer.raw) and is_ours and offer.body.tag not in self._book:
            self._open(offer)

    def _end(self, offer: Signed[Offer], why: Denial) -> None:
        tag = offer.body.tag
        del self._offers[tag]
        if is_first_format(offer.raw):
            self._book[tag] = evolve(self._book[tag], ended=why)
        else:
            del self._book[tag]
        for member in self._users.pop(tag, ()):
            self._uses.pop(tag + member, None)
        if offer.body.name:
            self._promised[key := name_key(offer.body.name)] -= 1
            if not self._promised[key]:
                del self._promised[key]
        self._of_this_run.discard(tag)
        put_newest(self._ends, tag, why, MAX_ENDS_REMEMBERED)

    async def enrol(self, application: Application) -> Sequence[bytes] | Denial:
        """A newcomer that asks again gets the same answer. Raises OverlayError if the disk fails."""
        credentials, tag = self._credentials, application.offer.body.tag
        held = [self._unstored.get(application), *self._ledger.heads(application.id)]
        certificate = next((each for each in held if each and each.body.invitation == tag), None)
        if certificate is None:
            if denial := self._denial(application):
                if denial is not Denial.ADMIN_CATCHING_UP:
                    entry = TrustEntry(
                        TrustOutcome.TURNED_AWAY, application.id, denial=denial, invitation=tag
                    )
                    self._recorder.log(
                        entry, f"Refused a certificate: {denial.replace('-', ' ')}.", application
                    )
                return denial
            certificate = self._unstored[application] = self._certify(application)
        # Stored before anyone sees it, so that no crash lets a second node use the invitation.
        await credentials.flush()
        if self._unstored.pop(application, None):
            credentials.add([certificate])
            self._log_certified(certificate.body)
        lacks_proofs = is_first_format(application.offer.raw)
        return [*(credentials.proofs_for_newcomer() if lacks_proofs else ()), certificate.raw]

    def _denial(self, application: Application) -> Denial | None:
        ledger, offer = self._ledger, application.offer.body
        if offer.inviter != self._credentials.identity.key or not ledger.charter.holds(application.offer):
            return Denial.INVITATION_VOID
        if ledger.denies_application(application.id, offer):
            return Denial.REMOVED
        self._enter_if_older(application.offer)
        if (entered := self._offers.get(offer.tag)) is None or entered.digest != application.offer.digest:
            ended = self._book[offer.tag].ended if offer.tag in self._book else self._ends.get(offer.tag)
            return ended or self._end_of_unknown(application.offer)
        if end := self._end_of(entered):
            self._end(entered, end)
            return end
        if offer.tag not in self._of_this_run and not self._is_caught_up():
            return Denial.ADMIN_CATCHING_UP
        # Or a member could renew its term for ever, or take back its groups, with the invitation that it has.
        if application.id in self._users_of(offer):
            return Denial.INVITATION_USED
        return Denial.NAME_TAKEN if self._is_name_taken(application) else None

    def _end_of_unknown(self, offer: Signed[Offer]) -> Denial:
        """Why one that left the book in an earlier run has most likely ended."""
        end = self._end_of(offer) or Denial.INVITATION_WITHDRAWN
        self._users.pop(offer.body.tag, None)
        return end

    def _is_name_taken(self, application: Application) -> bool:
        offer, key = application.offer.body, name_key(application.name)
        called = self._ledger.called(application.name, self._credentials.now())
        if any(each.id == application.id for each in called):
            return False
        # The owner may give an admin's name to the one that is to replace it.
        rivals = [each for each in called if not (offer.by_owner and offer.name and each.admin)]
        unstored = any(name_key(each.body.name) == key for each in self._unstored.values())
        return bool(rivals) or unstored or (offer.name is None and key in self._promised)

    def _certify(self, application: Application) -> Signed[Certificate]:
        credentials, offer, now = self._credentials, application.offer.body, int(self._credentials.now())
        before = credentials.standing(application.id)
        terms: dict[str, Any] = {"name": application.name, "groups": offer.groups, "invitation": offer.tag}
        named = offer.name is not None
        if offer.admin and offer.by_owner:
            proof: dict[str, Any] = {"offer": application.offer.raw, "consent": application.consent}
            certificate = self._admin.certify(application.key, admin=True, named=named, **terms, **proof)
        elif offer.admin and self._ledger.charter.owner == credentials.identity.key:
            # An old invitation for an admin, made by the founder while its own key is still the owner's.
            certificate = self._admin.certify(
                application.key, credentials.own_key_as_owner, admin=True, named=named, **terms
            )
        else:
            expires = now + offer.lasts_s if offer.lasts_s else None
            if before and expires:
                # A shorter term would let the older certificate live on, once the newer has left the ledger.
                expires = before.expires and max(before.expires, expires)
            named = named or (before is not None and before.named and before.name == application.name)
            certificate = self._admin.certify(
                application.key, named=named, guest=offer.guest, expires=expires, **terms
            )
        credentials.write_ahead(certificate)
        self._users_of(offer).add(application.id)
        self._uses[offer.tag + application.id] = True
        if len(self._users[offer.tag]) >= offer.uses:
            self._end(application.offer, Denial.INVITATION_USED)
            if offer.lasts_s and now + offer.lasts_s < offer.expires:
                # The certificate, which shows the use, will leave the ledger first.
                self._admin.withdraw(offer)
        return certificate

    def _log_certified(self, body: Certificate) -> None:
        entry = TrustEntry(
            TrustOutcome.CERTIFIED,
            body.id,
            self._credentials.identity.id,
            expires=body.expires,
            invitation=body.invitation,
            groups=body.groups,
        )
        rank = "an admin" if body.admin else "a guest" if body.guest else "a member"
        self._recorder.log(entry, f"Made {body.name} {rank}.", body)

    @property
    def _ledger(self) -> Ledger:
        assert self._credentials.ledger, "an open overlay has no invitations"
        return self._credentials.ledger
