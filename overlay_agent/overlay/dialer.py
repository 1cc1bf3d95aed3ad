"""Opening a direct link to a known address: over UDP, or over TCP where UDP gets nowhere.

A contact's addresses become one ranked list, and the list is raced. The widest UDP address of each family
starts at once, the other UDP addresses a moment later, and TCP last, and only while UDP does not seem to
work. The first handshake that is answered wins. One that is answered later still proves its path, and the
link layer then chooses among the paths by measuring them.
"""

from collections.abc import Callable, Sequence
from functools import partial

import trio
from attrs import frozen

from overlay_agent.base.context import NodeContext
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.path import Carrier
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import awaited
from overlay_agent.netcheck.service import NetCheck
from overlay_agent.overlay.own_record import OwnRecord
from overlay_agent.overlay.peer_cache import PeerCache
from overlay_agent.overlay.tries import Done, SharedTries, race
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


@frozen
class _Candidate:
    address: Address
    tcp: bool = False
    # How long those ranked before it get to answer alone.
    wait_s: float = 0.0


class Dialer:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        netcheck: NetCheck,
        peer_cache: PeerCache,
        dial_tcp: Callable[[Address, Sequence[HostName]], Carrier],
        own: OwnRecord,
    ) -> None:
        self._own = own
        self._netcheck = netcheck
        self._clock = context.host.clock
        self._sockets = link.sockets
        self._peers = link.peers
        self._handshakes = link.handshakes
        self._round_trip = link.round_trip
        self._peer_cache = peer_cache
        self._book = peer_cache.book
        self._dial_tcp = dial_tcp
        self._tries = SharedTries(context.tasks.start_soon)
        self._tcp_tries = SharedTries(context.tasks.start_soon)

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
            self._tries.join(contact.id, partial(self._race, contact), done)

    def knock(self, peer: Peer, addresses: Sequence[Address]) -> None:
        """Dials a linked peer at other addresses, to hear whether another key has taken its place there."""
        for address in addresses:
            tcp = not peer.on_udp and self._sockets.may_connect(address)
            if tcp or self._sockets.towards(address):
                self._shake(peer.record.contact, _Candidate(address, tcp), lambda peer: None)

    def add_tcp(self, peer: Peer) -> None:
        """Opens a connection beside a UDP path that loses data, so that the two can be compared."""
        contact = peer.record.contact
        if not any(path.tcp for path in peer.paths.values()):
            doors = [_Candidate(address, tcp=True) for address in self._tcp_candidates(contact)]
            tries = [partial(awaited, partial(self._shake, contact, each)) for each in doors]
            self._tcp_tries.join(peer.id, partial(race, tries))

    def _ranked(self, contact: Contact) -> list[_Candidate]:
        first, rest = dialling_order(self.udp_candidates(contact))
        doors = self._tcp_candidates(contact) if self._needs_tcp(contact) else []
        udp_wait_s = self._round_trip.allow(UDP_HEAD_START)
        tcp_wait_s = self._round_trip.allow(TCP_HEAD_START) if first else 0
        return [
            *(_Candidate(address) for address in first),
            *(_Candidate(address, wait_s=udp_wait_s) for address in rest),
            *(_Candidate(address, tcp=True, wait_s=tcp_wait_s) for address in doors),
        ]

    async def _race(self, contact: Contact) -> Peer | None:
        peer = await race([partial(self._try, contact, each) for each in self._ranked(contact)])
        if peer is None:
            self._book.failed(contact.id, self._clock.now())
        return peer

    async def _try(self, contact: Contact, candidate: _Candidate) -> Peer | None:
        if candidate.wait_s:
            await trio.sleep(candidate.wait_s)
            if candidate.tcp and not self._needs_tcp(contact):
                return None
        return await awaited(partial(self._shake, contact, candidate))

    def _shake(self, contact: Contact, candidate: _Candidate, done: Done) -> None:
        """A connection that fails is left to the transport's own limits: a late answer still counts."""
        address = candidate.address
        carrier = self._connect(contact, address) if candidate.tcp else self._sockets.main[address.family]
        timeout = TCP_TIMEOUT_S if candidate.tcp else UDP_TIMEOUT_S
        self._handshakes.begin(
            contact, (carrier, address), lambda data: carrier.send(data, address), timeout, done
        )

    def _connect(self, contact: Contact, address: Address) -> Carrier:
        # A name's port stands for the main one. The others are the same under any name.
        is_main = address.port in (each.port for each in contact.udp)
        names = [
            name if is_main else HostName(name.host, address.port)
            for name in self._peer_cache.names_of(contact.id)
        ]
        return self._dial_tcp(address, names)
