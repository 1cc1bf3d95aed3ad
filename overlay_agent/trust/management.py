"""What an operator can do to the members of a closed overlay. Each call returns once it is on the disk."""

from collections.abc import Sequence
from math import inf
from typing import Any, Literal

import trio
from attrs import frozen

from overlay_agent.base.errors import (
    AmbiguousPeerError,
    InputError,
    OverlayError,
    PeerNotFoundError,
    RefusedError,
)
from overlay_agent.link.peer import Peer
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.trust.admin import Admin
from overlay_agent.trust.closing import is_meant
from overlay_agent.trust.confirmations import Confirmations
from overlay_agent.trust.credentials import UNDO_S, Credentials
from overlay_agent.trust.invitations import Invitations
from overlay_agent.trust.owner import Owner
from overlay_agent.trust.reconciler import Reconciler
from overlay_agent.trust.roster import Attendance, visit_each
from peers.durations import format_duration
from peers.refusal import RefusalCode
from peers.trust.groups import group_names
from peers.trust.ledger import Ledger, Standing
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import Signed
from peers.wire.codec import NodeId

# For direct paths to the members, before the only relay is removed.
DIRECT_PATHS_S = 5.0
# Whether those that a removed admin invited stay. "known" accepts that this node may not know them all.
Keep = bool | Literal["known"]


@frozen(kw_only=True)
class RemovalPlan:
    member: Standing
    owner: OwnerKey | None
    is_only_supernode: bool
    # Of an admin: the members that no other admin has invited.
    invited: tuple[Standing, ...]
    # This node could not fetch every member's certificate, so the admin may have invited more.
    may_miss_some: bool
    # By this node's clock. What it has heard from the admin since then is undone.
    trusted_until: float


@frozen(kw_only=True)
class Outcome:
    member: Standing | None
    # The members that have not yet confirmed that they know of it.
    unconfirmed: tuple[Standing, ...]
    # The id of the removed member's invitation, unless that is known to have ended before.
    ended_invitation: str | None = None
    # The names of those whom a removed admin had removed in the last days, and who stay out.
    still_removed: tuple[str, ...] = ()


