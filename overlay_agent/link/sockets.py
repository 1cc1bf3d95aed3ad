"""The node's main UDP sockets, one for each address family, which follow the machine as it changes."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from attrs import frozen

from overlay_agent.base.errors import OverlayError
from overlay_agent.base.host import FAR_AWAY, Host
from overlay_agent.base.signals import Coalescer, Signal, every
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.main_socket import MainSocket
from overlay_agent.link.peer import Peer
from peers.nat64 import TRANSLATED_IP
from peers.scope import may_aim
from planner.address import Address, Family
from planner.scope import Scope, scope_of

# Longer than NATs keep a filter open.
CONTACT_MEMORY_S = 600.0
# An interface comes up in steps: its link, its address, its routes.
SETTLE_S = 0.25


@frozen
class _Attachment:
    """How the machine is connected in one family."""

    ips: tuple[str, ...]
    # The address that the default route sends from.
    outward: str | None
    gateway: str | None


def listens_everywhere(listen: Sequence[Address]) -> bool:
    """One wildcard address stands for every family that the machine has, now or later."""
    return len(listen) <= 1 and all(address.ip == address.family.wildcard for address in listen)


class Sockets:
    def __init__(self, host: Host, listen: Sequence[Address], counts: Counter[str]) -> None:
        self._host = host
        self._network = host.network
        self._counts = counts
        self.everywhere = listens_everywhere(listen)
        self.main: dict[Family, MainSocket] = {}
        # The machine's addresses, its default route or the main port have changed in this family.
        self.changed: Signal[Family] = Signal()
        # A family came up after the start.
        self.added: Signal[MainSocket] = Signal()
        for address in listen:
            try:
                self._add(self._bind(address))
            except OSError as error:
                for socket in self.main.values():
                    socket.close()
                raise OverlayError(
                    f"Cannot listen on {address}: {error.strerror or error}. Choose another with --listen."
                ) from error
        # Tickets and peers remember it.
        self.port = next(iter(self.main.values())).local.port
        # A node that listens on loopback stays on loopback.
        self._confined = all(scope_of(address.ip) is Scope.LOOPBACK for address in listen)
        # Whether the overlay is known to have a member on this machine's loopback.
        self._loopback_in_use = self._confined
        self._attachments = self._look()
        for family in Family:
            self._fit_socket(family)
        if not self._confined:
            host.network.watch(Coalescer(host.clock, SETTLE_S, self._follow))

    @property
    def has_network(self) -> bool:
        """False while none of the addresses that the node listens on is live."""
        return self._confined or any(
            each.ip in self._attachments[each.family].ips for each in self.local_addresses()
        )

    def know_of_member_at(self, address: Address) -> None:
        """The user has named that address, or a reply has come from it. Hearsay does not count."""
        self._loopback_in_use |= scope_of(address.ip) is Scope.LOOPBACK

    def may_aim(self, ip: str, teller: Peer) -> bool:
        """Whether that peer's word is enough to send there a burst, or bytes of the peer's choice."""
        own_ips = [ip for attachment in self._attachments.values() for ip in attachment.ips]
        return may_aim(ip, (path.remote.ip for path in teller.paths.values()), own_ips)

    def _is_off_limits(self, scope: Scope) -> bool:
        """Handshakes and probes may try the LAN on hearsay, since that is how neighbours find each other."""
        return scope is Scope.UNUSABLE or (scope is Scope.LOOPBACK and not self._loopback_in_use)

    def towards(self, address: Address, *, named: bool = False) -> MainSocket | None:
        """The socket to send from; None if this node cannot or must not contact that address.

        `named` says that the address is the user's word, and not a peer's.
        """
        socket = self.main.get(address.family)
        scope = scope_of(address.ip)
        barred = scope is Scope.UNUSABLE if named else self._is_off_limits(scope)
        if socket is None or barred or not address.port:
            return None
        if socket.local.ip == address.family.wildcard:
            return socket if self._network.source_ip(address.ip) else None
        return socket if (scope is Scope.LOOPBACK) == (scope_of(socket.local.ip) is Scope.LOOPBACK) else None

    def may_connect(self, address: Address) -> bool:
        """The same question for TCP, where a proxy may reach what the machine has no route to."""
        scope = scope_of(address.ip)
        return scope is Scope.LOOPBACK if self._confined else not self._is_off_limits(scope)

    def may_be_near(self, address: Address) -> bool:
        """Whether a peer's private address is worth a packet. Providers take one from a server for a scan."""
        source = self._network.source_ip(address.ip)
        return (
            source not in (None, TRANSLATED_IP)
            and scope_of(address.ip) is scope_of(str(source)) is Scope.PRIVATE
            and address not in self.local_addresses()
        )

    def local_addresses(self) -> list[Address]:
        """Where the main sockets are on this machine's networks, the widest and likeliest first."""
        found = []
        for family, socket in self.main.items():
            ips = self._attachments[family].ips if socket.local.ip == family.wildcard else [socket.local.ip]
            found += [Address(ip, socket.local.port) for ip in ips]
        return sorted(found, key=lambda address: -scope_of(address.ip))

    def open_beside(self, family: Family, port: int = 0) -> UdpSocket:
        """Another socket on the main one's address. Raises OSError."""
        return self._bind(Address(self.main[family].local.ip, port))

    def move_to(self, socket: UdpSocket) -> UdpSocket:
        """Makes a socket from `open_beside` the main one. Returns the one before, which is still open."""
        family = socket.local.family
        former = self.main[family].swap(socket)
        if former.local.port == self.port and socket.local.ip != TRANSLATED_IP:
            self.port = socket.local.port
        self.changed.emit(family)
        return former

    def _bind(self, address: Address) -> UdpSocket:
        return self._network.open_udp(address, lambda data, source: None)

    def _add(self, socket: UdpSocket) -> MainSocket:
        main = self.main[socket.local.family] = MainSocket(socket, self._counts)
        every(self._host.clock, CONTACT_MEMORY_S, main.forget_old_contacts)
        return main

    def _look(self) -> dict[Family, _Attachment]:
        if self._confined:
            return dict.fromkeys(Family, _Attachment((), None, None))
        network, ips = self._network, self._network.local_ips()
        return {
            family: _Attachment(
                tuple(ip for ip in ips if Family.of(ip) is family),
                network.source_ip(FAR_AWAY[family]),
                network.gateway() if family is Family.IPV4 else None,
            )
            for family in Family
        }

    def _follow(self) -> None:
        before, self._attachments = self._attachments, self._look()
        for family in Family:
            if before[family] != self._attachments[family]:
                self._fit_socket(family)
                if socket := self.main.get(family):
                    socket.forget_sources()
                    self.changed.emit(family)

    def _fit_socket(self, family: Family) -> None:
        """Opens a family that has come up, and moves IPv4 into or out of translation."""
        attachment, main = self._attachments[family], self.main.get(family)
        translated = attachment.outward == TRANSLATED_IP
        ip = TRANSLATED_IP if translated else family.wildcard
        if not self.everywhere or (main.local.ip == ip if main else not (attachment.ips or translated)):
            return
        # Translated packets leave by an IPv6 socket of their own, which must not take the main one's port.
        for port in [0] if translated else [self.port, 0]:
            try:
                socket = self._bind(Address(ip, port))
            except OSError:
                continue
            if main:
                main.swap(socket).close()
            else:
                self.added.emit(self._add(socket))
            return


def open_sockets(host: Host, listen: Sequence[Address], last_port: int, counts: Counter[str]) -> Sockets:
    """Where any port will do, takes the last run's if it is free."""
    listen = listen or [Address(Family.IPV4.wildcard, 0)]
    if last_port:
        with suppress(OverlayError):
            return Sockets(host, [Address(ip, port or last_port) for ip, port in listen], counts)
    return Sockets(host, listen, counts)
