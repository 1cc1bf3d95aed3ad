"""How well supernodes serve, as they watch it and as their users measure it, wired together."""

from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.settings import OverlaySettings
from overlay_agent.roles.capacity import NOTICE_S, RelayCapacity
from overlay_agent.roles.home_choice import HomeChoice
from overlay_agent.roles.relay_scout import RelayScout
from overlay_agent.roles.service_meter import ServiceMeter
from peers.wire.serving import RelayBusy


class Serving:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        overlay: OverlayLayer,
        settings: OverlaySettings,
    ) -> None:
        book = local.peer_cache.book
        self._holds = overlay.relay.holds
        self._clients = overlay.clients
        self._steering = link.steering
        self._home_choice: HomeChoice | None = None
        self.capacity = RelayCapacity(context, link, overlay.relay, settings)
        meter = ServiceMeter(context.host.clock, local.own, link.requests, overlay.clients, self.capacity)
        self._scout = RelayScout(context, link, overlay, book, meter)
        if settings.measure_service:
            link.steering.strained.connect(self._scout.search)
            self._home_choice = HomeChoice(context, overlay, book, meter)
        self.capacity.said_busy.connect(lambda: link.steering.avoid_relay(local.own.id, NOTICE_S))
        link.requests.serve(RelayBusy, self._on_busy)
        context.problems.watch(overlay.homes.problem)

    def set_limits(self, settings: OverlaySettings) -> None:
        self._clients.set_limit(settings.max_clients)
        self.capacity.set_limits(settings)

    def _on_busy(self, supernode: Peer, notice: RelayBusy) -> None:
        """A supernode can hold back only what is sent through itself, which it could drop anyway."""
        if supernode.record.supernode:
            seconds, news = min(notice.seconds, NOTICE_S), not self._holds.is_busy(supernode.id)
            self._holds.keep_to(supernode.id, notice.bytes_per_s, seconds)
            self._steering.avoid_relay(supernode.id, seconds)
            if news and self._home_choice:
                self._scout.on_busy(supernode)
                self._home_choice.on_busy(supernode)
