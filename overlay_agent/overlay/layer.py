"""The overlay's parts, wired together."""

from collections.abc import Callable

import trio

from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions.host import Readdressed
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.tcp import Proxy, TcpSettings, TcpTransport
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.alternatives import Alternatives
from overlay_agent.overlay.bootstrap import Bootstrap
from overlay_agent.overlay.clients import Clients
from overlay_agent.overlay.connector import Connector
from overlay_agent.overlay.dead_port import DeadPort
from overlay_agent.overlay.dialer import Dialer
from overlay_agent.overlay.directory import Directory
from overlay_agent.overlay.homes import Homes
from overlay_agent.overlay.isolation import Isolation
from overlay_agent.overlay.key_router import KeyRouter
from overlay_agent.overlay.linked_supernodes import LinkedSupernodes
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.neighbours import Neighbours
from overlay_agent.overlay.other_versions import Mismatches, OtherVersions
from overlay_agent.overlay.publisher import Publisher
from overlay_agent.overlay.relay import Relay
from overlay_agent.overlay.remembered_port import RememberedPort
from overlay_agent.overlay.renumbering import Renumbering
from overlay_agent.overlay.replicator import RecordReplicator
from overlay_agent.overlay.secret_news import SecretNews
from overlay_agent.overlay.settings import OverlaySettings
from peers.record import Record
from peers.wire.codec import NodeId
from planner.address import Family

# Clients need about four round trips to find another home.
HAND_OVER_S = 2.0
# For the records just passed on, and one retry.
FLUSH_S = 0.3


class OverlayLayer:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        netcheck: NetCheck,
        *,
        admits: Callable[[Record], bool],
        settings: OverlaySettings,
        proxy: Proxy | None,
        tcp: TcpSettings,
    ) -> None:
        host, recorder = context.host, context.recorder
        own, peer_cache, membership = local.own, local.peer_cache, local.membership
        self._tasks = context.tasks
        self._links = link.links
        self.tcp = TcpTransport(
            host.network,
            host.clock,
            self._tasks.start_soon,
            link.links.on_packet,
            link.peers.drop_carrier,
            proxy,
            tcp,
            link.round_trip,
        )
        clock, book = host.clock, peer_cache.book
        peers, paths, requests = link.peers, link.paths, link.requests
        self._own = own
        self._peers = peers
        self.supernodes = supernodes = LinkedSupernodes(peers, paths, peer_cache, admits)
        self.router = router = KeyRouter(own, supernodes, requests)
        self.relay = Relay(context, own, link, supernodes, settings)
        self.replicator = RecordReplicator(
            clock, own, supernodes, requests, router, admits, restarted=local.ran_before
        )
        self.directory = Directory(own, peers, supernodes, router, peer_cache, admits, link.sockets.may_aim)
        self.clients = Clients(host, own, peers, supernodes, requests, router, settings.max_clients)
        self.publisher = Publisher(host, own, peers, requests, router, self.clients.present)
        self.dialer = dialer = Dialer(context, link, netcheck, peer_cache, self.tcp.dial, own)
        self.homes = Homes(
            host,
            own,
            peers,
            paths,
            supernodes,
            book,
            dialer,
            requests,
            router,
            recorder,
            lambda: self.neighbours.tend(),
        )
        self.neighbours = Neighbours(
            host,
            own,
            peers,
            paths,
            supernodes,
            book,
            dialer,
            requests,
            router,
            self.clients.note_load,
            self.publisher.restore,
        )
        self.connector = Connector(context, local, link, router, dialer, self.directory, netcheck, settings)
        self.bootstrap = Bootstrap(context, local, supernodes)
        self.homes.stranded.connect(self.bootstrap.wakeup.set)
        self.bootstrap.learned.connect(self.homes.wakeup.set)
        self.bootstrap.learned.connect(self.neighbours.tend)
        self.other_versions = OtherVersions(context, peers)
        self._follow_the_host(context, local, link, netcheck)
        paths.proved.connect(lambda peer, path: self.tcp.trust(path.carrier))
        link.steering.add_tcp = dialer.add_tcp
        context.problems.watch(self.homes.problem)
        SecretNews(context, membership, link)
        context.problems.watch(lambda: self.publisher.problem)
        membership.peer_blocked.connect(self._shut_out)
        membership.secret_changed.connect(self.connector.rekey_all)
        membership.epoch_ended.connect(peers.drop_epoch)

    def _follow_the_host(
        self, context: NodeContext, local: LocalNode, link: LinkLayer, netcheck: NetCheck
    ) -> None:
        def on_addresses(family: Family) -> None:
            addresses = tuple(each for each in link.sockets.local_addresses() if each.family is family)
            where = f"at {', '.join(map(str, addresses))}" if addresses else "nowhere"
            reason = f"Its IPv{family} addresses, route or port changed. The node now listens {where}."
            context.recorder.log(Readdressed(family, addresses), reason)
            self.tcp.close_orphans()
            self.homes.wakeup.set()

        link.sockets.added.connect(link.links.adopt)
        link.sockets.changed.connect(on_addresses)
        Alternatives(context.host, link, self.dialer)
        Renumbering(context, local, self.supernodes, self.router)
        self._remembered_port = RememberedPort(context, link, local.peer_cache)
        self.homes.stranded.connect(DeadPort(context, local, link, netcheck, self.supernodes).suspect)
        mismatches = Mismatches(
            context,
            local,
            link.handshakes,
            self.other_versions,
            self.bootstrap.seed_contacts,
            self.bootstrap.learned.emit,
        )
        link.links.unreadable.connect(mismatches.on_unreadable)
        link.links.mismatch.connect(mismatches.on_notice)
        isolation = Isolation(context, local, link, self.supernodes, self.tcp, self.other_versions)
        self.homes.stranded.connect(isolation.on_stranded)

    def start(self) -> None:
        self._remembered_port.start()
        self._tasks.start_service(self.bootstrap.run)
        self._tasks.start_service(self.homes.run)

    def set_limits(self, settings: OverlaySettings) -> None:
        self.clients.set_limit(settings.max_clients)
        self.relay.load.set_limits(settings)

    def _shut_out(self, peer_id: NodeId) -> None:
        if peer := self._peers.get(peer_id):
            self._links.close(peer)

    @property
    def joined(self) -> bool:
        """Other members can find this node and reach it."""
        return self.publisher.published and (self._own.is_supernode or any(self.homes))

    async def hand_over(self) -> None:
        """Waits a little for the clients of a supernode that has just resigned to go elsewhere."""
        if self.supernodes:
            with trio.move_on_after(HAND_OVER_S):
                await trio.sleep(FLUSH_S)
                while self.clients.present():
                    await trio.sleep(0.05)
