"""What a node knows of its own place, and tells a peer."""

from collections.abc import Callable

from attrs import evolve

from overlay_agent.link.layer import LinkLayer
from overlay_agent.nat.overlay_view import OverlayView
from overlay_agent.nat.traversal.advertisement import nat_from
from overlay_agent.nat.traversal.budget import SetbackError
from overlay_agent.nat.traversal.end import Reflector
from overlay_agent.nat.traversal.settings import TraversalSettings
from peers.scope import is_private, scope_of
from peers.wire.traversal import Nat, NatAdvertisement
from planner.address import Address, Family
from planner.profile import NatProfile
from planner.traversal.plan import Finding


class OwnAdvertisement:
    def __init__(
        self,
        settings: TraversalSettings,
        link: LinkLayer,
        view: OverlayView,
        profile: Callable[[Family], NatProfile],
    ) -> None:
        self._settings = settings
        self._link = link
        self._view = view
        self._profile = profile
        self._unanswered = 0
        self.priming_ttl = settings.priming_ttl

    @property
    def max_sockets(self) -> int:
        return min(self._settings.peer_sockets, self._settings.sockets)

    def keep_ttl(self, ttl: int) -> None:
        self.priming_ttl = ttl

    def now(self, leads: bool = False) -> NatAdvertisement:
        return NatAdvertisement(
            nats=tuple(self._nat(family) for family in self._link.sockets.main),
            max_method=self._settings.max_method,
            max_sockets=self.max_sockets,
            priming_ttl=self.priming_ttl,
            leads=leads,
        )

    def advertised(self, family: Family) -> list[Address]:
        return [address for address in self._view.advertised() if address.family is family]

    def local(self, family: Family) -> list[Address]:
        return [address for address in self._link.sockets.local_addresses() if address.family is family]

    def presumed(self, family: Family) -> Address | None:
        """Nobody outside sees a node on its hub's LAN. It probably has the hub's address and its own port."""
        mapped = self._view.mapped(family) or self._profile(family).mapped
        if family is not Family.IPV4 or (mapped and not is_private(mapped.ip)) or self.advertised(family):
            return None
        for peer in self._link.peers:
            path = peer.path if peer.record.supernode and peer.on_udp else None
            if path and is_private((path.observed or path.remote).ip):
                for address in peer.record.udp:
                    if address.family is family and not is_private(address.ip):
                        return Address(address.ip, self._link.sockets.main[family].local.port)
        return None

    def _nat(self, family: Family) -> Nat:
        if presumed := self.presumed(family):
            return Nat(family=family, udp=True, mapped=(presumed,))
        profile = self._profile(family)
        advertised = self.advertised(family)
        mapped = self._view.mapped(family) or profile.mapped
        # No supernode may have this family. A public address of our own then needs no one to see it.
        untested = mapped is None
        if untested:
            mapped = next((each for each in advertised + self.local(family) if not is_private(each.ip)), None)
        nat = nat_from(family, profile, mapped)
        return evolve(
            nat, nat=False if untested and mapped and not advertised else nat.nat, advertised=bool(advertised)
        )

    def reflector(self, family: Family) -> Reflector:
        """A member to ask for a mapped address: one far out, so that it sees the outermost NAT."""
        helpers = self._view.helpers()
        # Only a member that advertises its address can be reached from a new socket.
        reachable = [peer for peer in helpers if peer.record.udp] or helpers
        paths = [peer.path for peer in reachable if peer.linked and peer.on_udp]
        near = [
            Reflector(path.remote, path.round_trip) for path in paths if path and path.remote.family is family
        ]
        far = [
            Reflector(at, peer.round_trip)
            for peer in reachable
            for at in peer.record.udp
            if at.family is family
        ]
        found = [each for each in near or far if self._link.sockets.towards(each.address)]
        if not found:
            raise SetbackError(Finding.NO_MEASUREMENT)
        widest = max(scope_of(each.address.ip) for each in found)
        found = [each for each in found if scope_of(each.address.ip) is widest]
        return found[self._unanswered % len(found)]

    def try_next_reflector(self) -> None:
        self._unanswered += 1
