"""A node as half of a STUN server: its main port and a second one, for one address family."""

from functools import partial

import trio

from overlay_agent.base.host import Host
from overlay_agent.base.sockets import Sent, UdpSocket
from overlay_agent.nat.discovery.filtering import COPY_SPACING_S
from overlay_agent.nat.stun_server import Origin, StunEndpoint, StunServer
from overlay_agent.netcheck.stun_client import Client, wait_for_lock
from peers.scope import may_aim
from peers.stun import Change
from planner.address import Address

# Supernodes on one port thus share their second port too, as plain clients require. It is not the next
# port, where another node on this machine is likely to want to listen.
SECOND_PORT_OFFSET = 10007
MAPPED_FRESH_S = 8.0  # under the shortest bindings
LOOK_TRIES = 4


class StunStation:
    def __init__(self, host: Host, main: UdpSocket, server: StunServer, mapping_lock: trio.Lock) -> None:
        self.main = main
        self._host = host
        self._server = server
        self._mapping_lock = mapping_lock
        # By local IP address. A wildcard would send from whichever the routes prefer.
        self._seconds: dict[str, UdpSocket] = {}
        # By the local IP address of the second port; None is the main port. With the partner, or not.
        self._endpoints: dict[tuple[str | None, bool], StunEndpoint] = {}
        self._public = main.local
        self._partner: tuple[Origin, Origin] | None = None
        self._client = Client(host, main.local.ip)
        self._second_mapped: Address | None = None
        self._second_mapped_at = float("-inf")

    def second(self, public_ip: str) -> UdpSocket:
        """The second port of that address. Opened at first need, as most nodes never help. Raises OSError."""
        network, (ip, port) = self._host.network, self.main.local
        if ip == self.main.local.family.wildcard:
            own = public_ip in self._seconds or public_ip in network.local_ips()
            ip = public_ip if own else network.source_ip(public_ip) or ip
        if ip not in self._seconds:
            port += SECOND_PORT_OFFSET if port + SECOND_PORT_OFFSET <= 65535 else -SECOND_PORT_OFFSET
            try:
                self._seconds[ip] = network.open_udp(Address(ip, port), partial(self._on_second, ip))
            except OSError:
                self._seconds[ip] = network.open_udp(Address(ip, 0), partial(self._on_second, ip))
        return self._seconds[ip]

    def close_seconds(self) -> None:
        """The machine's addresses, or the main port, have changed."""
        while self._seconds:
            self._seconds.popitem()[1].close()
        self._endpoints.clear()
        self._second_mapped_at = float("-inf")

    def serve_as(self, public: Address, partner: tuple[Origin, Origin] | None) -> None:
        """`partner` is its main port and its second. With one, plain clients get the whole of RFC 5780."""
        self._public, self._partner = public, partner
        self._endpoints.clear()

    def answer(self, data: bytes, source: Address, second_ip: str | None = None) -> None:
        key = (second_ip, self._partner_serves(source))
        if key not in self._endpoints:
            self._endpoints[key] = self._endpoint(*key)
        self._server.handle(self._endpoints[key], data, source)

    def _partner_serves(self, client: Address) -> bool:
        """The partner sends nothing to its own site at our word. A client there would see a filter."""
        return bool(self._partner and may_aim(client.ip, [self._public.ip], [self._partner[0].address.ip]))

    async def send_copies(self, data: bytes, to: Address, copies: int, second_of: str | None) -> bool:
        """From the second port of that public address, or else the main one. Says if the first has left."""
        await wait_for_lock(self._mapping_lock)
        try:
            socket = self.second(second_of) if second_of else self.main
        except OSError:
            return False
        if socket.send(data, to) is not Sent.OK:
            return False
        for copy in range(1, copies):
            self._host.clock.call_later(copy * COPY_SPACING_S, partial(socket.send, data, to))
        return True

    async def second_as_seen_by(self, helper: Address, public_ip: str, timeout_s: float) -> Address | None:
        """The second port's address outside our NAT, kept open for a few seconds more. Raises OSError."""
        clock = self._host.clock
        if clock.now() - self._second_mapped_at < MAPPED_FRESH_S:
            return self._second_mapped
        await wait_for_lock(self._mapping_lock)
        look = self._client.prepare(self.second(public_ip), helper)
        try:
            reply = await look.repeat([timeout_s] * LOOK_TRIES)
        finally:
            self._client.forget(look)
        if reply is None:
            return None
        self._second_mapped, self._second_mapped_at = reply.mapped, clock.now()
        return reply.mapped

    def _on_second(self, ip: str, data: bytes, source: Address) -> None:
        if not self._client.receive(data, source, self._seconds[ip].local):
            self.answer(data, source, ip)

    def _endpoint(self, second_ip: str | None, paired: bool) -> StunEndpoint:
        main, on_main = Origin(self._public, self.main.send), second_ip is None
        partner = self._partner if paired else None
        if on_main and not partner:
            return StunEndpoint(main)
        socket = self.second(second_ip or self._public.ip)
        second = Origin(Address(self._public.ip, socket.local.port), socket.send)
        if not partner:
            return StunEndpoint(second)
        order = 1 if on_main else -1
        (here, beside), (across, opposite) = (main, second)[::order], partner[::order]
        return StunEndpoint(here, {Change.PORT: beside, Change.IP: across, Change.BOTH: opposite})
