"""Opening a direct link to a known address: over UDP, or over TCP where UDP gets nowhere."""

from collections.abc import Callable, Sequence
from functools import partial

from overlay_agent.base.host import Clock
from overlay_agent.link.handshakes import first_success
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Carrier, Peer
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.peer_cache import PeerCache
from overlay_agent.overlay.shared_tries import Done, SharedTries, SharedTry
from peers.candidates import dialling_order
from peers.record import Contact
from peers.round_trip import Deadline
from peers.ticket import HostName
from peers.wire.codec import NodeId
from planner.address import Address

# Four tries of the handshake. `Handshakes` stretches both on a slow line.
UDP_TIMEOUT_S = 2.2
TCP_TIMEOUT_S = 4.0
# A handshake costs both ends a key exchange, so the likeliest addresses get this long to answer alone.
UDP_HEAD_START = Deadline(0.3, 0.25)
TCP_HEAD_START = Deadline(1.2, 1)
# After this many failures TCP is tried although UDP seems to work. After more, the other is most likely
# gone, and only a node with no other way in goes on trying.
FAILURES_FOR_TCP = range(2, 6)


class Dialer:
    def __init__(
        self,
        clock: Clock,
        link: LinkLayer,
        netcheck: NetCheck,
        peer_cache: PeerCache,
        dial_tcp: Callable[[Address, Sequence[HostName]], Carrier],
        own: OwnRecord,
    ) -> None:
        self._own = own
        self._netcheck = netcheck
        self._clock = clock
        self._sockets = link.sockets
        self._peers = link.peers
        self._handshakes = link.handshakes
        self._round_trip = link.round_trip
        self._peer_cache = peer_cache
        self._book = peer_cache.book
        self._dial_tcp = dial_tcp
        self._tries = SharedTries()
        self._tcp_tries = SharedTries()

    @property
    def udp_works(self) -> bool:
        return self._netcheck.udp_works

    def _needs_tcp(self, contact: Contact) -> bool:
        """UDP may work to others, and be blocked at this one's end."""
        entry = self._book.get(contact.id)
        if entry and entry.failures >= FAILURES_FOR_TCP.start:
            has_way_in = self._netcheck.report.udp_to_supernode
            if not has_way_in or (self._own.is_supernode and entry.failures in FAILURES_FOR_TCP):
                return True
        return not self.udp_works

    def udp_candidates(self, contact: Contact) -> list[Address]:
        near = [each for each in contact.private if self._sockets.may_be_near(each)]
        return [each for each in dict.fromkeys((*contact.udp, *near)) if self._sockets.towards(each)]

    def _tcp_candidates(self, contact: Contact) -> list[Address]:
        """A partner is remembered by its last path alone, and the book may know more."""
        entry = self._book.get(contact.id)
        doors = contact.tcp or (entry.contact.tcp if entry else ())
        return [each for each in doors if self._sockets.may_connect(each)]

    def can_try(self, contact: Contact) -> bool:
        return bool(self.udp_candidates(contact) or self._tcp_candidates(contact))

    def is_dialing(self, peer_id: NodeId) -> bool:
        return peer_id in self._tries

    def link(self, contact: Contact, done: Done = lambda peer: None) -> None:
        """Calls `done` once, with the peer or with None."""
        if (peer := self._peers.get(contact.id)) and peer.linked:
            done(peer)
        else:
            self._tries.join(contact.id, done, partial(self._race, contact))

    def knock(self, peer: Peer, addresses: Sequence[Address]) -> None:
        """Dials a linked peer at other addresses, to hear whether another key has taken its place there."""
        for address in addresses:
            if not peer.on_udp and self._sockets.may_connect(address):
                self._over_tcp(peer.record.contact, address, lambda peer: None)
            elif self._sockets.towards(address):
                self._over_udp(peer.record.contact, address, lambda peer: None)

    def add_tcp(self, peer: Peer) -> None:
        """Opens a connection beside a UDP path that loses data, so that the two can be compared."""
        contact = peer.record.contact

        def start(shared: SharedTry) -> None:
            report = first_success(len(addresses), shared.finish)
            for address in addresses:
                self._over_tcp(contact, address, report)

        addresses = self._tcp_candidates(contact)
        if not any(path.tcp for path in peer.paths.values()):
            self._tcp_tries.join(peer.id, lambda peer: None, start)

    def _race(self, contact: Contact, shared: SharedTry) -> None:
        def finish(peer: Peer | None) -> None:
            if peer is None:
                self._book.failed(contact.id, self._clock.now())
            shared.finish(peer)

        def later_udp(address: Address) -> None:
            if not shared.over:
                self._over_udp(contact, address, report)

        def later_tcp(address: Address) -> None:
            if shared.over or not self._needs_tcp(contact):
                report(None)
            else:
                self._over_tcp(contact, address, report)

        first, rest = dialling_order(self.udp_candidates(contact))
        tcp = self._tcp_candidates(contact) if self._needs_tcp(contact) else []
        report = first_success(len(first) + len(rest) + len(tcp), finish)
        for address in first:
            self._over_udp(contact, address, report)
        for addresses, start, head_start in (
            (rest, later_udp, UDP_HEAD_START),
            (tcp, later_tcp, TCP_HEAD_START),
        ):
            wait = self._round_trip.allow(head_start) if first else 0
            for address in addresses:
                self._clock.call_later(wait, partial(shared.step(start), address))

    def _over_udp(self, contact: Contact, address: Address, done: Done) -> None:
        self._shake(contact, self._sockets.main[address.family], address, UDP_TIMEOUT_S, done)

    def _over_tcp(self, contact: Contact, address: Address, done: Done) -> None:
        """A connection that fails is left to the transport's own limits: a late answer still counts."""
        # A name's port stands for the main one. The others are the same under any name.
        is_main = address.port in (each.port for each in contact.udp)
        names = [
            name if is_main else HostName(name.host, address.port)
            for name in self._peer_cache.names_of(contact.id)
        ]
        self._shake(contact, self._dial_tcp(address, names), address, TCP_TIMEOUT_S, done)

    def _shake(
        self, contact: Contact, carrier: Carrier, address: Address, timeout: float, done: Done
    ) -> None:
        self._handshakes.begin(
            contact, (carrier, address), lambda data: carrier.send(data, address), timeout, done
        )
