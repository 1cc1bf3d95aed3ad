"""Helping other members with their discovery: as the peer that they ask, or as that peer's partner."""

from collections.abc import Awaitable, Callable, Mapping

from overlay_agent.base.errors import OverlayError, RefusedError
from overlay_agent.base.host import Host
from overlay_agent.base.signals import every
from overlay_agent.link.path import Path
from overlay_agent.link.peer import Peer
from overlay_agent.link.requests import Requests
from overlay_agent.link.sockets import Sockets
from overlay_agent.nat.discovery.servers import could_share_a_pool
from overlay_agent.nat.discovery.station import MAPPED_FRESH_S, StunStation
from overlay_agent.nat.stun_server import is_reply_for
from overlay_agent.netcheck.service import NetCheck, main_path
from peers.bounded import Recent, TokenBucket, put_newest
from peers.round_trip import Deadline
from peers.stun import MessageClass, StunMessage, encode
from peers.wire.codec import NodeId
from peers.wire.discovery import AskAgain, AskPair, AskPorts, Knock, Knocked, Pairing, Ports, Reflect
from peers.wire.general import Ok
from planner.address import Address, Family
from planner.profile import Allocation, Dependence, NatProfile, NatType
from planner.scope import scope_of

PARTNER_TIMEOUT_S = 1.5  # three of these fit in the asker's ASK_TIMEOUT_S
LOOK_DEADLINE = Deadline(floor_s=0.25, timeouts=1)
PARTNERS_ASKED = 3
PORTS_FRESH_S = 120.0
ADDRESS_MEMORY_S = 300.0  # far longer than a test, or than a budget takes to refill
MAX_REMEMBERED = 256  # partners, members waiting for one, targets, and STUN sources
# Replies sent on a member's word, in packets of this many bytes: a second, and at once. One target's share
# covers a dozen members behind one NAT that start together.
PACKET_BYTES = 100
TARGET_BUDGET, TOTAL_BUDGET = (32, 192), (500, 2000)


