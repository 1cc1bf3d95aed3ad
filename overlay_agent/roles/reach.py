"""The addresses at which this node might be reached, and what is known of the one that its role rests on."""

from collections.abc import Sequence

from overlay_agent.base.host import Clock
from overlay_agent.base.signals import Signal
from overlay_agent.link.sockets import Sockets
from overlay_agent.netcheck.service import NetCheck
from peers.contact_book import ContactBook
from peers.record import MAX_ADDRESSES
from planner.address import Address, Family
from planner.profile import Dependence, NatType
from planner.role.fitness import OPEN_TYPES, Reachability
from planner.scope import Scope, scope_of

# After a NAT has lost its table, peers differ until each has been probed again.
PORTS_SETTLE_S = 8.0

# What a trial holds for. With few helpers the type stays unknown, however the filter changes.
Conditions = tuple[Address | None, NatType, Dependence]


class Reach:
    def __init__(self, clock: Clock, sockets: Sockets, netcheck: NetCheck, book: ContactBook) -> None:
        self._clock = clock
        self._sockets = sockets
        self._netcheck = netcheck
        self._profile = netcheck.profile
        self._book = book
        # What the operator named, and what the router says that it has mapped.
        self.named: Sequence[Address] = ()
        self.port_mapped: Address | None = None
        self._trial: tuple[Conditions, bool] | None = None
        self._ports_differ_since: float | None = None
        self.changed: Signal[[]] = Signal()

    def set_named(self, addresses: Sequence[Address]) -> None:
        self.named = addresses
        self.changed.emit()

    def set_port_mapped(self, address: Address | None) -> None:
        self.port_mapped, self._trial = address, None
        self.changed.emit()

    def _claim(self, family: Family) -> Address | None:
        claims = (*self.named, self.port_mapped)
        return next((each for each in claims if each and each.family is family), None)

    def _address_in(self, family: Family) -> Address | None:
        return (
            (self._claim(family) or self._netcheck.address(family)) if family in self._sockets.main else None
        )

    @property
    def address(self) -> Address | None:
        """The one that the role rests on: IPv4 where there is one, since most members have no other."""
        return self._address_in(Family.IPV4) or self._address_in(Family.IPV6)

    @property
    def nat(self) -> NatType:
        if address := self.address:
            return self._profile(address.family).type
        blocked = any(self._profile(family).type is NatType.UDP_BLOCKED for family in self._sockets.main)
        return NatType.UDP_BLOCKED if blocked else NatType.UNKNOWN

    def advertised(self, untested: bool) -> tuple[Address, ...]:
        """With `untested`, the local addresses too: joiners need something to try."""
        addresses = [each for each in (self.address, *self.named) if each]
        second = self._address_in(Family.IPV6)
        if second and (self._claim(Family.IPV6) or self._profile(Family.IPV6).type in OPEN_TYPES):
            addresses.append(second)
        for local in self._sockets.local_addresses():
            known = self._address_in(local.family)
            if self._claim(local.family) or (
                self._profile(local.family).type is NatType.FIREWALL and not untested
            ):
                continue
            unproven = known is None or known == local or scope_of(known.ip) < scope_of(local.ip)
            if untested or (unproven and (known or scope_of(local.ip) is Scope.PUBLIC)):
                addresses.append(local)
        if not addresses:
            addresses = [Address("127.0.0.1", each.local.port) for each in self._sockets.main.values()][:1]
        return tuple(dict.fromkeys(addresses))[:MAX_ADDRESSES]

    @property
    def conditions(self) -> Conditions:
        address = self.address
        return address, self.nat, self._profile(address.family).filtering if address else Dependence.UNKNOWN

    @property
    def opened(self) -> bool | None:
        """What the last trial showed, if the address and the NAT are still the same."""
        return self._trial[1] if self._trial and self._trial[0] == self.conditions else None

    def note_trial(self, conditions: Conditions, opened: bool) -> None:
        self._trial = (conditions, opened)

    def forget_trial(self) -> None:
        self._trial = None

    def compare_ports(self) -> None:
        """The main socket's own mappings show a changed NAT even where discovery has too few helpers."""
        address = self.address
        rests_on_cone = (
            address and not self._claim(address.family) and (self.nat is NatType.FULL_CONE or self.opened)
        )
        if not (address and rests_on_cone and self._netcheck.report[address.family].ports_differ):
            self._ports_differ_since = None
        elif self._ports_differ_since is None:
            self._ports_differ_since = self._clock.now()
            self._netcheck.ask_again(lambda path: bool(path.observed and path.observed.ip == address.ip))
            self._clock.call_later(PORTS_SETTLE_S + 1, self.changed.emit)

    def facts(self) -> Reachability:
        if (address := self.address) is None:
            return Reachability()
        profile, scope, since = self._profile(address.family), scope_of(address.ip), self._ports_differ_since
        return Reachability(
            address=str(address),
            claimed=address == self._claim(address.family),
            loopback=scope is Scope.LOOPBACK,
            hidden=scope is not Scope.PUBLIC and self._overlay_is_public(),
            keeps_port=address.port == self._sockets.main[address.family].local.port,
            ports_differ=since is not None and self._clock.now() - since >= PORTS_SETTLE_S,
            opened=self.opened,
            udp=profile.udp,
            translated=profile.nat,
            mapping=profile.mapping,
            filtering=profile.filtering,
            mapping_depends=Dependence.INDEPENDENT not in profile.possible_mappings,
            filtering_depends=Dependence.INDEPENDENT not in profile.possible_filterings,
            unknown_because=profile.unknown.get("filtering") or profile.unknown.get("mapping") or "",
        )

    def _overlay_is_public(self) -> bool:
        """Also while they are out of reach, or a LAN would form an overlay of its own in each outage."""
        known = (entry.contact.udp[0] for entry in self._book if entry.contact.udp)
        return any(scope_of(address.ip) is Scope.PUBLIC for address in known)
