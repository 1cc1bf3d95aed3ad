"""A supernode's share of the records: storing, copying to its neighbours, and answering lookups.

A record is kept by the few supernodes nearest to its key. Its owner publishes it to the nearest, which copies
it to the others. Whenever a supernode's neighbours change, it works out each record's keepers anew, sends
copies to those that lack one, and drops the records that it should no longer keep. Records expire, so
nothing needs deleting: a member that runs publishes again, and `publisher.py` sees to that.
"""

from collections.abc import Callable
from functools import partial

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Coalescer, every
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests, Respond
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.own_record import OwnRecord
from peers.bounded import Recent
from peers.record import Record
from peers.record_store import LIFETIME_S, Kept, RecordStore
from peers.refusal import RefusalCode
from peers.routing import nearest
from peers.wire.codec import MalformedError, NodeId
from peers.wire.general import Ok, Refused
from peers.wire.overlay import Found, Keep, Lookup, Publish

COPIES = 3
MAX_STEPPED_DOWN = 256
REVIEW_S = 120.0
SETTLE_S = 2.0
# A client finds its home gone with its next keep-alive, and may then pause between two tries.
REFILL_S = 60.0


class RecordReplicator:
    def __init__(
        self,
        clock: Clock,
        own: OwnRecord,
        supernodes: LinkedSupernodes,
        requests: Requests,
        router: KeyRouter,
        admits: Callable[[Record], bool],
        *,
        restarted: bool,
    ) -> None:
        self._clock = clock
        self._own = own
        self._admits = admits
        self._supernodes = supernodes
        self._requests = requests
        self._refills_until = clock.now() + REFILL_S if restarted else float("-inf")
        self._stepped_down: Recent[NodeId, None] = Recent(MAX_STEPPED_DOWN)
        self.store = RecordStore()
        self._spread_soon = Coalescer(clock, SETTLE_S, self._spread_all)
        router.serve(Publish, Ok, self._on_publish)
        router.serve(Lookup, Found, self._on_lookup, stops_here=lambda request: request.here)
        requests.serve(Keep, self._on_keep)
        supernodes.added.connect(self._spread_soon)
        supernodes.removed.connect(self._on_removed)
        own.changed.connect(self._on_own_record)
        every(clock, REVIEW_S, self._review)

    def _review(self) -> None:
        self._stepped_down.age()
        self._spread_all()

    def _put(self, key: NodeId, signed: bytes, seconds: float) -> Kept | None:
        if not self._admits(record := Record.open(signed)):
            raise MalformedError("the record is no member's")
        return self.store.put(key, record, self._clock.now() + min(seconds, LIFETIME_S))

    def _on_publish(self, request: Publish, respond: Respond) -> None:
        try:
            kept = self._put(request.key, request.record, LIFETIME_S)
        except MalformedError:
            # Not left to the packet path: this may run later, from a timer.
            respond(Refused("the record is not valid", RefusalCode.MALFORMED))
            return
        if kept:
            kept.holders.clear()
            self._spread(kept)
        full = kept is None and not self.store.has_room(request.key)
        respond(Refused("its store of records is full", RefusalCode.FULL) if full else Ok())

    def _on_keep(self, peer: Peer, request: Keep) -> Refused | None:
        # One that has just stepped down hands its records over, and they may come after its new record.
        if not peer.record.supernode and peer.id not in self._stepped_down:
            return Refused("it takes copies only from supernodes", RefusalCode.NOT_ALLOWED)
        if self._own.is_supernode and (kept := self._put(request.key, request.record, request.seconds)):
            keepers = self._keepers(kept.key)
            # The nearest keeper sends to all the others, so they need not.
            kept.holders = list(
                dict.fromkeys([*kept.holders, *(keepers if keepers[0] == peer.id else [peer.id])])
            )
            # Later, when the copies that others send have had time to arrive.
            if keepers[0] != peer.id:
                self._spread_soon()
        return None

    def _on_own_record(self, before: Record) -> None:
        if before.supernode and not self._own.is_supernode:
            self._spread_all()

    def _on_removed(self, peer: Peer) -> None:
        self._stepped_down[peer.id] = None
        for kept in self.store:
            if peer.id in kept.holders:
                kept.holders.remove(peer.id)
        self._spread_soon()

    def _keepers(self, key: NodeId) -> list[NodeId]:
        others = self._supernodes.around(key, COPIES)
        return nearest(key, [*others, self._own.id])[:COPIES] if self._own.is_supernode else others

    def _spread_all(self) -> None:
        for kept in self.store:
            self._spread(kept)

    def _spread(self, kept: Kept) -> None:
        seconds = kept.expires - self._clock.now()
        keepers = self._keepers(kept.key)
        # One lost copy of three matters little, unless ours is about to go.
        send = self._requests.notify if self._own.id in keepers else self._requests.tell
        if seconds > 0:
            for each in keepers:
                if each not in kept.holders and (peer := self._supernodes.get(each)):
                    send(peer, Keep(kept.key, kept.record.signed, seconds))
        kept.holders = keepers
        if seconds <= 0 or (keepers and self._own.id not in keepers):
            self.store.remove(kept)

    def _on_lookup(self, request: Lookup, respond: Respond) -> None:
        records = self.store.with_prefix(request.prefix) if request.prefix else self.store.get(request.key)
        found = Found(tuple(record.signed for record in records))
        if records or request.here:
            respond(found)
        else:
            self._ask_around(request, self._supernodes.around(request.key, COPIES), respond, found)

    def _ask_around(self, request: Lookup, others: list[NodeId], respond: Respond, found: object) -> None:
        """A supernode that has just joined is the nearest before the records reach it."""
        if isinstance(found, Found) and found.records:
            respond(found)
            return
        if not others:
            respond(Found(refilling=self._clock.now() < self._refills_until))
            return
        go_on = partial(self._ask_around, request, others[1:], respond)
        if peer := self._supernodes.get(others[0]):
            self._requests.call(
                peer, Lookup(request.key, request.prefix, here=True), Found, go_on, 1.2, linked=True
            )
        else:
            go_on(None)
