"""The parts of membership, wired together."""

from collections.abc import Callable
from typing import Any

from attrs import evolve

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import InputError, OverlayError, RefusedError
from overlay_agent.base.signals import Signal, every
from overlay_agent.link.layer import LinkLayer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.trust.admin import Admin
from overlay_agent.trust.closing import Closing
from overlay_agent.trust.confirmations import Confirmations
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.enforcement import Enforcement
from overlay_agent.trust.gate import CertificateGate
from overlay_agent.trust.invitations import Invitations, OpenInvitation, Terms
from overlay_agent.trust.lookout import Lookout
from overlay_agent.trust.management import Keep, Management, Outcome
from overlay_agent.trust.owner import Owner
from overlay_agent.trust.reconciler import Reconciler
from overlay_agent.trust.roster import Attendance, MemberAnswer, MemberStatus, list_members
from overlay_agent.trust.sponsor import Sponsor
from peers.refusal import RefusalCode
from peers.ticket import Invitation, Seed, Ticket
from peers.trust.application import Application
from peers.trust.denial import Denial
from peers.trust.owner_key import OwnerKey
from peers.wire.codec import NodeId
from peers.wire.trust import Sighting

TERMS_CHECK_S = 5.0
# In case news was lost together with a session.
UPKEEP_S = 120.0
ANSWER_PATIENCE_S = 3.0
SEEDS_PER_INVITATION = 4
_AWAITS_INVITER = (
    "This node has no certificate yet. It waits at the old hub's address for the node that made its "
    "invitation, which must be running."
)


