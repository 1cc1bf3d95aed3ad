"""The NAT layer's parts, wired together."""

import trio

from overlay_agent.base.context import NodeContext
from overlay_agent.base.signals import Signal
from overlay_agent.link.layer import LinkLayer
from overlay_agent.nat.discovery.service import Discovery, DiscoverySettings
from overlay_agent.nat.mtu.service import PathMtu
from overlay_agent.nat.port_mapping.service import Claim, PortMapping, PortMappingSettings
from overlay_agent.nat.traversal.context import SeenAt
from overlay_agent.nat.traversal.service import Traversal
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.netcheck.service import NetCheck
from peers.address_text import HostPort
from planner.address import Family


class NatLayer:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        netcheck: NetCheck,
        *,
        seen_at: SeenAt,
        stun: tuple[HostPort, ...],
        discovery: DiscoverySettings,
        traversal: TraversalSettings,
        port_mapping: PortMappingSettings | None,
    ) -> None:
        host, recorder = context.host, context.recorder
        self._tasks = context.tasks
        # Keeps discovery's new mappings out of the window in which a punch predicts the next ones.
        mapping_lock = trio.Lock()
        self.discovery = Discovery(context, discovery, stun, link, netcheck, mapping_lock)
        self.traversal = Traversal(
            context,
            traversal,
            link,
            netcheck,
            seen_at=seen_at,
            mapping_lock=mapping_lock,
            retest=self.discovery.retest,
        )
        netcheck.changed.connect(self.traversal.nat_changed)
        link.sockets.changed.connect(self.traversal.nat_changed)
        self.mtu = PathMtu(host, self._tasks.start_soon, link.links, link.paths, recorder)
        self.port_claimed: Signal[Claim] = Signal()
        self.port_mapping: PortMapping | None = None
        if port_mapping:
            main = link.sockets.main
            mapping = self.port_mapping = PortMapping(
                host,
                recorder,
                lambda: main[Family.IPV4].local if Family.IPV4 in main else None,
                self.port_claimed.emit,
                port_mapping,
            )
            link.sleep_watch.woke.connect(mapping.refresh)
            link.sockets.changed.connect(lambda family: mapping.refresh())

    def start(self) -> None:
        if self.port_mapping:
            self._tasks.start_service(self.port_mapping.run)
        self.discovery.start()

    def on_own_record(self, *_: object) -> None:
        self.discovery.helpers_changed()
        self.traversal.nat_changed()
