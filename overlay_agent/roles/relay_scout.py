"""Finds other relays for a pair that its present way holds back. Any supernode that both link to will do.

The link layer tries those that are offered to it from end to end, and decides.
"""

from contextlib import suppress
from functools import partial

import trio

from overlay_agent.base.bugs import contained
from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import OverlayError
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Respond, awaited
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.roles.serving import ServiceOffer, Serving
from peers.bounded import TokenBucket
from peers.contact_book import ContactBook
from peers.record import Contact
from peers.refusal import RefusalCode
from peers.routing import BUCKET_SIZE
from peers.wire.codec import ID_BYTES, NodeId
from peers.wire.general import Ok, Refused
from peers.wire.overlay import Survey, Surveyed
from peers.wire.serving import LinkTo
from planner.score import BULK_BYTES, score

MEASURED, OFFERED = 6, 2
MAX_SEARCHES = 4
# More than one large message, and still going on.
HEAVY_BYTES, TALKING_S = 100_000, 3.0
# Links that other members may make this node open.
LINKS_PER_S, LINK_BURST = 0.5, 8


class RelayScout:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        overlay: OverlayLayer,
        book: ContactBook,
        serving: Serving,
    ) -> None:
        self._host = context.host
        self._tasks = context.tasks
        self._requests = link.requests
        self._overlay = overlay
        self._book = book
        self._serving = serving
        self._peers = link.peers
        self._steering = link.steering
        self._searching: set[NodeId] = set()
        self._links = TokenBucket(LINKS_PER_S, LINK_BURST)
        link.requests.serve_later(LinkTo, self._on_link_to)

    def on_busy(self, relay: Peer) -> None:
        """The link layer takes some seconds to see that a pair is held back. The offers are ready by then."""
        now = self._host.clock.now()
        for peer in self._peers:
            heavy = peer.relay is not None and peer.relay.pacer.sent >= HEAVY_BYTES
            heavy = heavy and now - peer.talked_at < TALKING_S
            if heavy and peer.via == relay.id and peer.path_in_use is None:
                self.search(peer)

    def search(self, peer: Peer) -> None:
        if peer.id not in self._searching and len(self._searching) < MAX_SEARCHES:
            self._searching.add(peer.id)
            self._tasks.start_soon(partial(self._search, peer))

    async def _search(self, peer: Peer) -> None:
        offers: list[ServiceOffer] = []
        try:
            async with trio.open_nursery() as nursery:
                for contact in await self._candidates(peer):
                    nursery.start_soon(contained, self._measure, contact, offers)
            offers.sort(key=lambda offer: score(offer.quality, BULK_BYTES))
            for offer in offers[:OFFERED]:
                with suppress(OverlayError):
                    await self._requests.ask(peer, LinkTo(offer.supernode.record.contact), Ok)
                    self._steering.offer_relay(peer, offer.supernode.id)
        finally:
            self._searching.discard(peer.id)

    async def _candidates(self, peer: Peer) -> list[Contact]:
        overlay, rng = self._overlay, self._host.rng
        survey = Survey(
            NodeId(rng.randbytes(ID_BYTES)), contacts=BUCKET_SIZE, tcp=not overlay.dialer.udp_works
        )
        if found := await overlay.router.ask(survey, Surveyed):
            for contact in (found.supernode, *found.contacts):
                self._book.hear_of(contact)
        now = self._host.clock.now()
        in_use = peer.via if peer.path_in_use is None else None
        others = [
            each
            for each in self._book.ready(now)
            if each.id not in (peer.id, in_use) and overlay.dialer.can_try(each)
            if not self._peers.is_busy(each.id)
        ]
        return rng.sample(others, min(MEASURED, len(others)))

    async def _measure(self, contact: Contact, offers: list[ServiceOffer]) -> None:
        supernode = await awaited(partial(self._overlay.dialer.link, contact))
        if supernode and supernode.record.supernode and (offer := await self._serving.measure(supernode)):
            offers.append(offer)

    def _on_link_to(self, peer: Peer, request: LinkTo, respond: Respond) -> None:
        def done(supernode: Peer | None) -> None:
            linked = supernode and supernode.record.supernode
            respond(None if linked else Refused("it cannot reach that supernode", RefusalCode.NO_ROUTE))

        # What this node has itself met goes before the peer's word of where the supernode is.
        self._book.hear_of(request.supernode)
        entry = self._book.get(request.supernode.id)
        if entry is None or not self._overlay.dialer.can_try(entry.contact):
            done(None)
        elif self._links.take(self._host.clock.now()):
            self._overlay.dialer.link(entry.contact, done)
        else:
            respond(Refused("it has opened many links lately", RefusalCode.BUSY))
