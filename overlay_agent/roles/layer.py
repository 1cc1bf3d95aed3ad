"""The role layer's parts, wired together."""

from collections.abc import Sequence
from functools import partial

from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.nat.layer import NatLayer
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.layer import OverlayLayer
from overlay_agent.overlay.local_node import LocalNode
from overlay_agent.overlay.settings import OverlaySettings
from overlay_agent.roles.advertiser import Advertiser
from overlay_agent.roles.agenda import Agenda
from overlay_agent.roles.dial_back import DialBacks
from overlay_agent.roles.electorate import VoterDraw
from overlay_agent.roles.home_choice import HomeChoice
from overlay_agent.roles.last_setting import swap_setting
from overlay_agent.roles.polls import Polls
from overlay_agent.roles.reach import Reach
from overlay_agent.roles.relay_scout import RelayScout
from overlay_agent.roles.service import RoleParts, Roles
from overlay_agent.roles.serving import Serving
from overlay_agent.roles.tcp_listeners import TcpListeners
from overlay_agent.trust.credentials import Credentials
from planner.role import PolicyFunction, RoleEvidence, RolePolicy, RoleSetting
from planner.role.evidence import Labels


def _choose_supernodes(
    context: NodeContext, local: LocalNode, link: LinkLayer, overlay: OverlayLayer, settings: OverlaySettings
) -> None:
    """Even a node that does not measure supernodes answers those that do."""
    serving, book = Serving(local.own, link, overlay), local.peer_cache.book
    scout = RelayScout(context, link, overlay, book, serving)
    if settings.measure_service:
        homes = HomeChoice(context, overlay, book, serving)

        def on_busy(supernode: Peer) -> None:
            scout.on_busy(supernode)
            homes.on_busy(supernode)

        link.steering.find_relays = scout.search
        overlay.relay.load.on_busy_relay = on_busy


class RoleLayer:
    def __init__(
        self,
        context: NodeContext,
        local: LocalNode,
        link: LinkLayer,
        netcheck: NetCheck,
        overlay: OverlayLayer,
        nat: NatLayer,
        credentials: Credentials,
        *,
        setting: RoleSetting,
        policy: RolePolicy,
        tcp_ports: Sequence[int],
        serving: OverlaySettings,
        labels: Labels,
        role_policy: PolicyFunction | None,
    ) -> None:
        host, own, discovery = context.host, local.own, nat.discovery
        self._tasks = context.tasks
        self._founds = local.founds
        self._load = load = overlay.relay.load
        _choose_supernodes(context, local, link, overlay, serving)
        started = host.clock.now()

        def uptime_s() -> int:
            return int(host.clock.now() - started)

        def observe() -> RoleEvidence:
            guest = credentials.is_guest()
            return RoleEvidence(
                uptime_s=uptime_s(),
                setting=RoleSetting.CLIENT if guest else setting,
                guest=guest,
                roles=policy,
                # A copy, so that a user's policy cannot change the settings.
                labels=dict(labels),
                nat=reach.nat,
                reach=reach.facts(),
                clients=len(overlay.clients),
                max_clients=overlay.clients.limit,
                relayed_bytes_per_s=round(load.carried),
                line_bytes_per_s=load.line_bytes_per_s,
                busy=load.busy,
                neighbours=len(overlay.supernodes),
                neighbour_clients=overlay.clients.usual_load,
                known_supernodes=sum(not entry.failures for entry in local.peer_cache.book),
                was_supernode=local.peer_cache.was_supernode,
            )

        reach = Reach(host.clock, link.sockets, netcheck, local.peer_cache.book)
        may_vote = credentials.may_vote
        dial_backs = DialBacks(host, local.membership.identity, own, link, netcheck, overlay.router, may_vote)
        new_draw = partial(
            VoterDraw, host.rng, own, overlay.supernodes, overlay.router, overlay.clients.note_load
        )
        polls = Polls(uptime_s, link.peers, dial_backs, new_draw, may_vote, policy)
        agenda = Agenda(context, reach, polls)
        listeners = TcpListeners(link.sockets, overlay.tcp, tcp_ports, context.recorder)
        parts = RoleParts(
            reach=reach,
            polls=polls,
            agenda=agenda,
            advertiser=Advertiser(own, reach, listeners, setting),
            peer_cache=local.peer_cache,
            observe=observe,
        )
        self.roles = roles = Roles(context, parts, role_policy, swap_setting(context, setting))
        reach.set_named(overlay.bootstrap.given_addresses)
        overlay.bootstrap.own_addresses_resolved.connect(reach.set_named)
        nat.port_claimed.connect(lambda claim: reach.set_port_mapped(claim.external))
        credentials.own_changed.connect(roles.review)
        netcheck.changed.connect(roles.review)
        link.sockets.changed.connect(roles.review)
        overlay.homes.stranded.connect(roles.on_stranded)
        overlay.supernodes.added.connect(roles.on_new_supernode)
        agenda.filter_in_doubt.connect(lambda: discovery.retest("strangers may no longer get through"))
        roles.failed.connect(lambda: discovery.retest("direct attempts stopped arriving"))

    def start(self) -> None:
        self.roles.begin(self._founds)
        self._tasks.start_service(self.roles.run)

    def resign(self) -> None:
        self.roles.resign()
        self._load.budget.save()
