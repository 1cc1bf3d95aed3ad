"""How well supernodes would serve this node, and the answer to those who ask the same of it."""

from attrs import evolve, frozen

from overlay_agent.base.errors import OverlayError
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.own_record import OwnRecord
from peers.refusal import RefusalCode
from peers.wire.general import Refused
from peers.wire.serving import ServiceProbe, ServiceReport
from planner.score import Quality

# A floor, which a slow line stretches.
TIMEOUT_S = 2.0


@frozen
class ServiceOffer:
    supernode: Peer
    quality: Quality
    crowded: bool


class Serving:
    def __init__(self, own: OwnRecord, link: LinkLayer, overlay: OverlayLayer) -> None:
        self._own = own
        self._link = link
        self._overlay = overlay
        link.requests.serve(ServiceProbe, self._report)

    def _report(self, peer: Peer, request: ServiceProbe) -> ServiceReport | Refused:
        if not self._own.is_supernode:
            return Refused("it is not a supernode", RefusalCode.NOT_A_SUPERNODE)
        load = self._overlay.relay.load
        return ServiceReport(load.spare_bytes_per_s, load.busy, self._overlay.clients.crowded)

    async def measure(self, supernode: Peer) -> ServiceOffer | None:
        """None if it does not answer."""
        try:
            word = await self._link.requests.ask(supernode, ServiceProbe(), ServiceReport, TIMEOUT_S)
        except OverlayError:
            return None
        path = supernode.path
        quality = await self._link.steering.burst(supernode, path, both_ways=True) if path else None
        if quality is None:
            return None
        # Its own word can only count against it.
        rate = min(word.spare_bytes_per_s, quality.bytes_per_s or 0.0)
        return ServiceOffer(supernode, evolve(quality, bytes_per_s=rate, busy=word.busy), word.crowded)
