"""Keeping this node's record current: in the overlay's store, and with its peers."""

from collections.abc import Callable

import trio

from overlay_agent.base.errors import PeerUnreachableError
from overlay_agent.base.host import Host, Timer
from overlay_agent.base.signals import Coalescer, Signal
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.own_record import OwnRecord
from peers.record import Record, name_key
from peers.record_store import keys_of
from peers.refusal import RefusalCode
from peers.wire.general import Ok, RecordChanged, Refused
from peers.wire.overlay import Publish

REPUBLISH_S = 300.0
RETRY_S = 2.0
FULL_RETRY_S = 30.0
RETELL_S = 10.0
# A joining client finds its second home within this, and so publishes once.
SETTLE_S = 0.25
# Time for the routing tables to mend after many supernodes were lost.
MENDING_S = 4.0
# How long a stop waits to hear that its last record is stored. Without it, peers find out by asking.
FAREWELL_S = 1.0
_FULL = (
    "The supernode that should keep this node's record has no room, so others cannot look this node up. "
    "The overlay needs more supernodes."
)


class Publisher:
    def __init__(
        self,
        host: Host,
        own: OwnRecord,
        peers: PeerTable,
        requests: Requests,
        router: KeyRouter,
        clients: Callable[[], list[Peer]],
    ) -> None:
        self._host = host
        self._own = own
        self._peers = peers
        self._requests = requests
        self._router = router
        self._clients = clients
        self._timer: Timer | None = None
        # The version of our record that each peer has; None where the news did not get through.
        self._told: dict[Peer, int | None] = {}
        self.published = False
        self.stored: Signal[[]] = Signal()
        self.problem: str | None = None
        # Every copy of a record may have gone, and its owner cannot know.
        self.restore = Coalescer(host.clock, MENDING_S, self._restore)
        self._announce_soon = Coalescer(host.clock, SETTLE_S, self.announce)
        self._retell_soon = Coalescer(host.clock, RETELL_S, self._retell)
        own.changed.connect(self._on_own_record)
        peers.admitted.connect(lambda peer, arrival: self._catch_up(peer, arrival.own_seq))
        peers.gone.connect(lambda peer: self._told.pop(peer, None))
        requests.serve(RecordChanged, lambda peer, news: peers.update_record(peer, Record.open(news.record)))

    def _on_own_record(self, before: Record) -> None:
        if before.supernode != self._own.is_supernode:
            self._tell_peers()
        self._announce_soon()

    def _catch_up(self, peer: Peer, seq: int) -> None:
        """The record may have changed while the handshake was under way."""
        self._told[peer] = seq
        if seq != self._own.record.seq:
            self._announce_soon()

    def announce(self) -> None:
        self._tell_peers()
        self._publish()

    async def give_up_name(self) -> None:
        """A node that keeps no state says that it has ended, so that its next run need not be waited for."""
        if self._own.record.transient and self.published:
            self._own.end()
            record = self._own.record
            with trio.move_on_after(FAREWELL_S):
                await self._router.ask(Publish(name_key(record.name), record.signed), Ok)

    def _tell_peers(self) -> None:
        for peer in self._peers:
            if self._told.get(peer) != self._own.record.seq:
                self._tell(peer)

    def _tell(self, peer: Peer) -> None:
        record = self._own.record

        def done(result: object) -> None:
            if isinstance(result, PeerUnreachableError) and self._told.get(peer) == record.seq:
                self._told[peer] = None
                self._retell_soon()

        self._told[peer] = record.seq
        self._requests.call(peer, RecordChanged(record.signed), Ok, done)

    def _retell(self) -> None:
        """Only on a live path: sending to a peer that has gone would keep its session."""
        for peer in [peer for peer, seq in self._told.items() if seq is None]:
            if peer.linked:
                self._tell(peer)
            else:
                self._retell_soon()

    def _publish(self) -> None:
        record = self._own.record
        self._publish_in(REPUBLISH_S * self._host.rng.uniform(0.9, 1.0))
        missing = 2

        def done(reply: object) -> None:
            nonlocal missing
            if isinstance(reply, Refused) and reply.code is RefusalCode.FULL:
                self.problem = _FULL
                self._publish_in(FULL_RETRY_S)
            elif not isinstance(reply, Ok):
                self._publish_in(RETRY_S)
            elif not (missing := missing - 1):
                self.published, self.problem = True, None
                self.stored.emit()

        if record.relays:
            for key in keys_of(record):
                self._router.send(Publish(key, record.signed), done)

    def _publish_in(self, delay: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._host.clock.call_later(delay, self._publish)

    def _restore(self) -> None:
        self._publish()
        for client in self._clients():
            for key in keys_of(client.record):
                self._router.call(Publish(key, client.record.signed), Ok, lambda reply: None)
