"""The main sockets' public addresses, as linked peers see them."""

from collections import Counter

from overlay_agent.base.signals import Signal
from overlay_agent.link.paths import Paths
from overlay_agent.link.peer import Path, Peer
from overlay_agent.link.sockets import Sockets
from overlay_agent.link.table import PeerTable
from overlay_agent.overlay.own_record import OwnRecord
from peers.scope import Scope, is_private, scope_of
from planner.address import Address, Family


class ReflexiveAddresses:
    def __init__(self, own: OwnRecord, sockets: Sockets, peers: PeerTable, paths: Paths) -> None:
        self._own = own
        self._sockets = sockets
        self._peers = peers
        self._paths = paths
        self._by_peers: dict[Family, Address] = {}
        self._by_server: dict[Family, Address | None] = {}
        # A supernode sees us at another address than it did: the NAT has changed or lost its table.
        self.changed: Signal[Family] = Signal()
        # `mapped` gives another answer than before.
        self.updated: Signal[[]] = Signal()
        paths.observed.connect(self._on_observed)
        paths.sampled.connect(self._learn_again)
        paths.proved.connect(self._ask_if_unknown)
        paths.dropped.connect(self._count_again)
        sockets.changed.connect(self._forget_if_gone)

    def mapped(self, family: Family) -> Address | None:
        """What most peers see. Behind a symmetric NAT only its IP address means anything."""
        by_peers, by_server = self._by_peers.get(family), self._by_server.get(family)
        if by_server and (by_peers is None or scope_of(by_peers.ip) < scope_of(by_server.ip)):
            return by_server
        return by_peers

    def seen_by_server(self, family: Family, address: Address | None) -> None:
        """Takes a STUN server's word, which holds while no peer sees this node from as far away."""
        before = self.mapped(family)
        self._by_server[family] = address
        if self.mapped(family) != before:
            self.updated.emit()

    def inside_views(self) -> list[Peer]:
        """Peers that see this node only at a private address, in an overlay that reaches further."""
        near = [peer for peer in self._peers if peer.on_udp and all(map(is_inside, peer.paths.values()))]
        if not near:
            return near
        records = [self._own.record, *(peer.record for peer in self._peers if peer.record.supernode)]
        wide = {each.family for record in records for each in record.udp if not is_private(each.ip)}
        return [peer for peer in near if peer.path and peer.path.remote.family in wide]

    def _forget_if_gone(self, family: Family) -> None:
        if all(each.family is not family for each in self._sockets.local_addresses()):
            self._by_server.pop(family, None)
            self._by_peers.pop(family, None)
            self.updated.emit()

    def _learn_again(self, peer: Peer, path: Path, rtt_s: float) -> None:
        """An address that comes back as it was is no news to a path that lasted."""
        if path.remote.family not in self._by_peers:
            self._on_observed(peer, path, None)

    def _count_again(self, peer: Peer, dropped: Path) -> None:
        """Paths that a change of address killed outvote the first new one, until they are found dead."""
        known = self._by_peers.get(dropped.remote.family)
        if known is None or dropped.observed != known:
            return
        witnesses = []
        for other in self._peers:
            if (path := other.path) and path.carrier is dropped.carrier and path.observed:
                if path.observed == known:
                    return
                if scope_of(path.observed.ip) >= scope_of(known.ip):
                    witnesses.append((other, path))
        if witnesses:
            self._on_observed(*max(witnesses, key=lambda each: each[0].record.supernode), None)

    def _ask_if_unknown(self, peer: Peer, path: Path) -> None:
        """Only a probe's reply tells our address, and a node that others call need never probe."""
        known = self._by_peers.get(path.remote.family)
        if not path.tcp and (known is None or scope_of(known.ip) < scope_of(path.remote.ip)):
            self._paths.check(peer, path)

    def _on_observed(self, peer: Peer, path: Path, before: Address | None) -> None:
        family = path.remote.family
        socket = self._sockets.main.get(family)
        known = self._by_peers.get(family)
        if path.carrier is not socket or path.observed is None or path.observed == known:
            return
        if path.observed.family is not family:
            # A NAT64 gateway's outside, which says nothing of this family.
            return
        moved = before is not None or (known is not None and known.ip != path.observed.ip)
        seen: Counter[Address] = Counter()
        for other in self._peers:
            for way in list(other.paths.values()):
                if way.carrier is not socket or not way.observed or way.observed.family is not family:
                    continue
                # A spare path counts where it shows more than the one in use, as beside a VPN.
                counts = way is other.path or way is path or (other.path and is_inside(other.path))
                if counts and (other.record.supernode or not peer.record.supernode):
                    seen[way.observed] += 1
                if before is not None and way.observed == before and peer.record.supernode:
                    # Their view is probably outdated too; and a probe from here mends their path to us.
                    self._paths.check(other, way)
        # A peer on our own LAN sees less than one outside. Among equals the present choice sticks.
        best = max(seen, key=lambda address: (scope_of(address.ip), seen[address], address == known))
        if best != known:
            self._by_peers[family] = best
            self.updated.emit()
        if moved and (before is not None or best != known) and (peer.record.supernode or best != known):
            self.changed.emit(family)


def is_inside(path: Path) -> bool:
    """A router that hairpins may show its own LAN address, though the public one was asked."""
    return path.tcp or scope_of((path.observed or path.remote).ip) is Scope.PRIVATE
