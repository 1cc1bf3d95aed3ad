"""A supernode's routing table: links to a few supernodes from each bucket.

As in Kademlia, a bucket holds the ids that share a prefix of a given length with our own. With a link into
each bucket that has a supernode, every hop brings a request nearer to its key. `_refresh` asks around for
contacts, ever less often, and puts them in the contact book. `_tend` then compares the links that exist with
the best table that the book allows, and dials what is missing.
"""

import math
from collections.abc import Callable

from overlay_agent.base.host import Host, Timer
from overlay_agent.base.signals import Coalescer
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Hold, Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.dialer import Dialer
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import Backoff
from peers.contact_book import ContactBook
from peers.record import Record
from peers.routing import BUCKET_SIZE, bucket, table_for
from peers.wire.codec import ID_BYTES, NodeId
from peers.wire.overlay import Introduce, Survey, Surveyed

FIRST_REFRESH_S = 2.0
MAX_REFRESH_S = 90.0
# One that has lost its last neighbour may be a part of a split overlay, so for a while it looks this often.
ALONE_REFRESH_S, EAGER_S = 10.0, 300.0
MEMBERS_ASKED = 2
# Losing this share of the neighbours within the time is a disaster or a partition, not churn.
MASS_LOSS_SHARE = 0.2
MASS_LOSS_S = 20.0


class Neighbours:
    def __init__(
        self,
        host: Host,
        own: OwnRecord,
        peers: PeerTable,
        paths: Paths,
        supernodes: LinkedSupernodes,
        book: ContactBook,
        dialer: Dialer,
        requests: Requests,
        router: KeyRouter,
        note_load: Callable[[Surveyed], None],
        on_mass_loss: Callable[[], object],
    ) -> None:
        self._host = host
        self._own = own
        self._peers = peers
        self._paths = paths
        self._supernodes = supernodes
        self._book = book
        self._dialer = dialer
        self._requests = requests
        self._router = router
        self._note_load = note_load
        self._on_mass_loss = on_mass_loss
        self._losses: list[float] = []
        self._timer: Timer | None = None
        self._pauses = Backoff(FIRST_REFRESH_S, MAX_REFRESH_S)
        self._rounds = 0
        self._eager_until = -math.inf
        self.tend = Coalescer(host.clock, 0.05, self._tend)
        own.changed.connect(self._on_own_record)
        supernodes.added.connect(self._on_added)
        supernodes.removed.connect(self._on_removed)

    def _on_own_record(self, before: Record) -> None:
        if self._own.is_supernode and not before.supernode:
            self._pauses, self._rounds = Backoff(FIRST_REFRESH_S, MAX_REFRESH_S), 0
            self._refresh()
        elif before.supernode and not self._own.is_supernode:
            for peer in self._supernodes:
                peer.release(Hold.NEIGHBOUR)

    def _refresh(self) -> None:
        """Asks in turn about our own surroundings and about one bucket's."""
        if self._timer:
            self._timer.cancel()
        if not self._own.is_supernode:
            return
        pause = self._pauses.next_pause()
        if not self._supernodes and self._host.clock.now() < self._eager_until:
            if pause > ALONE_REFRESH_S:
                self._pauses = Backoff(ALONE_REFRESH_S, MAX_REFRESH_S)
                pause = self._pauses.next_pause()
            self._book.end_pauses()
        self._timer = self._host.clock.call_later(pause * self._host.rng.uniform(0.8, 1.2), self._refresh)
        self._rounds += 1
        own = self._own.id
        if not self._supernodes:
            self._ask_members()
        elif self._rounds % 2:
            self._survey(own)
        else:
            nearest = min(bucket(own, each) for each in self._supernodes.ids())
            flip = 1 << self._host.rng.randrange(nearest - 1, 8 * ID_BYTES)
            self._survey(NodeId((int.from_bytes(own) ^ flip).to_bytes(ID_BYTES)))

    def _ask_members(self) -> None:
        """A client may still be linked to a supernode whose address this one has lost."""

        def learn(found: object) -> None:
            if isinstance(found, Surveyed):
                for contact in found.contacts:
                    self._book.hear_of(contact)
                self.tend()

        own = self._own.id
        knowing = [peer for peer in self._peers if peer.linked and {*peer.record.homes} - {own}]
        for peer in self._host.rng.sample(knowing, min(MEMBERS_ASKED, len(knowing))):
            self._requests.call(peer, Survey(peer.id, contacts=BUCKET_SIZE), Surveyed, learn)
        self.tend()

    def _survey(self, key: NodeId) -> None:
        def learn(found: Surveyed | None) -> None:
            if found:
                self._note_load(found)
                for contact in (found.supernode, *found.contacts):
                    self._book.hear_of(contact)
            self.tend()

        self._router.call(Survey(key, contacts=BUCKET_SIZE, origin=self._own.id), Surveyed, learn)

    def _tend(self) -> None:
        """Holds the links that belong in the table, and opens those that are missing."""
        if not self._own.is_supernode:
            return
        ready = {each.id: each for each in self._book.ready(self._host.clock.now())}
        linked = self._supernodes.ids()
        wanted = table_for(self._own.id, dict.fromkeys([*linked, *ready]))
        # A link is let go only once a better one is up.
        held = set(table_for(self._own.id, linked))
        for peer in self._supernodes:
            (peer.hold if peer.id in held else peer.release)(Hold.NEIGHBOUR)
        for each in wanted:
            if each not in self._supernodes and not self._dialer.is_dialing(each):
                self._dialer.link(ready[each], self._on_dialed)

    def _on_dialed(self, peer: Peer | None) -> None:
        if peer and peer.id not in self._supernodes:
            self._book.failed(peer.id, self._host.clock.now())
        self.tend()

    def _on_added(self, new: Peer) -> None:
        if not self._own.is_supernode:
            return
        self.tend()
        own = self._own.id
        index = bucket(own, new.id)
        others = [peer for peer in self._supernodes if peer is not new]
        if all(bucket(own, peer.id) != index for peer in others):
            # The same bucket of each nearer neighbour was empty too, and routes would end there.
            for peer in others:
                if bucket(own, peer.id) < index:
                    self._requests.tell(peer, Introduce(new.record.contact))
            self._survey(new.id)

    def _on_removed(self, peer: Peer) -> None:
        held = peer.is_held(Hold.NEIGHBOUR)
        peer.release(Hold.NEIGHBOUR)
        if not self._own.is_supernode:
            return
        now = self._host.clock.now()
        self._book.failed(peer.id, now)
        if held:
            self._survey(peer.id)
            # Soon enough to find a neighbour that only restarted.
            self._host.clock.call_later(3.0, self.tend)
        if not peer.closed and not self._supernodes and peer.record.supernode:
            self._eager_until = now + EAGER_S
            self._refresh()
        if not peer.closed:
            self._losses = [at for at in self._losses if now - at < MASS_LOSS_S] + [now]
            if len(self._losses) > 1:
                for other in self._supernodes:
                    self._paths.check_if_stale(other, other.path)
            if len(self._losses) >= MASS_LOSS_SHARE * (len(self._supernodes) + len(self._losses)):
                self._on_mass_loss()
