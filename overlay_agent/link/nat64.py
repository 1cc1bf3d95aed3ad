"""IPv4 for a machine that has only IPv6, through its network's NAT64 gateway.

The addresses are translated at the sockets (RFC 6535 calls that a bump in the host). To every service
above, the gateway is one more IPv4 NAT, which is tested and punched like any other.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from ipaddress import IPv6Network

import trio
from attrs import evolve

from overlay_agent.base.host import FAR_AWAY, Host, Network, SrvRecord
from overlay_agent.base.signals import Coalescer, Signal
from overlay_agent.base.sockets import (
    BatchHandler,
    DatagramHandler,
    Sent,
    TcpConnection,
    TcpListener,
    UdpSocket,
)
from overlay_agent.base.tasks import StartSoon
from overlay_agent.link.sockets import listens_everywhere
from peers import nat64
from peers.bounded import Backoff
from peers.nat64 import TRANSLATED_IP
from planner.address import Address, Family
from planner.scope import Scope, scope_of

# The resolver is often set a moment after the routes.
SETTLE_S = 1.0
LOOK_TIMEOUT_S = 5.0
# RFC 7050 §3: a node that got no prefix asks again. The resolver may be late, or gain DNS64 at any time.
FIRST_RETRY_S, LAST_RETRY_S = 1.0, 300.0
_LONGER_HEADER_BYTES = Family.IPV6.header_bytes - Family.IPV4.header_bytes


def with_nat64(host: Host, listen: Sequence[Address], start_soon: StartSoon) -> Host:
    """A node that was told to listen on particular addresses keeps to those."""
    return evolve(host, network=Nat64Network(host, start_soon)) if listens_everywhere(listen) else host


class Nat64Network:
    """The machine's own Network, unless that has a default route in IPv6 and none in IPv4."""

    def __init__(self, host: Host, start_soon: StartSoon) -> None:
        self._native: Network = host.network
        self._start_soon = start_soon
        self._rng = host.rng
        self._search = trio.CancelScope()
        self._prefix: IPv6Network | None = None
        self._changed: Signal[[]] = Signal()
        self._outward: str | None = None
        self._native.watch(self._changed.emit)
        self._native.watch(Coalescer(host.clock, SETTLE_S, self._review))
        self._review()

    def _ipv6_alone(self) -> str | None:
        """The address that the IPv6 default route sends from, if IPv4 has no such route."""
        source_ip = self._native.source_ip
        return None if source_ip(FAR_AWAY[Family.IPV4]) else source_ip(FAR_AWAY[Family.IPV6])

    def _review(self) -> None:
        before, self._outward = self._outward, self._ipv6_alone()
        if self._outward is None:
            self._use(None)
        elif self._outward != before or self._prefix is None:
            self._search.cancel()
            self._search = trio.CancelScope()
            self._start_soon(partial(self._ask_until_found, self._search))

    async def _ask_until_found(self, search: trio.CancelScope) -> None:
        retries = Backoff(FIRST_RETRY_S, LAST_RETRY_S, rng=self._rng)
        before = self._prefix
        with search:
            while self._outward and not await self._find_prefix():
                await trio.sleep(retries.next_pause())
                if self._prefix not in (None, before):
                    return  # A name's answer has shown the prefix meanwhile.

    async def _find_prefix(self) -> bool:
        with trio.move_on_after(LOOK_TIMEOUT_S), suppress(OSError):
            prefix = nat64.prefix_from(await self._native.resolve(nat64.DISCOVERY_NAME))
            self._use(prefix if self._outward else None)
            return prefix is not None
        return False

    def _use(self, prefix: IPv6Network | None) -> None:
        if prefix != self._prefix:
            self._prefix = prefix
            self._changed.emit()

    def outward(self, ip: str) -> str | None:
        """The IPv6 address by which an IPv4 one is reached; None if it is not translated."""
        if self._prefix is None or ":" in ip or scope_of(ip) is not Scope.PUBLIC:
            return None
        return nat64.embed(self._prefix, ip)

    def inward(self, ip: str) -> str | None:
        return nat64.extract(self._prefix, ip) if self._prefix and ":" in ip else None

    async def resolve(self, host: str) -> list[str]:
        """Gives the IPv4 address in place of what DNS64 made of it."""
        ips = await self._native.resolve(host)
        made_up = {ip: ":" in ip and nat64.extract(nat64.WELL_KNOWN_PREFIX, ip) for ip in ips}
        if self._outward and self._prefix is None:
            if any(made_up.values()):
                self._use(nat64.WELL_KNOWN_PREFIX)
            else:
                await self._find_prefix()
        return list(dict.fromkeys(self.inward(ip) or made_up[ip] or ip for ip in ips))

    def open_udp(self, local: Address, on_datagram: DatagramHandler) -> UdpSocket:
        if local.ip != TRANSLATED_IP:
            return self._native.open_udp(local, on_datagram)
        return _TranslatedSocket(self, self._native, local.port, on_datagram)

    async def connect_tcp(self, remote: Address, local: Address | None = None) -> TcpConnection:
        if (ip := self.outward(remote.ip)) is None:
            return await self._native.connect_tcp(remote, local)
        local = local and Address(Family.IPV6.wildcard, local.port)
        made = await self._native.connect_tcp(Address(ip, remote.port), local)
        return TcpConnection(made.stream, Address(TRANSLATED_IP, made.local.port), remote)

    def source_ip(self, towards: str) -> str | None:
        return TRANSLATED_IP if self.outward(towards) else self._native.source_ip(towards)

    def route_mtu(self, towards: str) -> int | None:
        if (ip := self.outward(towards)) is None:
            return self._native.route_mtu(towards)
        return (mtu := self._native.route_mtu(ip)) and mtu - _LONGER_HEADER_BYTES

    def watch(self, changed: Callable[[], object]) -> None:
        self._changed.connect(changed)

    def listen_tcp(self, local: Address, *, shared: bool = False) -> TcpListener:
        return self._native.listen_tcp(local, shared=shared)

    async def resolve_srv(self, name: str) -> list[SrvRecord]:
        return await self._native.resolve_srv(name)

    def local_ips(self) -> list[str]:
        return self._native.local_ips()

    def gateway(self) -> str | None:
        return self._native.gateway()

    def overflowed(self) -> int:
        return self._native.overflowed()

    def max_sockets(self) -> int:
        return self._native.max_sockets()


class _TranslatedSocket:
    def __init__(
        self, network: Nat64Network, native: Network, port: int, on_datagram: DatagramHandler
    ) -> None:
        self._network = network
        self._socket = native.open_udp(Address(Family.IPV6.wildcard, port), self._receive)
        self.local = Address(TRANSLATED_IP, self._socket.local.port)
        self.on_datagram = on_datagram
        # Never called: each of them only saves time.
        self.on_batch: BatchHandler | None = None
        self.on_too_big: Callable[[Address, int], None] | None = None
        self.on_unreachable: Callable[[Address], None] | None = None

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        ip = self._network.outward(to.ip)
        return self._socket.send(data, Address(ip, to.port), ttl=ttl, df=df) if ip else Sent.LOST

    def send_many(self, datagrams: list[bytes], to: Address) -> Sent:
        ip = self._network.outward(to.ip)
        return self._socket.send_many(datagrams, Address(ip, to.port)) if ip else Sent.LOST

    def forget_sources(self) -> None:
        self._socket.forget_sources()

    def close(self) -> None:
        self._socket.close()

    def _receive(self, data: bytes, source: Address) -> None:
        if ip := self._network.inward(source.ip):
            self.on_datagram(data, Address(ip, source.port))
