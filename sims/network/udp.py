"""A UDP socket on a virtual machine."""

from collections.abc import Callable
from functools import partial

from overlay_agent.base.sockets import MAX_ASKERS, BatchHandler, DatagramHandler, Sent
from peers.bounded import put_newest, release_spare_room
from planner.address import Address
from sims.network.lines import ETHERNET_MTU
from sims.network.station import LOOPBACK, SocketOwner, is_loopback

DEFAULT_TTL = 64
MAX_DATAGRAM_BYTES = 65507
# What the kernel keeps for a stalled process. Linux's default limit holds about this many full datagrams.
MAX_UNREAD = 184
# An enum's members are slow to look up.
_OK = Sent.OK


def _ignore(data: bytes, source: Address) -> None:
    pass


class VirtualSocket:
    def __init__(self, process: SocketOwner, local: Address, on_datagram: DatagramHandler) -> None:
        self.machine = machine = process.machine
        self._process = process
        self._addresses = machine.addresses_for(local, machine.sockets.__contains__, process.rng)
        process.own(self)
        # What the routes choose, and what the latest datagram was sent from.
        self._usual_source = self.source = self._addresses[0]
        # The remote ends that last reached it at another address than that.
        self._sources: dict[Address, Address] = {}
        self.local = Address(local.ip, self.source.port)
        self.ipv6 = ":" in local.ip
        self._header_bytes = local.family.header_bytes
        self.on_datagram = on_datagram
        self.on_too_big: Callable[[Address, int], None] | None = None
        self.on_unreachable: Callable[[Address], None] | None = None
        # Never called: each datagram has an instant of its own.
        self.on_batch: BatchHandler | None = None
        self._closed = False
        self._unread = 0
        self._routed = not is_loopback(self.source.ip)
        machine.sockets.update(dict.fromkeys(self._addresses, self))

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        machine, ip, size = self.machine, to[0], len(data)
        if self._closed or (":" in ip) is not self.ipv6:
            return Sent.LOST
        if size > MAX_DATAGRAM_BYTES or (
            df and size + self._header_bytes > max(ETHERNET_MTU, machine.link.mtu)
        ):
            return Sent.TOO_BIG
        if type(data) is not bytes:
            data = bytes(data)
        # Every packet comes this way, and few addresses sort before "128" or after ":".
        if ip in machine.ips or (not "128" < ip < ":" and is_loopback(ip)):
            source = Address(ip, self.local.port) if self.local.ip == to.family.wildcard else self.local
            source = self._sources.get(to, source)
            self._process.scheduler.after(0.0001, self._loop_back, data, source, to)
        elif machine.vpn is not None and ip in machine.vpn.members:
            machine.vpn.carry(machine, self.local.port, data, to)
        elif machine.online and self._routed:
            machine.sent_packets += 1
            machine.sent_bytes += size + self._header_bytes
            self.source = self._sources.get(to, self._usual_source) if self._sources else self._usual_source
            machine.internet.send(self, data, to, ttl or DEFAULT_TTL, df)
        else:
            return Sent.LOST
        return _OK

    def send_many(self, datagrams: list[bytes], to: Address) -> Sent:
        results = [self.send(datagram, to) for datagram in datagrams]
        return _OK if results.count(_OK) == len(results) else Sent.LOST

    def deliver(self, data: bytes, source: Address, to: Address) -> None:
        if (overdue := self._process.overdue) is not None:
            if self._unread < MAX_UNREAD:
                self._unread += 1
                overdue.append(partial(self._read_late, data, source, to))
            else:
                self._process.overflows += 1
            return
        if to != self._usual_source:
            put_newest(self._sources, source, to, MAX_ASKERS)
        elif self._sources:
            self._sources.pop(source, None)
        self.on_datagram(data, source)

    def _read_late(self, data: bytes, source: Address, to: Address) -> None:
        self._unread -= 1
        self.deliver(data, source, to)

    def forget_sources(self) -> None:
        self._sources.clear()

    def readdress(self) -> None:
        """The machine has gained or lost an address."""
        machine, (ip, port), family = self.machine, self.local, self.local.family
        if ip != family.wildcard:
            self._routed = ip in machine.ips
        elif not self._closed:
            for address in self._addresses:
                del machine.sockets[address]
            ips = [*(each for each in machine.ips if (":" in each) is self.ipv6), LOOPBACK[family]]
            self._addresses = [Address(each, port) for each in ips]
            machine.sockets.update(dict.fromkeys(self._addresses, self))
            self._usual_source, self._routed = self._addresses[0], len(ips) > 1
            self._sources = {to: own for to, own in self._sources.items() if own in self._addresses}

    def unreachable(self, to: Address) -> None:
        if (overdue := self._process.overdue) is not None:
            overdue.append(partial(self.unreachable, to))
        elif self.on_unreachable is not None:
            self.on_unreachable(to)

    def too_big(self, to: Address, mtu: int) -> None:
        if (overdue := self._process.overdue) is not None:
            overdue.append(partial(self.too_big, to, mtu))
        elif self.on_too_big is not None and not self._closed:
            self.on_too_big(to, mtu)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            del self._process.open[self]
            for address in self._addresses:
                del self.machine.sockets[address]
            release_spare_room(self._process.open, self.machine.sockets)
            # Handlers refer back to their socket, and a search opens hundreds.
            self.on_datagram, self.on_batch = _ignore, None
            self.on_too_big = self.on_unreachable = None

    def _loop_back(self, data: bytes, source: Address, to: Address) -> None:
        receiver = self.machine.sockets.get(to)
        if isinstance(receiver, VirtualSocket):
            receiver.deliver(data, source, to)
        else:
            self.unreachable(to)
