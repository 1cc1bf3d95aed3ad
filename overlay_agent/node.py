"""A node: its services, wired together. The protocol is all in the services."""

from collections import Counter
from collections.abc import Iterable
from functools import partial

import trio

from overlay_agent.apps.layer import AppLayer
from overlay_agent.base.context import NodeContext
from overlay_agent.base.decisions import DecisionSink
from overlay_agent.base.decisions.node import Started, Stopped
from overlay_agent.base.errors import RefusedError
from overlay_agent.base.host import Host
from overlay_agent.base.problems import Problems
from overlay_agent.base.signals import any_of
from overlay_agent.base.storage import Storage
from overlay_agent.base.tasks import Tasks
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.nat64 import with_nat64
from overlay_agent.link.peer import Peer
from overlay_agent.nat.layer import NatLayer
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.roles.layer import RoleLayer
from overlay_agent.settings import Settings
from overlay_agent.trust.credentials import Credentials
from overlay_agent.trust.layer import TrustLayer
from peers.ticket import Ticket
from planner.role import PolicyFunction, RoleSetting


class NodeCore:
    """Make it inside Trio, then `run` it. Cancelling `run` is a crash; `leave` first for a clean stop."""

    def __init__(
        self,
        settings: Settings,
        host: Host,
        storage: Storage,
        sinks: Iterable[DecisionSink] = (),
        role_policy: PolicyFunction | None = None,
        transient: bool = False,
    ) -> None:
        self.settings = settings
        self.host = host
        self._tasks = Tasks()
        host = with_nat64(host, settings.listen, self._tasks.start_soon)
        self.counts: Counter[str] = Counter()
        self.problems = Problems()
        local = LocalNode(
            host,
            storage,
            list(sinks),
            self.counts,
            name=settings.name,
            join=settings.join,
            listen=settings.listen,
            advertise=settings.advertise,
            may_found=settings.role is not RoleSetting.CLIENT,
            transient=transient,
        )
        self.membership, self.own, self.peer_cache = local.membership, local.own, local.peer_cache
        self.id, self.name, self.recorder = local.own.id, local.membership.name, local.recorder
        self.context = context = NodeContext(
            host=host,
            storage=storage,
            tasks=self._tasks,
            recorder=self.recorder,
            problems=self.problems,
            counts=self.counts,
        )
        credentials = Credentials(context, local, settings.join.invitation if settings.join else None)
        self.link = LinkLayer(
            context,
            local.sockets,
            self.membership.identity,
            self.membership.secrets,
            lambda: self.own.record,
            self.membership.blocked,
        )
        self.netcheck = NetCheck(
            context,
            self.link,
            lambda: self.own.record,
            lambda: (each.contact for each in self.peer_cache.book),
        )
        self.own.changed.connect(self.netcheck.review)
        self.overlay = OverlayLayer(
            context,
            local,
            self.link,
            self.netcheck,
            admits=credentials.admits,
            settings=settings.overlay,
            proxy=settings.proxy,
            tcp=settings.tcp,
        )
        self.trust = TrustLayer(
            context,
            local,
            credentials,
            self.link,
            self.overlay,
            join=settings.join,
            closed=settings.closed,
            nat_type=self._nat_type,
        )
        self.nat = self._nat_layer(context)
        self._role_layer = RoleLayer(
            context,
            local,
            self.link,
            self.netcheck,
            self.overlay,
            self.nat,
            credentials,
            setting=settings.role,
            policy=settings.roles,
            tcp_ports=settings.tcp_ports,
            role_policy=role_policy,
            serving=settings.overlay,
            labels=settings.labels,
        )
        self.apps = AppLayer(
            context,
            self.link,
            self.overlay,
            self.trust,
            expose=settings.expose,
            forward=settings.forward,
            streams=settings.streams,
        )
        self.trust.enforcement.cut_off.connect(self.apps.streams.cut_off)
        self.membership.peer_blocked.connect(self.apps.streams.cut_off)
        self.discovery, self.traversal, self.mtu = self.nat.discovery, self.nat.traversal, self.nat.mtu
        self.roles = self._role_layer.roles
        self.messaging, self.pinger, self.streams = self.apps.messaging, self.apps.pinger, self.apps.streams

    def _nat_type(self) -> str:
        return str(self.discovery.profile(self.discovery.main_family()).type)

    def _nat_layer(self, context: NodeContext) -> NatLayer:
        """`nat` and `overlay` do not import each other, so all that passes between them passes here."""
        settings, overlay = self.settings, self.overlay
        nat = NatLayer(
            context,
            self.link,
            self.netcheck,
            seen_at=overlay.directory.seen_at,
            stun=settings.stun,
            discovery=settings.discovery,
            traversal=settings.traversal,
            port_mapping=settings.port_mapper if settings.port_mapping else None,
        )
        overlay.clients.supports_pmtud.connect(nat.mtu.attached_with_support)
        self.own.changed.connect(nat.on_own_record)
        return nat

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        listen = [socket.local for socket in self.link.sockets.main.values()]
        started = Started(tuple(int(address.family) for address in listen), self.settings.port_mapping)
        self.recorder.log(started, f"Listening on {' and '.join(map(str, listen))}.")
        self.overlay.start()
        self._role_layer.start()
        self.nat.start()
        try:
            await self._tasks.run(partial(self.apps.run, task_status))
        finally:
            self.overlay.tcp.stop_listening()

    async def leave(self) -> None:
        """Hands clients and records over, and says goodbye. Takes a few seconds at most."""
        await self.apps.leave()
        await self.overlay.publisher.give_up_name()
        was_supernode = self.own.is_supernode
        self.overlay.homes.stop()
        self._role_layer.resign()
        if was_supernode:
            await self.overlay.hand_over()
        self.peer_cache.save()
        self.link.links.close_all()
        self.trust.save()
        self.recorder.log(Stopped(), "It was asked to stop.")

    @property
    def joined(self) -> bool:
        return self.overlay.joined and not self.trust.awaits_certificate

    @property
    def why_refused(self) -> str | None:
        """What keeps this node out, where that is known to be something other than silence."""
        return self.overlay.other_versions.of_supernodes() or self.trust.problem()

    async def wait_joined(self) -> None:
        """Raises RefusedError if its invitation was refused for good."""
        trust = self.trust
        news = (
            self.overlay.publisher.stored,
            self.own.changed,
            trust.credentials.own_changed,
            trust.gate.denied_by,
        )
        while not self.joined:
            if refusal := trust.final_refusal:
                raise RefusedError(refusal)
            await any_of(*news)

    def ticket(self) -> Ticket:
        return self.trust.ticket()

    async def find_peer(self, who: str) -> Peer:
        return await self.overlay.connector.connect(who)
