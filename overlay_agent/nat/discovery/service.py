"""The node's discovery service: it learns the node's own NAT, and helps others to learn theirs.

Each address family has its own parts. To learn, a `Tracker` decides when to test, `Observers` picks whom to
ask, and a `PeerSurvey` runs the tests of RFC 5780 against them. The result goes into the `NetReport`, where
the rest of the node reads it. To help, a `StunStation` answers STUN on two ports, and `PlainClients` pairs it
with another supernode. One `DiscoveryResponder` serves members' requests in both families.
"""

from collections.abc import Sequence
from functools import partial

import trio
from attrs import field, frozen
from attrs.validators import ge

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import InputError
from overlay_agent.base.signals import Coalescer
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.peer import Peer
from overlay_agent.nat.discovery.discover import CheckReport, Options, check_servers
from overlay_agent.nat.discovery.main_binding import MainBinding
from overlay_agent.nat.discovery.observers import Observers
from overlay_agent.nat.discovery.peer_survey import PeerSurvey
from overlay_agent.nat.discovery.plain_clients import PlainClients
from overlay_agent.nat.discovery.resolve import resolve_server
from overlay_agent.nat.discovery.responder import DiscoveryResponder
from overlay_agent.nat.discovery.station import StunStation
from overlay_agent.nat.discovery.tracker import Tracker
from overlay_agent.nat.stun_server import StunServer, StunServerSettings
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.netcheck.stun_client import Client, Pacer
from peers.address_text import HostPort, Transport
from peers.wire.discovery import AskAgain
from planner.address import Address, Family
from planner.findings import is_complete
from planner.net_report import NetReport

# Links come in bursts, and a helper needs a moment to prove the path from its end too.
SETTLE_S = 0.3
RESOLVED_FRESH_S, UNRESOLVED_FRESH_S = 300.0, 10.0


@frozen(kw_only=True)
class DiscoverySettings:
    retest_s: float = field(default=600.0, validator=ge(10))
    measure_lifetime: bool = True
    # Limits on the plain STUN requests that the node answers.
    server: StunServerSettings = field(factory=StunServerSettings)


