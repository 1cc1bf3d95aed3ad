"""Keeps a standing partner for a supernode, so that ordinary STUN clients see a two-address server.

RFC 5780 §6 allows that only with the same two ports on both addresses. Without such a partner, the main port
gives no OTHER-ADDRESS and refuses CHANGE-REQUEST. So it does to a client at the partner's own site.
"""

from functools import partial

import trio

from overlay_agent.base.context import NodeContext
from overlay_agent.base.errors import PeerUnreachableError
from overlay_agent.link.layer import LinkLayer
from overlay_agent.link.peer import Peer
from overlay_agent.nat.discovery.responder import PARTNER_TIMEOUT_S, DiscoveryResponder
from overlay_agent.nat.discovery.station import StunStation
from overlay_agent.nat.stun_server import Origin
from overlay_agent.netcheck.service import NetCheck, main_path
from peers.bounded import Backoff
from peers.wire.discovery import MAX_REFLECTED_BYTES, Reflect
from peers.wire.general import Ok
from planner.address import Address, Family
from planner.profile import NatType
from planner.scope import scope_of

FIRST_RETRY_S, LAST_RETRY_S = 2.0, 300.0
MAX_FORWARDING = 256  # replies waiting for the partner's acknowledgement


class PlainClients:
    def __init__(
        self,
        context: NodeContext,
        link: LinkLayer,
        station: StunStation,
        helping: DiscoveryResponder,
        netcheck: NetCheck,
    ) -> None:
        self._context, self._requests, self._station = context, link.requests, station
        self._responder, self._netcheck, self._peers = helping, netcheck, link.peers
        self._family: Family = station.main.local.family
        self._searching = False
        self._partner: Peer | None = None
        self._public: Address | None = None
        self._forwarding = 0
        self._retries = Backoff(FIRST_RETRY_S, LAST_RETRY_S, rng=context.host.rng)

    def review(self) -> None:
        """Cheap enough to call at every change of helpers, role or profile."""
        public = self._responder.own_address(self._family)
        lost = self._partner is not None and not (self._partner.linked and self._eligible())
        if public and (lost or public != self._public):
            self._drop_partner(public)
        if self._partner is None and not self._searching and self._eligible() and self._candidates():
            self._searching = True
            self._context.tasks.start_soon(self._find_partner)

    async def _find_partner(self) -> None:
        try:
            while self._partner is None and self._eligible() and (candidates := self._candidates()):
                await self._ask(*self._context.host.rng.choice(candidates))
                if self._partner is None:
                    await trio.sleep(self._retries.next_pause())
        finally:
            self._searching = False

    def _eligible(self) -> bool:
        # Behind a NAT the second port would need keep-alives, and other people's clients trust what we say.
        netcheck = self._netcheck
        return netcheck.own_record().supernode and netcheck.profile(self._family).type is NatType.OPEN

    def _drop_partner(self, public: Address) -> None:
        self._partner, self._public = None, public
        self._retries.reset()
        self._station.serve_as(public, None)

    def _candidates(self) -> list[tuple[Peer, Address]]:
        """The supernodes that listen on our port."""
        public = self._public
        if public is None:
            return []
        return [
            (peer, path.remote)
            for peer in self._peers
            # This runs at every change of a link, and few pass the first test.
            if peer.record.supernode
            and any(each.remote.port == public.port for each in peer.paths.values())
            and peer.on_udp
            and peer.linked
            and (path := main_path(peer, self._family))
            and path.remote.port == public.port
            and path.remote.ip != public.ip
            and scope_of(path.remote.ip) is scope_of(public.ip)
        ]

    async def _ask(self, peer: Peer, main: Address) -> None:
        if (public := self._public) is None:
            return
        ports = await self._responder.ports_of(peer, self._family)
        try:
            second = Address(main.ip, self._station.second(public.ip).local.port)
        except OSError:
            return
        if (
            ports
            and not ports.translated
            and (ports.main, ports.second) == (main, second)
            and public == self._public
        ):
            self._partner = peer
            forward = partial(self._forward, peer)
            self._station.serve_as(
                public, (Origin(main, partial(forward, True)), Origin(second, partial(forward, False)))
            )

    def _forward(self, partner: Peer, from_main: bool, datagram: bytes, to: Address) -> None:
        def done(result: object) -> None:
            self._forwarding -= 1
            # Silence from a dead partner would look like the client's own filter.
            if isinstance(result, PeerUnreachableError) and self._partner is partner and self._public:
                self._drop_partner(self._public)
                self.review()

        if len(datagram) <= MAX_REFLECTED_BYTES and self._forwarding < MAX_FORWARDING:
            self._forwarding += 1
            self._requests.call(
                partner, Reflect(to, datagram, from_main=from_main), Ok, done, PARTNER_TIMEOUT_S
            )
