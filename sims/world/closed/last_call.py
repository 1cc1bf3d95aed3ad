"""What must hold as a run ends: every honest member is in, and has heard all that honest admins did."""

from collections.abc import Iterator

import trio

from overlay_agent.apps.forwarding.spec import group_of
from overlay_agent.base.errors import OverlayError
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.closed_keys import DOOR
from sims.world.closed.record import Record
from sims.world.closed.rights import Rights
from sims.world.closed.services import Services
from sims.world.true_causes import is_slow, is_up
from sims.world.truth import can_serve, true_nat

LAST_CALL_S = 120.0
RETRY_S = 5.0
# Each member calls on this many others, and tries this many services.
MAX_CALLS = 2
MAX_SERVICES = 4


class LastCall:
    def __init__(self, overlay: Overlay, record: Record, rights: Rights, services: Services) -> None:
        self._overlay = overlay
        self._record = record
        self._rights = rights
        self._services = services
        self._end_s = 0.0
        self._began_s: float | None = None
        # Who has not yet got which service of whom, and the last error.
        self._owed: dict[tuple[SimulatedPeer, SimulatedPeer, str], str] = {}

    async def run(self, end_s: float) -> None:
        self._end_s = end_s
        await self._overlay.sleep_until(end_s - min(LAST_CALL_S, end_s / 4))
        self._began_s = self._overlay.elapsed
        known = self._known()
        members = self._entitled(known)
        for number, member in enumerate(members):
            callers = (members[number + 1 :] + members[:number])[:MAX_CALLS]
            if callers:
                self._services.serve(member, DOOR, tuple(each.id.hex() for each in callers), judged=False)
            due = [(member, other, name) for other in members for name in self._due(member, other, known)]
            for call in (*((each, member, DOOR) for each in callers), *due[:MAX_SERVICES]):
                self._owed[call] = "It got no answer."
                call[0].start_soon(self._call, *call)

    def broken(self, asked_in: list[SimulatedPeer]) -> Iterator[str]:
        known, record = self._known(), self._record
        members = self._entitled(known)
        if self._began_s is None or not self._is_calm(members, asked_in, known):
            return
        for member in asked_in:
            has_admin = any(self._rights.is_admin(each.id, known) for each in members)
            if has_admin and member not in members and (is_up(member) or member not in self._overlay.members):
                yield f"{member.name} is locked out: no invitation has let it in."
        for (member, other, service), error in self._owed.items():
            if member in members and other in members and not _only_the_line_fails(member, other, members):
                what = other.name if service == DOOR else f"{service} on {other.name}"
                yield f"{member.name} is locked out of {what}: {error}"
        told = {digest for each in members for digest in record.heard[each]}
        for other in self._overlay.members:
            is_removed = self._rights.removals(other.id, told)
            changes = [each for each in self._rights.heads(other.id, told) if each.body.replaces]
            for member in members:
                if is_removed and not self._rights.removals(other.id, record.heard[member]):
                    yield f"{member.name} never learnt that {other.name} is removed."
                elif other in members and any(each.digest not in record.heard[member] for each in changes):
                    yield f"{member.name} never learnt the new terms of {other.name}."

    def _known(self) -> set[bytes]:
        """A deed that only a thief, a dead node or an overwritten disk held is lost."""
        honest = (each for each in self._overlay.running if each not in self._record.stolen_at)
        return {digest for each in honest for digest in self._record.heard[each]}

    def _entitled(self, known: set[bytes]) -> list[SimulatedPeer]:
        """Each node judges a term by its own clock, so one must last by all of them."""
        up = [each for each in self._overlay.members if is_up(each) and each not in self._record.stolen_at]
        left_s = self._end_s - self._overlay.elapsed
        latest = max((each.node.host.clock.wall() for each in up), default=0) + left_s
        return [
            member
            for member in up
            if not self._rights.removals(member.id, known)
            and all(
                any(each.body.expires is None or latest < each.body.expires for each in certificates)
                for certificates in (
                    self._rights.heads(member.id, known),
                    self._rights.invitations_answered(member.id, known),
                )
            )
        ]

    def _is_calm(
        self, members: list[SimulatedPeer], asked_in: list[SimulatedPeer], known: set[bytes]
    ) -> bool:
        """No thief is still an admin, and the network has let the members meet throughout the last call."""
        internet, began = self._overlay.internet, self._began_s or 0
        full = [each for each in members if self._rights.is_open(each.id, (), known, 0)]
        # A hub's replacement must get in too.
        hubs = [*full, *(each for each in asked_in if is_up(each) and each.settings.listen)]
        return (
            all(self._rights.removals(each.id, known) for each in self._record.stolen_at)
            and any(can_serve(each.machine) for each in hubs)
            and all(internet.connected(each.machine, members[0].machine) for each in members)
            and all(each.ran(began, self._overlay.elapsed) for each in members if each in self._called)
        )

    @property
    def _called(self) -> set[SimulatedPeer]:
        return {each for member, other, _ in self._owed for each in (member, other)}

    def _due(self, member: SimulatedPeer, other: SimulatedPeer, known: set[bytes]) -> Iterator[str]:
        """A name is left out if the owner has kept a member to which a thief gave it too."""
        if other is member or self._rights.is_tampered(member.id, known):
            return
        deeds = self._record.deeds.values()
        is_shared = any(
            getattr(each.body, "name", None) == member.name
            and not each.honest
            and self._rights.counts(each, known)
            for each in deeds
        )
        for service, listed in self._services.of(other).items():
            sure = [each for each in listed if group_of(each) or not is_shared]
            if (sure or not listed) and self._rights.is_open(
                member.id, sure, known, other.node.host.clock.wall()
            ):
                yield service

    async def _call(self, member: SimulatedPeer, other: SimulatedPeer, service: str) -> None:
        while True:
            try:
                await trio.aclose_forcefully(await self._services.open(member, other, service))
            except OverlayError as error:
                self._owed[member, other, service] = str(error)
                await trio.sleep(RETRY_S)
            else:
                del self._owed[member, other, service]
                return


def _only_the_line_fails(one: SimulatedPeer, other: SimulatedPeer, members: list[SimulatedPeer]) -> bool:
    """Over TCP on a slow line no stream may open in time. Then each must be ready to admit the other."""
    ends = (one, other), (other, one)
    return (
        any(is_slow(each, relay) for each in (one, other) for relay in members if relay.is_supernode)
        and not all(true_nat(each.machine).udp for each in (one, other))
        and all(each.node.trust.credentials.admits(peer.node.own.record) for each, peer in ends)
    )