@frozen(kw_only=True)
class Management:
    local: LocalNode
    peers: PeerTable
    overlay: OverlayLayer
    credentials: Credentials
    admin: Admin
    owner: Owner
    invitations: Invitations
    reconciler: Reconciler
    roster: Attendance
    confirmations: Confirmations

    async def plan_removal(self, who: str, owner: OwnerKey | None = None, undo_s: float = 0.0) -> RemovalPlan:
        if not 0 <= undo_s <= UNDO_S:
            raise InputError(f"What an admin did can be undone for {format_duration(UNDO_S)} at most.")
        # Counted from now, since catching up and the operator's answer may take minutes.
        trusted_until = self.credentials.now() - undo_s if undo_s else inf
        ledger, member, key = await self._find(who, owner, "remove")
        if member.id == self.local.own.id:
            raise InputError("A node cannot remove itself. Do it from another member.")
        if member.key == ledger.charter.owner:
            raise InputError(
                f"The key of {member.name} is also the owner key, with which it could undo this. Run "
                "'overlay-agent change-owner-key' first."
            )
        if member.admin:
            await self.reconciler.wait_caught_up()
        is_only_supernode = await self._is_only_supernode(member.id)
        if is_only_supernode and owner is None:
            raise RefusedError(
                f"{member.name} is the only supernode, as far as this node can tell. Without it the members "
                "would lose each other, and might not hear of the removal. Start another supernode first, or "
                "give --owner-key.",
                RefusalCode.NOT_ALLOWED,
            )
        return RemovalPlan(
            member=member,
            owner=key,
            is_only_supernode=is_only_supernode,
            invited=tuple(self.owner.invited_by(ledger, member, trusted_until)) if member.admin else (),
            may_miss_some=member.admin and not self._has_whole_roll(ledger),
            trusted_until=trusted_until,
        )

    async def remove(self, plan: RemovalPlan, *, keep_members: Keep = True) -> Outcome:
        member = plan.member
        if not member.admin and (plan.trusted_until < inf or not keep_members):
            raise InputError(f"{member.name} is no admin, so it has invited and removed nobody.")
        if plan.may_miss_some and keep_members is True:
            raise OverlayError(
                "This node does not know every member, and those that it does not know would be out with the "
                "admin. Do it on an admin or a supernode, or on a full member that can reach a supernode, or "
                "accept that with --keep-known-members."
            )
        online = await self._online()
        if plan.is_only_supernode:
            await self._open_direct_paths([each for each in online if each != member.id])
        ledger = self.admin.ledger("remove", plan.owner)
        is_ours = any(
            each.body.signer == self.credentials.identity.key for each in ledger.certificates_of(member.id)
        )
        ends_one = bool(member.invitation) and (not is_ours or self.invitations.is_open(member.invitation))
        statement: Signed[Any]
        if member.admin and plan.owner:
            # Only those that the operator was shown, and none that the admin has invited since.
            staying = {each.id for each in plan.invited} if keep_members else set()
            statement = self.owner.dismiss(
                ledger, member, plan.owner, staying=staying, trusted_until=plan.trusted_until
            )
        else:
            statement = self.admin.remove(member, plan.owner)
        unconfirmed = await self._announce(ledger, statement, f"the removal of {member.name}", online)
        ended = member.invitation.hex() if ends_one and not member.admin else None
        still_removed = self.owner.removed_by(ledger, member)
        return Outcome(
            member=member, unconfirmed=unconfirmed, ended_invitation=ended, still_removed=still_removed
        )

    async def set_groups(self, who: str, groups: Sequence[str], owner: OwnerKey | None = None) -> Outcome:
        wanted = group_names(groups)
        ledger, member, key = await self._find(who, owner, "change the groups of")
        certificate = self.admin.regroup(member, wanted, key)
        await self.credentials.flush()
        unconfirmed = await self._announce(
            ledger, certificate, f"the groups of {member.name}", await self._online()
        )
        return Outcome(member=ledger.standing(member.id, self.credentials.now()), unconfirmed=unconfirmed)

    async def change_owner_key(self, new: OwnerKey, old: OwnerKey | None = None) -> Outcome:
        self.admin.closed_ledger("change the owner key")
        old = await self.owner.key(old, "change the owner key")
        await self.reconciler.catch_up()
        await self.reconciler.wait_caught_up()
        ledger = self.admin.ledger("change the owner key", old)
        retirement = self.owner.hand_over(ledger, old, new)[-1]
        await self.credentials.flush()
        unconfirmed = await self._announce(ledger, retirement, "the new owner key", await self._online())
        return Outcome(member=None, unconfirmed=unconfirmed)

    async def _find(
        self, who: str, owner: OwnerKey | None, to: str
    ) -> tuple[Ledger, Standing, OwnerKey | None]:
        """The member, and the owner key if that must sign."""
        ledger = self.admin.closed_ledger(f"{to} a member")

        def matching() -> list[Standing]:
            return [
                each for each in ledger.members(self.credentials.now()) if is_meant(who, each.id, each.name)
            ]

        await self.reconciler.catch_up()
        if not matching():
            await self.reconciler.wait_caught_up()
        matches = matching()
        # A name is free again once its term is over.
        matches = [each for each in matches if not each.has_expired(self.credentials.now())] or matches
        if len(matches) > 1:
            which = ", ".join(f"{each.name} ({each.id.hex()})" for each in matches)
            raise AmbiguousPeerError(f"{who!r} could be {which}. Use the id of the one you mean.")
        if matches and matches[0].admin:
            owner = await self.owner.key(owner, f"{to} an admin")
        self.admin.ledger(f"{to} a member", owner)
        if not matches:
            raise PeerNotFoundError(f"No member is called {who!r}. 'overlay-agent members' lists them.")
        return ledger, matches[0], owner if matches[0].admin or not self.credentials.is_admin else None

    def _has_whole_roll(self, ledger: Ledger) -> bool:
        credentials, heads = self.credentials, ledger.heads(self.local.own.id)
        came_as_guest = credentials.is_guest() and not any(each.body.replaces for each in heads)
        return not came_as_guest and (self.reconciler.has_fetched_roll or not credentials.has_part_of_roll)

    async def _is_only_supernode(self, member: NodeId) -> bool:
        if self.local.own.is_supernode:
            return False
        serving = [each.id for each in await self.roster.present() if each.supernode]
        return serving == [member] or (not serving and self.local.peer_cache.book.get(member) is not None)

    async def _online(self) -> list[NodeId]:
        return [each.id for each in await self.roster.present()]

    async def _open_direct_paths(self, members: Sequence[NodeId]) -> None:
        """The news must not depend on the supernode that it is about."""

        async def reach(peer: Peer) -> None:
            while not peer.linked:
                self.peers.talk(peer)
                await trio.sleep(0.1)

        with trio.move_on_after(DIRECT_PATHS_S):
            await visit_each(self.overlay.connector, members, DIRECT_PATHS_S, reach)

    async def _announce(
        self, ledger: Ledger, statement: Signed[Any], what: str, online: Sequence[NodeId]
    ) -> tuple[Standing, ...]:
        self.confirmations.expect(statement, what)
        await self.credentials.flush()
        await self.confirmations.collect(online)
        owing = (
            each for each in ledger.members(self.credentials.now()) if self.confirmations.owed_by(each.id)
        )
        return tuple(sorted(owing, key=lambda each: (each.name, each.id)))
