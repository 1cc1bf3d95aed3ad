"""What a node knows of its own place, and tells a peer."""

from attrs import evolve

from overlay_agent.link.layer import LinkLayer
from overlay_agent.nat.traversal.advertisement import nat_from
from overlay_agent.nat.traversal.budget import SetbackError
from overlay_agent.nat.traversal.end import Reflector
from overlay_agent.nat.traversal.settings import TraversalSettings
from overlay_agent.netcheck.service import NetCheck
from peers.wire.traversal import Nat, NatAdvertisement
from planner.address import Address, Family
from planner.scope import is_private, scope_of
from planner.traversal.plan import Finding


class OwnAdvertisement:
    def __init__(self, settings: TraversalSettings, link: LinkLayer, netcheck: NetCheck) -> None:
        self._settings = settings
        self._link = link
        self._netcheck = netcheck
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
        return [address for address in self._netcheck.own_record().udp if address.family is family]

    def local(self, family: Family) -> list[Address]:
        return [address for address in self._link.sockets.local_addresses() if address.family is family]

    def presumed(self, family: Family) -> Address | None:
        return self._netcheck.report[family].presumed

    def _nat(self, family: Family) -> Nat:
        known = self._netcheck.report[family]
        if known.presumed:
            return Nat(family=family, udp=True, mapped=(known.presumed,))
        advertised, mapped = self.advertised(family), known.address
        # No supernode may have this family. A public address of our own then needs no one to see it.
        untested = mapped is None
        if untested:
            mapped = next((each for each in advertised + self.local(family) if not is_private(each.ip)), None)
        nat = nat_from(family, known.nat, mapped)
        return evolve(
            nat, nat=False if untested and mapped and not advertised else nat.nat, advertised=bool(advertised)
        )

    def reflector(self, family: Family) -> Reflector:
        """A member to ask for a mapped address: one far out, so that it sees the outermost NAT."""
        helpers = self._netcheck.helpers()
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
