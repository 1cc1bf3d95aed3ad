"""A machine as the network sees it: its addresses, its cable and what is bound on it."""

from __future__ import annotations

import errno
from collections.abc import Callable
from random import Random
from typing import Protocol

import trio

from planner.address import Address, Family
from sims.network.core import Core
from sims.network.lines import Link
from sims.network.router import NatDevice
from sims.network.scheduler import Scheduler

# Every virtual world begins at 2026-01-01T00:00:00Z, so that a seed decides its log entirely.
EPOCH = 1767225600.0
EPHEMERAL_PORTS = (32768, 60999)
# A common limit on a process's open files.
MAX_SOCKETS = 4096
LOOPBACK = {Family.IPV4: "127.0.0.1", Family.IPV6: "::1"}


class Station:
    def __init__(self, internet: Core, router: NatDevice | None, link: Link) -> None:
        self.internet = internet
        self.router = router
        self.link = link
        self.side = 0
        self.ips: tuple[str, ...] = ()
        self.vpn: Tunnel | None = None
        # What its resolver answers, where that is not what the Internet's does: DNS64, or no outside DNS.
        self.names: dict[str, list[str]] | None = None
        self.max_sockets = MAX_SOCKETS
        # For each process, what it wants called when the addresses change.
        self.watchers: dict[object, list[Callable[[], object]]] = {}
        # False: the cable is out. Processes run on, and nothing comes or goes.
        self.online = True
        self.wall_offset = EPOCH - internet.started
        # What is sent counts with its IP and UDP or TCP headers.
        self.sent_packets = self.sent_bytes = 0
        # A socket on the wildcard address stands here once for each address of its family.
        self.sockets: dict[Address, Receiver] = {}
        self.listeners: dict[Address, Closeable] = {}
        # Not None while the machine sleeps: the timers that came due.
        self.held_timers: list[Callable[[], object]] | None = None

    @property
    def ip(self) -> str:
        return self.ips[0]

    @property
    def routers(self) -> list[NatDevice]:
        """From the innermost to the outermost."""
        chain, router = [], self.router
        while router is not None:
            chain.append(router)
            router = router.router
        return chain

    def jump_wall(self, seconds: float) -> None:
        self.wall_offset += seconds

    async def sleep(self, seconds: float) -> None:
        """Suspends the machine: no packets and no timers.

        Trio's time cannot stand still for one machine. So on waking the wall clock jumps ahead of it by
        the same gap that a real process would find between the two.
        """
        held = self.held_timers = []
        self.online = False
        try:
            await trio.sleep(seconds)
        finally:
            self.held_timers, self.online = None, True
            self.jump_wall(seconds)
            for fire in held:
                self.internet.scheduler.after(0, fire)

    def set_ips(self, *ips: str) -> None:
        """Changes the addresses under running processes, and tells them."""
        self.ips = ips
        for socket in dict.fromkeys(self.sockets.values()):
            socket.readdress()
        for watchers in self.watchers.values():
            for changed in watchers:
                changed()

    def gain_ipv6(self) -> None:
        self.set_ips(*self.ips, (self.router or self.internet).lease_ipv6(self))

    def move_to(self, router: NatDevice) -> None:
        """As a laptop does that joins another Wi-Fi. It gets one IPv4 address there."""
        for ip in self.ips:
            (self.router or self.internet).release(ip)
        self.router = router
        self.set_ips(router.lease(self))

    def remove(self) -> None:
        self.online = False
        for ip in self.ips:
            (self.router or self.internet).release(ip)

    def source_ip(self, towards: str) -> str | None:
        if is_loopback(towards):
            return LOOPBACK[Family.of(towards)]
        if towards in self.ips:
            return towards
        if self.vpn and towards in self.vpn.members:
            return self.vpn.ip_of(self)
        for ip in self.ips:
            if (":" in ip) is (":" in towards):
                return ip
        return None

    def addresses_for(self, local: Address, taken: Callable[[Address], bool], rng: Random) -> list[Address]:
        """What binding to `local` takes, with the address that it sends from first."""
        family = Family.of(local.ip)
        ips = [local.ip]
        if local.ip == family.wildcard:
            ips = [*(ip for ip in self.ips if Family.of(ip) is family), LOOPBACK[family]]
        elif local.ip not in self.ips and not is_loopback(local.ip):
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        while True:
            port = local.port or rng.randint(*EPHEMERAL_PORTS)
            addresses = [Address(ip, port) for ip in ips]
            if not any(map(taken, addresses)):
                return addresses
            if local.port:
                raise OSError(errno.EADDRINUSE, "Address already in use")


def is_loopback(ip: str) -> bool:
    return ip.startswith("127.") or ip == "::1"


class Closeable(Protocol):
    def close(self) -> None: ...


class Receiver(Protocol):
    def deliver(self, data: bytes, source: Address, to: Address) -> None: ...

    def readdress(self) -> None: ...


class Tunnel(Protocol):
    """A VPN, which carries datagrams for its members' addresses in place of the Internet."""

    members: dict[str, Station]

    def ip_of(self, machine: Station) -> str: ...

    def carry(self, machine: Station, port: int, data: bytes, to: Address) -> None: ...


class SocketOwner(Protocol):
    """The process that a socket belongs to."""

    open: dict[Closeable, None]
    scheduler: Scheduler
    rng: Random
    now: Callable[[], float]
    overdue: list[Callable[[], object]] | None
    overflows: int

    @property
    def machine(self) -> Station: ...

    def own(self, resource: Closeable) -> None: ...
