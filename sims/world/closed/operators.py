"""The people who run a closed overlay. They give its commands, again and again if need be."""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import trio

from overlay_agent.base.errors import InputError, OverlayError
from overlay_agent.trust.credentials import UNDO_S
from overlay_agent.trust.management import Keep
from peers.ticket import Ticket
from peers.trust.groups import group_names
from peers.trust.owner_key import OwnerKey
from peers.trust.statements import Certificate
from planner.address import Address, Family
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.event import Event
from sims.world.closed.record import Deed, Record
from sims.world.closed.rights import Choice, Rights
from sims.world.roster import Roster

RETRY_S = 2.0
# How long an admin goes on with a command that fails. The owner and a newcomer never give up.
PATIENCE_S = 60.0
# The owner does not know the time of a theft to the second, and rounds up.
UNDO_MARGIN_S = 30.0
T = TypeVar("T")


class Operators:
    def __init__(self, overlay: Overlay, roster: Roster, record: Record, rights: Rights) -> None:
        # The admins that the owner is removing, and the last thing that stood in the way.
        self.removing: dict[SimulatedPeer, str] = {}
        # Those that an honest admin has asked in, and that still have no certificate by that.
        self.asked_in: dict[SimulatedPeer, object] = {}
        # Certificates that are not what the operator asked for.
        self.misdeeds: list[str] = []
        self._overlay = overlay
        self._roster = roster
        self._record = record
        self._rights = rights
        self._admins: list[SimulatedPeer] = []
        self._ports: dict[SimulatedPeer, int] = {}
        # By the node of the command, and the member's name.
        self._groups_asked: dict[tuple[SimulatedPeer, str], list[tuple[str, ...]]] = defaultdict(list)
        overlay.on_start.connect(self._on_start)
        record.signed.connect(self._check_terms)

    def is_admin(self, member: SimulatedPeer) -> bool:
        """By the scenario: it is one, it was one, or it is to be one."""
        return member in self._admins or self._roster.group_of(member).admin

    async def invite(self, member: SimulatedPeer, on: str | None) -> None:
        """A newcomer that is refused, or has no certificate after a minute, asks any admin for another."""
        group, admin = self._roster.group_of(member), self.is_admin(member)
        guest, term = (False, None) if admin else (group.guest, group.term)
        self.asked_in[member] = turn = object()

        async def make(node: SimulatedPeer) -> tuple[SimulatedPeer, Ticket]:
            self._groups_asked[node, member.name].append(group_names(group.member_of))
            ticket = await node.node.trust.invite(
                self._record.owner if admin else None,
                name=member.name if group.named else None,
                admin=admin,
                guest=guest,
                groups=group_names(group.member_of),
                lasts_s=term,
            )
            return node, Ticket.parse(ticket.encode())

        while self.asked_in.get(member) is turn and not self._roster.is_gone(member):
            try:
                node, ticket = await self._give(make, on, member, by_owner=admin)
            except InputError:
                # It is a member already, on terms that an invitation cannot better.
                break
            except OverlayError:
                on = None
                continue
            await self._roster.admit(member, ticket)
            if node in self._record.stolen_at or await self._gets_in(member, ticket):
                break
            on = on if admin else None
        if self.asked_in.get(member) is turn:
            del self.asked_in[member]

    async def _gets_in(self, member: SimulatedPeer, ticket: Ticket) -> bool:
        """Or needs no other invitation, since it was removed."""
        assert ticket.invitation
        tag, deadline = ticket.invitation.terms.body.tag, self._overlay.elapsed + PATIENCE_S
        while self._overlay.elapsed < deadline and not self._roster.is_gone(member):
            await trio.sleep(RETRY_S)
            if member.running:
                held = member.node.trust.credentials.certificate
                if (held and held.body.invitation == tag) or self._is_removed(member):
                    return True
                if member.node.trust.final_refusal:
                    break
        return False

    def _is_removed(self, member: SimulatedPeer) -> bool:
        return bool(self._rights.removals(member.id, self._record.deeds))

    async def set_groups(self, member: SimulatedPeer, event: Event) -> None:
        async def regroup(node: SimulatedPeer) -> None:
            self._groups_asked[node, member.name].append(groups := group_names(event.groups or ()))
            await node.node.trust.management.set_groups(member.id.hex(), groups, self._key_for(node, member))

        with suppress(OverlayError, InputError):
            await self._give(regroup, event.on, None, by_owner=self.is_admin(member))

    async def remove(self, member: SimulatedPeer, event: Event) -> None:
        async def remove(node: SimulatedPeer) -> None:
            await node.node.trust.remove(member.id.hex(), self._key_for(node, member))

        if self.is_admin(member):
            await self._dismiss(member, event)
        else:
            with suppress(OverlayError, InputError):
                await self._give(remove, event.on, member, by_owner=False)

    async def _dismiss(self, admin: SimulatedPeer, event: Event) -> None:
        """The owner does it again if a backup has made its node forget, and nobody has reminded that."""

        async def dismiss(node: SimulatedPeer) -> SimulatedPeer:
            now, stolen_at = self._overlay.elapsed, self._record.stolen_at.get(admin)
            since_theft = 0.0 if stolen_at is None else min(now - stolen_at + UNDO_MARGIN_S, UNDO_S)
            undo_s, keep = since_theft if event.undo is None else event.undo, event.keep_members is not False
            if not self._rights.removals(admin.id, self._record.heard[node]):
                self._rights.choices[node, admin.id] = Choice(keep_members=keep, undo_s=undo_s, asked_at=now)
                # Told that its node may not know every member, the owner in the end makes do with those.
                wanted: Keep = "known" if keep and now > event.at + PATIENCE_S / 2 else keep
                await node.node.trust.remove(
                    admin.id.hex(), self._record.owner, keep_members=wanted, undo_s=undo_s
                )
            return node

        while True:
            self.removing.setdefault(admin, "The command has not returned.")
            try:
                node = await self._give(dismiss, event.on, admin, by_owner=True, patience_s=0)
            except (OverlayError, InputError) as error:
                self.removing[admin] = str(error)
                await trio.sleep(RETRY_S)
                continue
            self.removing.pop(admin, None)
            await trio.sleep(PATIENCE_S)
            while self._rights.removals(admin.id, self._record.heard[node]):
                await trio.sleep(PATIENCE_S)

    async def replace(self, old: SimulatedPeer, event: Event) -> None:
        """It waits for a removal of the old one that is under way. A thief goes on from another site."""
        await trio.sleep(RETRY_S)
        while old in self.removing:
            await trio.sleep(RETRY_S)
        if (port := self._ports.pop(old, None)) is None:
            return
        address = Address(Family.IPV4.wildcard, port)
        new = await self._roster.vacate(old, address, goes_on=old in self._record.stolen_at)
        self._admins.append(new)
        await self.invite(new, event.on)

    def _key_for(self, node: SimulatedPeer, member: SimulatedPeer) -> OwnerKey | None:
        """The owner never takes its key to a node that is stolen."""
        is_needed = self.is_admin(member) or not self.is_admin(node)
        return self._record.owner if is_needed and node not in self._record.stolen_at else None

    async def _give(
        self,
        command: Callable[[SimulatedPeer], Awaitable[T]],
        on: str | None,
        never_on: SimulatedPeer | None,
        *,
        by_owner: bool,
        patience_s: float = PATIENCE_S,
    ) -> T:
        """Raises InputError at once, and OverlayError when its patience is over."""
        deadline = self._overlay.elapsed + patience_s
        while True:
            try:
                node = self._node_for(on, never_on, by_owner=by_owner)
                return await _run_on(node, command)
            except InputError:
                raise
            except OverlayError:
                if self._overlay.elapsed >= deadline:
                    raise
            await trio.sleep(RETRY_S)

    def _node_for(self, on: str | None, never_on: SimulatedPeer | None, *, by_owner: bool) -> SimulatedPeer:
        """By default the first honest admin that is up. For the owner key, failing that, any full member."""
        up = [
            each
            for each in self._roster.present
            if each.running and each.machine.online and each.has_joined and each is not never_on
        ]
        honest = [each for each in up if each not in self._record.stolen_at]
        if on:
            able = [each for each in (honest if by_owner else up) if each.name == on]
        else:
            able = [each for each in honest if self.is_admin(each)]
            able += [each for each in honest if by_owner and not self._roster.group_of(each).guest]
            able = [each for each in able if not self._is_removed(each)]
        if not able:
            raise OverlayError(f"{on or 'An admin'} is not there to take the command.")
        return able[0]

    def _on_start(self, member: SimulatedPeer) -> None:
        if not self._admins:
            self._admins.append(member)
        if member in self._roster.dwellings and not self._roster.is_gone(member):
            self._ports[member] = next(iter(member.node.link.sockets.main.values())).local.port

    def _check_terms(self, deed: Deed, node: SimulatedPeer) -> None:
        """The rights are read from what was signed, so that must be what the operator asked for."""
        body = deed.body
        if not (isinstance(body, Certificate) and deed.honest) or body.id == self._overlay.members[0].id:
            return
        member = next(each for each in self._overlay.members if each.id == body.id)
        group, is_first = self._roster.group_of(member), not deed.knew and not body.admin
        if body.groups not in self._groups_asked[node, member.name] or (
            is_first
            and (body.guest, body.named, bool(body.expires)) != (group.guest, group.named, bool(group.term))
        ):
            self.misdeeds.append(f"{node.name} gave {member.name} terms that nobody asked for.")


async def _run_on(node: SimulatedPeer, command: Callable[[SimulatedPeer], Awaitable[T]]) -> T:
    """As a part of the node's process, so that a kill ends it."""
    outcomes, reader = trio.open_memory_channel[T | Exception](1)

    async def run() -> None:
        with outcomes:
            try:
                outcomes.send_nowait(await command(node))
            except (OverlayError, InputError) as error:
                outcomes.send_nowait(error)

    node.start_soon(run)
    async for outcome in reader:
        if isinstance(outcome, Exception):
            raise outcome
        return outcome
    raise OverlayError(f"{node.name} ended before the command did.")
