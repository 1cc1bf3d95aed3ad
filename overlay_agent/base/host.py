"""All that a node may ask of its machine. The simulator supplies a virtual one."""

from collections.abc import Callable
from random import Random
from typing import Protocol

from attrs import frozen

from overlay_agent.base.sockets import DatagramHandler, TcpConnection, TcpListener, UdpSocket
from planner.address import Address, Family

# Documentation addresses: nobody has a route of their own for them, so they show the default one.
FAR_AWAY = {Family.IPV4: "192.0.2.1", Family.IPV6: "2001:db8:ffff::1"}


@frozen
class SrvRecord:
    priority: int
    weight: int
    host: str
    port: int


class Network(Protocol):
    def open_udp(self, local: Address, on_datagram: DatagramHandler) -> UdpSocket:
        """Binds a socket; port 0 takes any. Raises OSError."""

    def listen_tcp(self, local: Address, *, shared: bool = False) -> TcpListener:
        """Raises OSError. With `shared`, connections may leave from its port too."""

    async def connect_tcp(self, remote: Address, local: Address | None = None) -> TcpConnection:
        """Raises OSError. Several connections may share one `local`."""

    async def resolve(self, host: str) -> list[str]:
        """The IP addresses of a name, of both families. Raises OSError."""

    async def resolve_srv(self, name: str) -> list[SrvRecord]:
        """Empty when there are none."""

    def local_ips(self) -> list[str]:
        """This machine's live addresses, those of its default routes first. None is loopback or fe80::."""

    def source_ip(self, towards: str) -> str | None:
        """The local address that the machine would send from, or None without a route."""

    def gateway(self) -> str | None:
        """The IPv4 default gateway."""

    def route_mtu(self, towards: str) -> int | None:
        """The MTU of the interface that the route leaves by, or None where that cannot be told."""

    def watch(self, changed: Callable[[], object]) -> None:
        """From now on calls `changed` whenever an address or a route may have changed."""

    def overflowed(self) -> int:
        """How many datagrams the machine has dropped because the process did not read them in time."""

    def max_sockets(self) -> int:
        """How many files and sockets the process may have open."""


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    def now(self) -> float:
        """Trio's time. It stands still while the machine sleeps."""

    def wall(self) -> float:
        """Seconds since 1970. It may jump."""

    def lived(self) -> float:
        """Seconds that run on while the machine sleeps, and never jump. So it tells a jump from a sleep."""

    def call_later(self, delay: float, callback: Callable[[], object]) -> Timer:
        """Far cheaper than a sleeping task. Timers end with their host."""


@frozen
class Host:
    """One process's view of a machine. Its sockets and timers end when it is closed."""

    network: Network
    clock: Clock
    rng: Random