class TrustLayer:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        credentials: Credentials,
        link: LinkLayer,
        overlay: OverlayLayer,
        *,
        join: Ticket | None,
        closed: bool,
        nat_type: Callable[[], str],
    ) -> None:
        identity = local.membership.identity
        self._host = context.host
        self._local = local
        self._peers = link.peers
        self._overlay = overlay
        self.credentials = credentials
        # A term ends with no news, and a stream outlives its session.
        self.terms_checked: Signal[[]] = Signal()
        self._reconciler = reconciler = Reconciler(context, credentials, local.own, link, overlay.supernodes)
        self.enforcement = Enforcement(context, credentials, local.peer_cache, link, overlay, reconciler)
        self._admin = Admin(context, credentials)
        self.owner = Owner(context, credentials)
        self.invitations = Invitations(context, credentials, self._admin, reconciler.is_caught_up)
        self.roster = Attendance(context, identity.id, link, overlay, nat_type)
        self.closing = Closing(context, local, credentials, link, overlay, self.owner, self.roster)
        self._confirmations = Confirmations(context, credentials, link, overlay.connector, reconciler)
        self.management = Management(
            local=local,
            peers=link.peers,
            overlay=overlay,
            credentials=credentials,
            admin=self._admin,
            owner=self.owner,
            invitations=self.invitations,
            reconciler=reconciler,
            roster=self.roster,
            confirmations=self._confirmations,
        )
        application = None
        if join and (invitation := join.invitation):
            application = Application.sign(
                invitation.terms.raw, invitation.seed, identity.key, local.membership.name
            )
        sponsor = Sponsor(context, credentials, self.invitations, link.requests, overlay.connector)
        self.gate = CertificateGate(
            context, credentials, sponsor, application, overlay.bootstrap.learned.emit
        )
        link.handshakes.guard_with(self.gate)
        self.gate.denied_by.connect(self._on_denied)
        context.problems.watch(self.problem)
        self._has_orphans = bool(credentials.inherited_kept)
        if credentials.ledger:
            self.owner.come_into_inheritance()
            credentials.journal.commit()
            self._begin_upkeep()
        credentials.closed.connect(self._begin_upkeep)
        if closed and not credentials.ledger:
            if not local.founds or local.has_met_peers:
                raise InputError(
                    "--closed founds an overlay, and this node belongs to an open one. Start it without, and "
                    "then run 'overlay-agent close'."
                )
            self.closing.close([])

    @property
    def denial(self) -> Denial | None:
        """Why this node is out: as its own ledger says, or else as it was last told."""
        ledger = self.credentials.ledger
        return Denial.REMOVED if ledger and ledger.is_removed(self._local.own.id) else self.gate.denial

    @property
    def final_refusal(self) -> str | None:
        """Why the invitation that this node was started with will never let it in."""
        denial = self.gate.denial
        return denial.sentence if denial and denial.is_final else None

    @property
    def awaits_certificate(self) -> bool:
        return self.credentials.is_closed and self.credentials.certificate is None

    def problem(self) -> str | None:
        if denial := self.denial:
            return denial.sentence
        return _AWAITS_INVITER if self.awaits_certificate and self._local.founds else None

    def _on_denied(self, by: NodeId) -> None:
        """One member's word is only a claim. But with no supernode left, nobody can be reached anyway."""
        self.enforcement.cut_off.emit(by)
        if self.gate.denial in (Denial.REMOVED, Denial.EXPIRED) and not self._overlay.supernodes:
            for peer in self._peers:
                if not peer.linked:
                    self.enforcement.cut_off.emit(peer.id)

    def _begin_upkeep(self) -> None:
        every(self._host.clock, TERMS_CHECK_S, self._check_terms)
        every(self._host.clock, UPKEEP_S, self._tidy)
        Lookout(self._host, self.credentials, self._local.peer_cache.book, self._overlay).start()

    def _check_terms(self) -> None:
        self.enforcement.check_sessions()
        self.terms_checked.emit()
        self.credentials.follow_the_clock()
        self.invitations.review()
        # Signed from an old backup, either could contradict what this admin has signed since.
        if self.credentials.is_admin and self._reconciler.is_caught_up():
            self._admin.end_terms()
            if self._has_orphans:
                self._has_orphans = False
                self._admin.adopt_orphans()

    def _tidy(self) -> None:
        self._reconciler.compare_with_a_supernode()
        self.credentials.forget_displaced()

    def save(self) -> None:
        self.roster.save()
        self.credentials.journal.commit()

    def ticket(self) -> Ticket:
        if self.credentials.ledger:
            raise OverlayError(
                "This overlay is closed, so it has no ticket. An admin can run 'overlay-agent invite'."
            )
        return self._overlay.bootstrap.ticket()

    async def invite(self, owner: OwnerKey | None = None, **terms: Any) -> Ticket:
        """Takes the fields of `Terms`. Returns once the invitation would survive a crash."""
        wanted = Terms(**terms)
        self._admin.closed_ledger("invite")
        if wanted.admin:
            owner = await self.owner.key(owner, "invite an admin")
        await self._overlay.bootstrap.settled()
        ledger = self._admin.ledger("invite", owner if wanted.admin else None)
        ways_in, cache = self._overlay.bootstrap.ticket(), self._local.peer_cache
        # Also those out of reach just now: a newcomer that knows one supernode never hears of its removal.
        known = (*ways_in.seeds, *cache.seeds, *(Seed(entry.contact) for entry in cache.book))
        seeds: dict[NodeId, Seed] = {}
        for seed in known:
            seeds.setdefault(seed.contact.id, seed)
        live = [each for each in seeds.values() if not ledger.is_removed(each.contact.id)]
        # A new hub learns from a removed one's address that it is to take that place.
        vacant = [each for each in seeds.values() if each not in live and (wanted.admin or not live)]
        invitation = self.invitations.make(wanted, owner)
        await self.credentials.flush()
        chosen = (*live[:SEEDS_PER_INVITATION], *vacant[:SEEDS_PER_INVITATION])
        return evolve(ways_in, seeds=chosen, invitation=invitation)

    def open_invitations(self) -> list[OpenInvitation]:
        self._admin.closed_ledger("have invitations")
        return self.invitations.listed()

    async def revoke(self, which: str | Invitation) -> OpenInvitation:
        self._admin.closed_ledger("have invitations")
        revoked = self.invitations.revoke(which)
        await self.credentials.flush()
        return revoked

    async def remove(
        self, who: str, owner: OwnerKey | None = None, *, keep_members: Keep = True, undo_s: float = 0.0
    ) -> Outcome:
        plan = await self.management.plan_removal(who, owner, undo_s)
        return await self.management.remove(plan, keep_members=keep_members)

    async def members(self) -> list[MemberStatus]:
        """A member counts as online only if it answers now."""
        if self.credentials.is_guest():
            raise RefusedError(
                "This node is a guest, so it cannot list the members.", RefusalCode.NOT_ALLOWED
            )
        await self._reconciler.catch_up()
        own, sightings = self._local.own.record, await self.roster.sightings()
        present = [each.id for each in sightings.values() if each.ago_s is None]
        answers = await self.roster.ask_each(present, ANSWER_PATIENCE_S)
        await self._confirmations.collect(list(answers))
        sightings[own.id] = Sighting(own.id, own.name, own.supernode)
        answers[own.id] = MemberAnswer(own, self.roster.description())
        return list_members(
            self.credentials.ledger, sightings, answers, self._confirmations.owed_by, self._host.clock.wall()
        )
