"""What must hold of removals while a run lasts: they end sessions, and they travel."""

from collections.abc import Callable

import trio

from overlay_agent.link.peer import Peer
from overlay_agent.trust.enforcement import HEARING_S
from overlay_agent.trust.layer import TERMS_CHECK_S
from sims.overlay import Overlay, SimulatedPeer
from sims.world.closed.record import Record
from sims.world.closed.rights import Rights
from sims.world.true_causes import is_up

NEWS_S = 30.0
LOOK_S = 1.0
LONGEST_HEARING_S = HEARING_S + TERMS_CHECK_S + LOOK_S


class NewsWatch:
    def __init__(
        self, overlay: Overlay, record: Record, rights: Rights, members: Callable[[], list[SimulatedPeer]]
    ) -> None:
        self.breaches: dict[str, None] = {}
        self._overlay = overlay
        self._record = record
        self._rights = rights
        self._members = members
        self._heard_since: dict[Peer, float] = {}
        self._unaware_since: dict[tuple[SimulatedPeer, SimulatedPeer], float] = {}
        overlay.on_start.connect(self._watch_handshakes)

    def knows(self, member: SimulatedPeer, removed: SimulatedPeer) -> bool:
        return bool(self._rights.removals(removed.id, self._record.heard[member]))

    async def run(self) -> None:
        while True:
            await trio.sleep(LOOK_S)
            self._check_sessions()
            self._check_news()

    def _watch_handshakes(self, member: SimulatedPeer) -> None:
        def check(peer: Peer, _: object) -> None:
            if self._knows_as_removed(member, peer) and not _may_give_a_hearing(member):
                self.breaches[f"{member.name} began a session with {peer.name}, whose removal it knew."] = (
                    None
                )

        member.node.link.peers.admitted.connect(check)

    def _knows_as_removed(self, member: SimulatedPeer, peer: Peer) -> bool:
        """By the record, or by its own ledger, which also has what a stolen admin signed."""
        if member in self._record.stolen_at or not member.running:
            return False
        ledger = member.node.trust.credentials.ledger
        is_in_ledger = ledger is not None and ledger.is_removed(peer.id)
        return is_in_ledger or bool(self._rights.removals(peer.id, self._record.heard[member]))

    def _check_sessions(self) -> None:
        now, hearings = self._overlay.elapsed, {}
        for member in filter(is_up, self._overlay.members):
            for peer in member.node.link.peers:
                if self._knows_as_removed(member, peer):
                    hearings[peer] = since = self._heard_since.get(peer, now)
                    if now - since > (LONGEST_HEARING_S if _may_give_a_hearing(member) else 0) or (
                        member.node.trust.enforcement.is_full_member(peer.id)
                    ):
                        self.breaches[
                            f"{member.name} kept a session with {peer.name}, whose removal it knew."
                        ] = None
        self._heard_since = hearings

    def _check_news(self) -> None:
        now, unaware = self._overlay.elapsed, {}
        members = [each for each in self._members() if is_up(each)]
        for removed in self._overlay.members:
            if self._rights.removals(removed.id, self._record.deeds):
                for member in self._connected_to(
                    [each for each in members if self.knows(each, removed)], members
                ):
                    unaware[member, removed] = since = self._unaware_since.get((member, removed), now)
                    if now - since > NEWS_S:
                        self.breaches[
                            f"{member.name} did not learn in time that {removed.name} is removed."
                        ] = None
        self._unaware_since = unaware

    def _connected_to(
        self, knowing: list[SimulatedPeer], members: list[SimulatedPeer]
    ) -> list[SimulatedPeer]:
        """The others that a chain of live sessions joins to them."""
        reached = list(knowing)
        for member in reached:
            reached += [each for each in members if each not in reached and self._is_live(member, each)]
        return reached[len(knowing) :]

    def _is_live(self, one: SimulatedPeer, other: SimulatedPeer) -> bool:
        """Both hold a direct path, and no partition cuts it.

        A relayed session is covered by the direct ones to its relay, and is dead if that has been removed.
        """
        sessions = one.node.link.peers.get(other.id), other.node.link.peers.get(one.id)
        is_linked = all(each and each.path for each in sessions)
        return is_linked and self._overlay.internet.connected(one.machine, other.machine)


def _may_give_a_hearing(member: SimulatedPeer) -> bool:
    ledger = member.node.trust.credentials.ledger
    return ledger is not None and ledger.charter.awaits_a_list
