"""The real machine as a Host."""

import socket
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from random import SystemRandom

import trio

from overlay_agent.base.host import Host, SrvRecord
from overlay_agent.base.sockets import DatagramHandler, TcpConnection, TcpListener, UdpSocket
from overlay_agent.base.tasks import open_background
from overlay_agent.system import interfaces, tcp
from overlay_agent.system.clock import SystemClock
from overlay_agent.system.native import NATIVE
from overlay_agent.system.udp import SystemUdpSocket
from planner.address import Address

# The sockets use NATIVE, so it cannot be the one that chooses among them.
if sys.platform == "linux":
    from overlay_agent.system.udp_linux import LinuxUdpSocket as NativeUdpSocket
else:
    NativeUdpSocket = SystemUdpSocket

SRV_TIMEOUT_S = 3.0  # a missing record must not hold up the fall-back to the plain name


def _raise(error: Exception) -> None:
    raise error


@asynccontextmanager
async def open_system_host(
    on_error: Callable[[Exception], None] = _raise, *, linger: bool = False
) -> AsyncIterator[Host]:
    """An error in a datagram handler or a timer ends the block, unless `on_error` takes it.

    With `linger`, a busy UDP socket may keep all other work waiting for a few milliseconds, and each lone
    datagram costs half as much. That suits a process that only answers datagrams.
    """
    async with open_background() as nursery:
        network, clock = SystemNetwork(nursery, on_error, linger), SystemClock(on_error)
        nursery.start_soon(clock.run)
        with closing(network):
            yield Host(network, clock, SystemRandom())


class SystemNetwork:
    def __init__(self, nursery: trio.Nursery, on_error: Callable[[Exception], None], linger: bool) -> None:
        self._linger = linger
        self._nursery = nursery
        self._on_error = on_error
        self._open: set[UdpSocket | TcpListener] = set()
        # Datagrams that the machine would not send, by the name of the errno.
        self.send_errors: Counter[str] = Counter()
        self._overflowed_on_closed = 0

    def open_udp(self, local: Address, on_datagram: DatagramHandler) -> UdpSocket:
        udp = NativeUdpSocket(local, on_datagram, self.send_errors, self._on_udp_closing)
        self._open.add(udp)
        self._nursery.start_soon(udp.receive, self._on_error, self._linger, name=f"receive on {udp.local}")
        return udp

    def _on_udp_closing(self, udp: SystemUdpSocket) -> None:
        self._overflowed_on_closed += udp.overflowed()
        self._open.discard(udp)

    def overflowed(self) -> int:
        on_open = (each.overflowed() for each in self._open if isinstance(each, SystemUdpSocket))
        return self._overflowed_on_closed + sum(on_open)

    def listen_tcp(self, local: Address, *, shared: bool = False) -> TcpListener:
        listener = tcp.SystemTcpListener(local, shared, self._open.discard)
        self._open.add(listener)
        return listener

    async def connect_tcp(self, remote: Address, local: Address | None = None) -> TcpConnection:
        return await tcp.connect(remote, local)

    async def resolve(self, host: str) -> list[str]:
        try:
            found = await trio.socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
        except UnicodeError as error:
            raise OSError(f"{host!r} is not a valid host name") from error
        return list(dict.fromkeys(str(entry[4][0]) for entry in found))

    async def resolve_srv(self, name: str) -> list[SrvRecord]:
        # Imported here: dnspython takes as long to load as Trio, and few runs need it.
        import dns.asyncresolver
        import dns.exception

        try:
            answer = await dns.asyncresolver.Resolver().resolve(name, "SRV", lifetime=SRV_TIMEOUT_S)
        except (dns.exception.DNSException, OSError):
            return []
        return [
            SrvRecord(record.priority, record.weight, record.target.to_text(omit_final_dot=True), record.port)
            for record in answer
            if record.target.to_text() != "."  # RFC 2782: the service is decidedly not offered
        ]

    def local_ips(self) -> list[str]:
        return interfaces.live_ips()

    def source_ip(self, towards: str) -> str | None:
        return interfaces.source_ip(towards)

    def gateway(self) -> str | None:
        return NATIVE.default_gateway()

    def route_mtu(self, towards: str) -> int | None:
        return interfaces.route_mtu(towards)

    def watch(self, changed: Callable[[], object]) -> None:
        self._nursery.start_soon(NATIVE.watch_routes, changed)

    def max_sockets(self) -> int:
        return NATIVE.open_file_limit()

    def close(self) -> None:
        for resource in tuple(self._open):
            resource.close()