class Discovery:
    def __init__(
        self,
        context: NodeContext,
        settings: DiscoverySettings,
        stun_servers: Sequence[HostPort],
        link: LinkLayer,
        netcheck: NetCheck,
        mapping_lock: trio.Lock,
    ) -> None:
        """Raises InputError for a STUN server that cannot be used."""
        check_servers(stun_servers)
        for server in stun_servers:
            if server.transport is not Transport.UDP:
                raise InputError(f"A node tests its NAT over UDP, so name the STUN server {server} that way.")
        self._context, self._settings, self._stun_servers = context, settings, stun_servers
        self._link, self._netcheck, self._mapping_lock = link, netcheck, mapping_lock
        host = self._host = context.host
        self.profile = netcheck.profile
        self.server = StunServer(host, settings.server)
        self._pacer = Pacer(host.clock)
        self._resolved: list[Address] = []
        self._resolved_until = float("-inf")
        self._stations: dict[Family, StunStation] = {}
        self._trackers: dict[Family, Tracker] = {}
        self._bindings: dict[Family, MainBinding] = {}
        self._plain: list[PlainClients] = []
        self._responder = DiscoveryResponder(
            host, link.sockets, link.requests, self._stations, netcheck, self._dedicated
        )
        # Call it when a link, or the role of this node or a helper, has changed.
        self.helpers_changed = Coalescer(host.clock, SETTLE_S, self._review)
        netcheck.changed.connect(self._on_report)
        link.links.stun.connect(self._on_stun)
        link.paths.changed.connect(self.helpers_changed)
        link.paths.observed.connect(self.helpers_changed)
        link.peers.record_changed.connect(self.helpers_changed)
        link.sleep_watch.woke.connect(lambda: self.retest("the machine woke"))
        link.requests.serve(AskAgain, self._on_ask_again)
        link.sockets.added.connect(self._add_family)
        link.sockets.changed.connect(self._on_new_addresses)
        for socket in link.sockets.main.values():
            self._add_family(socket)

    def start(self) -> None:
        self._review()

    def _add_family(self, socket: MainSocket) -> None:
        context, link, family = self._context, self._link, socket.local.family
        station = self._stations[family] = StunStation(self._host, socket, self.server, self._mapping_lock)
        observers = Observers(
            family,
            self._host,
            link,
            self._netcheck,
            dedicated=partial(self._dedicated, family),
            pacer=self._pacer,
            mapping_lock=self._mapping_lock,
        )
        client = Client(self._host, socket.local.ip, pacer=self._pacer, mapping_lock=self._mapping_lock)
        binding = self._bindings[family] = MainBinding(socket, observers, client, self._netcheck)

        def on_survived(seconds: float | None) -> None:
            link.paths.set_lifetime(family, seconds)
            binding.set_lifetime(seconds)

        tracker = self._trackers[family] = Tracker(
            context,
            observers,
            PeerSurvey(observers, link.requests, binding),
            self._netcheck,
            retest_s=self._settings.retest_s,
            measures_lifetime=self._settings.measure_lifetime,
            on_survived=on_survived,
        )
        context.tasks.start_service(tracker.run)
        self._plain.append(PlainClients(context, link, station, self._responder, self._netcheck))

    def main_family(self) -> Family:
        """The one whose profile `status` shows."""
        reports = (CheckReport(family=family, profile=self.profile(family)) for family in self._trackers)
        return min(reports, key=lambda report: report.rank).family

    def stun_address(self) -> Address | None:
        """Where the node offers itself to plain STUN clients."""
        serves = self._netcheck.own_record().supernode
        return self._responder.own_address(self.main_family()) if serves else None

    def retest(self, reason: str, family: Family | None = None) -> None:
        """`reason` goes into the log, as in "the mapped address changed"."""
        for each, tracker in self._trackers.items():
            if family in (None, each):
                tracker.retest(reason)
        self.helpers_changed()

    async def check(self, options: Options) -> list[CheckReport]:
        """Tests now, for a person. The most telling report comes first."""
        reports = [await tracker.test(options) for tracker in self._trackers.values()]
        return sorted(reports, key=lambda report: report.rank)

    def _on_report(self, before: NetReport, after: NetReport) -> None:
        for family, tracker in self._trackers.items():
            tracker.follow(before[family], after[family])
        self.helpers_changed()

    def _review(self) -> None:
        if self._stun_servers or (len(self._bindings) > 1 and self._netcheck.own_record().supernode):
            for binding in self._bindings.values():
                binding.start(self._context.tasks)
        self._responder.helpers_changed()
        for tracker in self._trackers.values():
            tracker.helpers_changed()
        for plain in self._plain:
            plain.review()

    def _on_new_addresses(self, family: Family) -> None:
        if station := self._stations.get(family):
            station.close_seconds()
            self.retest("the machine's addresses or routes changed", family)

    def _on_ask_again(self, peer: Peer, message: AskAgain) -> None:
        for tracker in self._trackers.values():
            if not is_complete(tracker.profile):
                tracker.retest(f"{peer.name} found a partner")

    def _on_stun(self, socket: UdpSocket, data: bytes, source: Address) -> None:
        station = self._stations.get(source.family)
        if station and socket is station.main:
            self._responder.saw_stun_from(source.ip)
            station.answer(data, source)
            self._bindings[source.family].receive(data, source)

    async def _dedicated(self, family: Family) -> list[Address]:
        now = self._host.clock.now()
        if self._stun_servers and now >= self._resolved_until:
            found, fresh_s = [], RESOLVED_FRESH_S
            for server in self._stun_servers:
                try:
                    found += await resolve_server(self._host, server)
                except OSError:
                    fresh_s = UNRESOLVED_FRESH_S
            self._resolved, self._resolved_until = list(dict.fromkeys(found)), now + fresh_s
        towards = self._link.sockets.towards
        return [each for each in self._resolved if each.family is family and towards(each, named=True)]
