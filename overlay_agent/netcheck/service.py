"""Keeps the node's `NetReport` current. `planner.net_report` says how it is made, and what it means.

Three things feed it: the replies to the probes on direct paths, the answers of a STUN server to the main
socket, and the profiles that discovery measures. The paths are the table of observations, so nothing here
can fall out of step with them. An event only marks the report as stale, and the next reader has it made anew.

`changed` is the one signal. It comes after the event has been handled, so a listener never runs in the middle
of a change to a path, and several events in one instant give one call.
"""

from collections.abc import Callable, Iterable

from overlay_agent.base.context import NodeContext
from overlay_agent.base.host import FAR_AWAY
from overlay_agent.base.signals import Coalescer, Signal
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from peers.record import Contact, Record
from planner.address import Address, Family
from planner.causes import Certainty
from planner.net_report import NetReport, Observation, Surroundings, Vantage, make_report
from planner.profile import NatProfile
from planner.scope import Scope, is_private, scope_of


class NetCheck:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        own_record: Callable[[], Record],
        known_supernodes: Callable[[], Iterable[Contact]],
    ) -> None:
        self._network = context.host.network
        self._sockets, self._peers, self._paths = link.sockets, link.peers, link.paths
        self.own_record, self.known_supernodes = own_record, known_supernodes
        # Gives the report before, and the new one.
        self.changed: Signal[NetReport, NetReport] = Signal()
        self._profiles: dict[Family, NatProfile] = {}
        self._by_server: dict[Family, Observation] = {}
        # The paths whose observers have spoken since the last announcement, and what each had said before.
        self._news: dict[Path, Address | None] = {}
        self._rows: dict[Path, Observation] = {}
        self._lan_ips = self._find_lan()
        self._announced = NetReport()
        self._report: NetReport | None = None
        self._announce_soon = Coalescer(context.host.clock, 0, self._announce)
        link.paths.observed.connect(self._on_observed)
        link.paths.proved.connect(self._on_proved)
        link.paths.changed.connect(self.review)
        link.paths.dropped.connect(self.review)
        link.peers.record_changed.connect(self.review)
        link.sockets.changed.connect(self._on_addresses)
        context.problems.watch(self._problem)

    @property
    def report(self) -> NetReport:
        # No event says that a path has come into doubt, or out of it.
        if self._report is None or any(path.suspect is row.alive for path, row in self._rows.items()):
            self._report = self._make_report()
        return self._report

    @property
    def udp_works(self) -> bool:
        """Whether traffic goes over UDP as far as the supernodes are."""
        ips = (each.ip for contact in self.known_supernodes() for each in (*contact.tcp, *contact.udp))
        return self.report.udp_reaches(next((ip for ip in ips if not is_private(ip)), None), in_use=True)

    def address(self, family: Family) -> Address | None:
        return self.report[family].address

    def profile(self, family: Family) -> NatProfile:
        return self.report[family].nat

    def helpers(self) -> list[Peer]:
        """Peers on UDP that see this node from beyond its LAN: homes, other supernodes, and then the rest."""
        report, homes = self.report, self.own_record().homes
        beyond = {each.peer for each in report.observations if report.vantage(each) is not Vantage.INSIDE}
        linked = [peer for peer in self._peers if peer.id in beyond and peer.on_udp and peer.linked]
        return sorted(linked, key=lambda peer: (peer.id not in homes, not peer.record.supernode))

    def outside(self, family: Family) -> list[tuple[Peer, Path]]:
        """The helpers that see the main socket from beyond the outermost NAT, each with its path."""
        report = self.report
        found = [
            (peer, path)
            for peer in self.helpers()
            if (path := main_path(peer, family)) and (row := self._rows.get(path))
            if report.vantage(row) is Vantage.OUTSIDE
        ]
        widest = max((scope_of(path.remote.ip) for _, path in found), default=None)
        return [(peer, path) for peer, path in found if scope_of(path.remote.ip) is widest]

    def take_profile(self, family: Family, profile: NatProfile) -> None:
        self._profiles[family] = profile
        self.review()

    def take_answer(self, server: Address, seen_as: Address) -> None:
        """A STUN server has seen the main socket. Its word stands until the next, or `forget_answer`."""
        last = self._by_server.get(server.family)
        if last is None or (last.at, last.seen_as) != (server, seen_as):
            earlier = last.seen_as if last and last.at == server else None
            self._by_server[server.family] = Observation(server, seen_as, is_news=True, earlier=earlier)
            self.review()

    def forget_answer(self, family: Family) -> None:
        if self._by_server.pop(family, None):
            self.review()

    def review(self, *_: object) -> None:
        """Some of the evidence has changed."""
        self._report = None
        self._announce_soon()

    def _on_proved(self, peer: Peer, path: Path) -> None:
        """Only a probe's reply tells our address, and a node that others call need never probe."""
        self.review()
        known = self._announced[path.remote.family]
        wider = known.address is None or scope_of(known.address.ip) < scope_of(path.remote.ip)
        if not path.tcp and (wider or known.address_certainty is not Certainty.MEASURED):
            self._paths.check(peer, path)

    def _on_observed(self, peer: Peer, path: Path, earlier: Address | None) -> None:
        self._news[path] = earlier
        self.review()
        if earlier and peer.record.supernode and isinstance(path.carrier, MainSocket):
            # Those who share the old view are probably out of date too, and a probe mends their path to us.
            self.ask_again(lambda other: other.carrier is path.carrier and other.observed == earlier)

    def ask_again(self, wanted: Callable[[Path], bool]) -> None:
        for peer in self._peers:
            for path in list(filter(wanted, peer.paths.values())):
                self._paths.check(peer, path)

    def _on_addresses(self, family: Family) -> None:
        self._lan_ips = self._find_lan()
        self._by_server.pop(family, None)
        self.review()

    def _find_lan(self) -> tuple[str, ...]:
        if all(scope_of(each.ip) is Scope.LOOPBACK for each in self._sockets.local_addresses()):
            return ()
        ips = (*map(self._network.source_ip, FAR_AWAY.values()), self._network.gateway())
        return tuple(ip for ip in ips if ip)

    def _make_report(self) -> NetReport:
        own, news = self.own_record(), self._news
        self._rows = {
            path: Observation(
                at=path.remote,
                seen_as=path.observed,
                peer=peer.id,
                supernode=peer.record.supernode,
                advertises=peer.record.udp,
                main_socket=isinstance(path.carrier, MainSocket),
                in_use=path is peer.path,
                alive=not path.suspect,
                is_news=path in news,
                earlier=news.get(path),
            )
            for peer in self._peers
            for path in peer.paths.values()
            if not path.tcp
        }
        records = [own, *(peer.record for peer in self._peers if peer.record.supernode)]
        surroundings = Surroundings(
            local=tuple(self._sockets.local_addresses()),
            lan_ips=self._lan_ips,
            advertised=own.udp,
            public_families=frozenset(
                at.family for each in records for at in each.udp if not is_private(at.ip)
            ),
        )
        observations = [*self._rows.values(), *self._by_server.values()]
        return make_report(observations, self._profiles, surroundings, self._announced)

    def _announce(self) -> None:
        before, self._announced = self._announced, self.report
        self._news.clear()
        for family, answer in self._by_server.items():
            self._by_server[family] = answer._replace(is_news=False, earlier=None)
        if self._announced != before:
            self.changed.emit(before, self._announced)

    def _problem(self) -> str | None:
        view = self.report.false_view
        peer = next((each for each in self._peers if view and each.id == view.peer), None)
        if not (view and view.seen_as and peer):
            return None
        return (
            f"{peer.name} is at the public address {view.at.ip}, yet sees this node at {view.seen_as.ip}. "
            f"Unless both are behind one router, something in front of {peer.name} rewrites senders' "
            "addresses, so it cannot help to open direct paths. Forward its port without masquerading or a "
            "proxy; in Docker, use the host's network."
        )


def main_path(peer: Peer, family: Family) -> Path | None:
    """The widest live UDP path from our main socket, whether or not it is the one in use."""
    live = (
        path
        for path in (peer.path, *peer.paths.values())
        if path and isinstance(path.carrier, MainSocket) and path.remote.family is family and not path.suspect
    )
    return max(live, key=lambda path: scope_of(path.remote.ip), default=None)