class DiscoveryResponder:
    def __init__(
        self,
        host: Host,
        sockets: Sockets,
        requests: Requests,
        stations: Mapping[Family, StunStation],
        netcheck: NetCheck,
        dedicated: Callable[[Family], Awaitable[list[Address]]],
    ) -> None:
        self._dedicated = dedicated
        self._host, self._sockets, self._requests = host, sockets, requests
        self._stations, self._netcheck = stations, netcheck
        self._partners: dict[tuple[NodeId, Family], tuple[Peer, Ports, float]] = {}
        self._waiting: dict[NodeId, tuple[Peer, Family]] = {}
        self._targets: Recent[str, TokenBucket] = Recent(MAX_REMEMBERED)
        self._total = TokenBucket(*TOTAL_BUDGET)
        self._stun_sources: Recent[str, None] = Recent(MAX_REMEMBERED)
        for table in (self._targets, self._stun_sources):
            every(host.clock, ADDRESS_MEMORY_S, table.age)
        requests.serve_async(AskPair, self._on_ask_pair)
        requests.serve_async(AskPorts, self._on_ask_ports)
        requests.serve_async(Knock, self._on_knock)
        requests.serve_async(Reflect, self._on_reflect)

    def saw_stun_from(self, ip: str) -> None:
        self._stun_sources[ip] = None

    def helpers_changed(self) -> None:
        for peer, family in list(self._waiting.values()):
            if not peer.linked or self._candidates(peer, family):
                del self._waiting[peer.id]
                if peer.linked:
                    self._requests.tell(peer, AskAgain())

    async def ports_of(self, peer: Peer, family: Family) -> Ports | None:
        if known := self._known_ports(peer, family):
            return known
        try:
            ports = await self._requests.ask(peer, AskPorts(family), Ports, PARTNER_TIMEOUT_S)
        except OverlayError:
            return None
        fresh_s = MAPPED_FRESH_S / 2 if ports.translated or not ports.main else PORTS_FRESH_S
        entry = (peer, ports, self._host.clock.now() + fresh_s)
        put_newest(self._partners, (peer.id, family), entry, MAX_REMEMBERED)
        return ports

    def _known_ports(self, peer: Peer, family: Family) -> Ports | None:
        known = self._partners.get((peer.id, family))
        return known[1] if known and known[0] is peer and known[2] > self._host.clock.now() else None

    def own_address(self, family: Family) -> Address | None:
        """Where others would find the main socket."""
        if mapped := self._netcheck.address(family):
            return mapped
        return next((each for each in self._sockets.local_addresses() if each.family is family), None)

    async def _on_ask_ports(self, asker: Peer, ask: AskPorts) -> Ports:
        # Its record may lag behind its promotion. To agree now and refuse to send later would fake a filter.
        if not asker.record.supernode:
            raise RefusedError("it is a partner only to supernodes")
        return await self._own_ports(ask.family, asker)

    def _address_asked(self, family: Family, at: Address | None) -> Address | None:
        """A machine with several addresses must help from the one that the member knows."""
        return (
            at
            if at and at in self._sockets.local_addresses() and at.family is family
            else self.own_address(family)
        )

    async def _own_ports(self, family: Family, asker: Peer, at: Address | None = None) -> Ports:
        station, public = self._stations.get(family), self._address_asked(family, at)
        if station is None or public is None:
            raise RefusedError(f"it has no IPv{family} address")
        profile = self._netcheck.profile(family)
        reachable = self._netcheck.own_record().supernode or profile.type in (NatType.OPEN, NatType.FULL_CONE)
        translated = public not in self._sockets.local_addresses()
        second = None
        try:
            if not translated:
                second = Address(public.ip, station.second(public.ip).local.port)
            elif Dependence.INDEPENDENT in profile.possible_mappings:
                second = await self._translated_second(station, public, profile, asker)
        except OSError:
            pass  # out of sockets: the asker does without a second port
        return Ports(public if reachable else None, second, translated)

    async def _translated_second(
        self, station: StunStation, public: Address, profile: NatProfile, asker: Peer
    ) -> Address | None:
        # Only a supernode answers a stranger's port. Other members' filters would keep it out.
        supernodes = (peer for peer in (*self._netcheck.helpers(), asker) if peer.record.supernode)
        paths = (main_path(peer, public.family) for peer in supernodes)
        mirrors = [*(path.remote for path in paths if path), *await self._dedicated(public.family)]
        if mirror := next((each for each in mirrors if scope_of(each.ip) is scope_of(public.ip)), None):
            return await station.second_as_seen_by(mirror, public.ip, asker.round_trip.allow(LOOK_DEADLINE))
        # A lone hub. One-to-one NATs and most routers keep the port, and a wrong guess is only silence.
        keeps_ports = profile.allocation in (Allocation.PRESERVING, Allocation.UNKNOWN)
        return Address(public.ip, station.second(public.ip).local.port) if keeps_ports else None

    def _path_to_asker(self, peer: Peer, family: Family) -> Path:
        path, public = main_path(peer, family), self.own_address(family)
        if path is None or public is None:
            raise RefusedError(f"it has no direct IPv{family} path to us")
        if self._netcheck.address(family) and scope_of(path.remote.ip) < scope_of(public.ip):
            raise RefusedError("it is on our side of the NAT")
        if len(self._netcheck.profile(family).public_ips) > 1:
            raise RefusedError("its own NAT uses several addresses")
        return path

    def _candidates(self, asker: Peer, family: Family) -> list[Peer]:
        """Members on a third IP address, the likeliest to be reachable first."""
        asker_path, public = main_path(asker, family), self.own_address(family)
        if asker_path is None or public is None or not self._netcheck.own_record().supernode:
            return []
        taken, scope = (asker_path.remote.ip, public.ip), scope_of(asker_path.remote.ip)
        found = []
        for peer in self._netcheck.helpers():
            path = main_path(peer, family)
            addresses = [path.remote] if path else [each for each in peer.record.udp if each.family is family]
            if (
                peer is not asker
                and addresses
                and addresses[0].ip not in taken
                and scope_of(addresses[0].ip) is scope
            ):
                found.append(peer)
        return sorted(found, key=lambda peer: (not peer.record.supernode, not peer.record.udp))

    async def _on_ask_pair(self, asker: Peer, ask: AskPair) -> Pairing:
        family = ask.family
        self._path_to_asker(asker, family)
        second = (await self._own_ports(family, asker, ask.at)).second
        candidates = self._candidates(asker, family)
        candidates = [peer for peer in candidates if peer.id not in ask.avoid] or candidates
        # One that has just served needs no asking.
        candidates.sort(key=lambda peer: not (self._known_ports(peer, family) or Ports()).main)
        offers = []
        for peer in candidates[:PARTNERS_ASKED]:
            if ports := await self.ports_of(peer, family):
                seen = path.remote if (path := main_path(peer, family)) else None
                offers.append(Pairing(second, peer.id, ports.main, ports.second, seen))
                if ports.main:
                    break
        if not candidates:
            put_newest(self._waiting, asker.id, (asker, family), MAX_REMEMBERED)
        return max(
            offers,
            key=lambda offer: (bool(offer.partner_main), bool(offer.partner_second)),
            default=Pairing(second),
        )

    async def _on_knock(self, asker: Peer, knock: Knock) -> Knocked:
        to, family = knock.to, knock.to.family
        seen = self._path_to_asker(asker, family).remote.ip
        if to.ip != seen and not (to.ip in self._stun_sources and could_share_a_pool(to.ip, seen)):
            raise RefusedError("it has not seen us at that address")
        datagram = encode(
            StunMessage(transaction=knock.transaction, kind=MessageClass.SUCCESS, xor_mapped_address=to)
        )
        own = knock.own and await self._send(Reflect(to, datagram, knock.copies), knock.at)
        partner = self._partners.get((knock.partner, family)) if knock.partner else None
        if partner:
            try:
                await self._requests.ask(
                    partner[0], Reflect(to, datagram, knock.copies), Ok, 2 * PARTNER_TIMEOUT_S
                )
            except OverlayError:
                partner = None
        return Knocked(own, partner is not None)

    async def _on_reflect(self, peer: Peer, reflect: Reflect) -> None:
        # Only a supernode's word is taken for where someone is, and never for a place nearer to us than it.
        allowed = peer.record.supernode and self._sockets.may_aim(reflect.to.ip, peer)
        if not allowed or not is_reply_for(reflect.datagram, reflect.to) or not await self._send(reflect):
            raise RefusedError("it will not send that")

    async def _send(self, reflect: Reflect, at: Address | None = None) -> bool:
        to, now = reflect.to, self._host.clock.now()
        public = self._address_asked(to.family, at)
        if public is None or self._sockets.towards(to) is None:
            return False
        bucket = self._targets.get(to.ip) or TokenBucket(*TARGET_BUDGET)
        self._targets[to.ip] = bucket
        cost = reflect.copies * (1 + len(reflect.datagram) // PACKET_BYTES)
        if not (bucket.take(now, cost) and self._total.take(now, cost)):
            return False
        station = self._stations[to.family]
        return await station.send_copies(
            reflect.datagram, to, reflect.copies, None if reflect.from_main else public.ip
        )
