"""Meets the other supernodes in turn, since removed ones would never tell their clients of the removal."""

from functools import partial

from overlay_agent.base.host import Host
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.trust.credentials import Credentials
from peers.contact_book import ContactBook
from peers.wire.codec import NodeId

TURN_S = (30.0, 60.0)
# One that has gone must not cost the turn.
TRIES = 3


class Lookout:
    """The handshake compares the removals, so meeting is all that it does."""

    def __init__(
        self,
        host: Host,
        credentials: Credentials,
        book: ContactBook,
        overlay: OverlayLayer,
    ) -> None:
        self._host = host
        self._credentials = credentials
        self._book = book
        self._supernodes = overlay.supernodes
        self._dialer = overlay.dialer
        self._seeds = overlay.bootstrap.seed_contacts
        # New ones join at the back, so that a flood of hearsay cannot keep the old ones from their turn.
        self._queue: list[NodeId] = []

    def start(self) -> None:
        self._host.clock.call_later(self._host.rng.uniform(*TURN_S), self._take_turn)

    def _take_turn(self) -> None:
        self.start()
        # With no supernode at all, the node is already trying every one.
        if self._supernodes:
            self._meet_next(TRIES)
        if len(self._supernodes) == 1:
            self._look_for_a_successor(*self._supernodes)

    def _look_for_a_successor(self, hub: Peer) -> None:
        """A thief may keep the only hub running, while its address or its DNS name leads to a new one."""
        if (seed := self._seeds.get(hub.id)) and hub.path:
            in_use = hub.path.remote
            elsewhere = [each for each in seed.udp if each.family is in_use.family and each.ip != in_use.ip]
            self._dialer.knock(hub, [each for each in elsewhere if each not in hub.record.private])

    def _meet_next(self, tries: int, met: Peer | None = None) -> None:
        ledger = self._credentials.ledger
        if met or not tries or ledger is None:
            return
        known = {entry.contact.id: entry for entry in self._book if not ledger.is_removed(entry.contact.id)}
        self._queue = [each for each in dict.fromkeys([*self._queue, *known]) if each in known]
        for entry in map(known.__getitem__, self._queue):
            contact, ready = entry.contact, entry.retry_at <= self._host.clock.now()
            if ready and contact.id not in self._supernodes and self._dialer.can_try(contact):
                self._queue.remove(contact.id)
                self._queue.append(contact.id)
                self._dialer.link(contact, partial(self._meet_next, tries - 1))
                return
