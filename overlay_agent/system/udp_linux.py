"""The UDP socket on Linux, which adds batches, ICMP errors, and replies from the address that was asked."""

import errno
import select
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

from overlay_agent.base.sockets import MAX_ASKERS, BatchHandler, Sent
from overlay_agent.system.operating_system import try_option
from overlay_agent.system.udp import BATCH, LINGER_GAP_MS, LINGER_TURN_S, MAX_DATAGRAM_BYTES, SystemUdpSocket
from peers.bounded import Recent
from planner.address import Address

assert sys.platform == "linux" or not TYPE_CHECKING

# From <linux/in.h>, <linux/in6.h>, <linux/udp.h> and <linux/errqueue.h>. Python 3.11 exports few of them.
_IP_PKTINFO, _IP_RECVERR = 8, 11
_IPV6_RECVERR, _IPV6_RECVPKTINFO, _IPV6_PKTINFO = 25, 49, 50
SOL_UDP, _UDP_SEGMENT, _UDP_GRO = 17, 103, 104
_FROM_ICMP = (2, 3)
_EXTENDED_ERROR = struct.Struct("=IBBBxI")  # errno, origin, type, code, info
_IPV4_PKTINFO_BYTES = 12
# From <asm/socket.h> and <linux/sock_diag.h>. The ninth number is that of the drops.
_SO_MEMINFO, _MEMINFO_DROPS = 55, struct.Struct("=32xI")

# The kernel's limits for one segmented send.
MAX_SEGMENTS = 64
MAX_SEGMENTED_BYTES = 65000
# Room for the local address and the segment size of what is received.
ANCILLARY_BYTES = 128
BATCH_DATAGRAMS = 256  # for each wake-up, where one read brings many datagrams
# A pending ICMP error fails the next send in place of sending it, and more may arrive meanwhile.
SEND_TRIES = 3

Ancillary = tuple[tuple[int, int, bytes], ...]

_OK = Sent.OK
_new_tuple = tuple.__new__


class LinuxUdpSocket(SystemUdpSocket):
    def _before_binding(self, local: Address) -> None:
        self._on_batch: BatchHandler | None = None
        self._on_too_big: Callable[[Address, int], None] | None = None
        self._on_unreachable: Callable[[Address], None] | None = None
        self._watches_icmp = False
        # On the wildcard address, each datagram comes with the address that it was sent to.
        self._has_ancillary = local.ip == local.family.wildcard and self._set_by_family(
            _IP_PKTINFO, _IPV6_RECVPKTINFO, True
        )
        # A kernel that lacks the option would ignore it in a send, and make one huge datagram.
        self._segments = try_option(self._socket, SOL_UDP, _UDP_SEGMENT, 0)
        # For each remote end, how to send from the address at which it last reached us.
        self._sources: Recent[Address, Ancillary] = Recent(MAX_ASKERS)

    def _set_by_family(self, ipv4_option: int, ipv6_option: int, value: int) -> bool:
        if self._ipv6:
            return try_option(self._socket, socket.IPPROTO_IPV6, ipv6_option, value)
        return try_option(self._socket, socket.IPPROTO_IP, ipv4_option, value)

    @property
    def on_batch(self) -> BatchHandler | None:
        return self._on_batch

    @on_batch.setter
    def on_batch(self, handler: BatchHandler | None) -> None:
        self._on_batch = handler
        # The kernel then joins datagrams of one size and source into one read.
        self._has_ancillary |= try_option(self._socket, SOL_UDP, _UDP_GRO, handler is not None)

    @property
    def on_too_big(self) -> Callable[[Address, int], None] | None:
        return self._on_too_big

    @on_too_big.setter
    def on_too_big(self, handler: Callable[[Address, int], None] | None) -> None:
        self._on_too_big = handler
        self._watch_icmp()

    @property
    def on_unreachable(self) -> Callable[[Address], None] | None:
        return self._on_unreachable

    @on_unreachable.setter
    def on_unreachable(self, handler: Callable[[Address], None] | None) -> None:
        self._on_unreachable = handler
        self._watch_icmp()

    def _watch_icmp(self) -> None:
        # Asking for one kind of ICMP error brings them all, so ask only while someone listens.
        self._watches_icmp = bool(self._on_too_big or self._on_unreachable)
        self._set_by_family(_IP_RECVERR, _IPV6_RECVERR, self._watches_icmp)

    def overflowed(self) -> int:
        try:
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            return int(_MEMINFO_DROPS.unpack(info)[0])
        except (OSError, struct.error):
            return 0

    def forget_sources(self) -> None:
        self._sources = Recent(MAX_ASKERS)

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        try:
            if ttl != self._ttl or df != self._df:
                self._set_options(ttl, df)
            if self._has_ancillary and (source := self._sources.get(to)):
                self._socket.sendmsg((data,), source, 0, to)
            else:
                self._socket.sendto(data, to)
        except (OSError, OverflowError):
            return self._send_again(data, to, ttl, df)
        return _OK

    def send_many(self, datagrams: list[bytes], to: Address) -> Sent:
        sent = _OK
        for run in _runs(datagrams):
            if len(run) == 1 or not self._segments or not self._send_in_segments(run, to):
                for datagram in run:
                    if self.send(datagram, to) is not _OK:
                        sent = Sent.LOST
        return sent

    def _send_in_segments(self, run: list[bytes], to: Address) -> bool:
        ancillary = _in_segments_of(len(run[0])) + (self._sources.get(to) or ())
        try:
            self._set_options(None, False)
            self._socket.sendmsg((b"".join(run),), ancillary, 0, to)
        except (OSError, OverflowError) as error:
            # EIO: the card cannot do it, now or later. Other errors are about this route or this moment.
            self._segments = getattr(error, "errno", None) != errno.EIO
            return False
        return True

    def _send_tries(self) -> int:
        return SEND_TRIES if self._watches_icmp else 1

    def _send_from_a_live_address(self, data: bytes, to: Address) -> None:
        if source := self._sources.get(to):
            try:
                self._socket.sendmsg((data,), source, 0, to)
                return
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL):
                    raise
            self._sources[to] = ()
        self._socket.sendto(data, to)

    def _linger(self) -> None:
        poller, turn_ends = select.poll(), time.monotonic() + LINGER_TURN_S
        poller.register(self._socket, select.POLLIN)
        while not self._closed and time.monotonic() < turn_ends and poller.poll(LINGER_GAP_MS):
            self._drain(1)  # a read that finds nothing would cost more than the next poll

    def _drain(self, limit: int) -> int:
        """Datagrams that follow one another from one source to one of our addresses are handed on at once."""
        if not self._has_ancillary:
            return SystemUdpSocket._drain(self, limit)
        recvmsg, count = self._socket.recvmsg, 0
        batch: list[bytes] = []
        batch_way = (), b""
        for _ in range(limit):
            try:
                data, ancillary, _, source = recvmsg(MAX_DATAGRAM_BYTES, ANCILLARY_BYTES)
            except OSError as error:
                self._read_failed(error, count)
                break
            size, asked_at = 0, b""
            for level, _, value in ancillary:
                if level == SOL_UDP:
                    size = int.from_bytes(value, sys.byteorder)
                else:
                    asked_at = value
            if (source, asked_at) != batch_way:
                self._hand_on(batch, *batch_way)
                batch, batch_way = [], (source, asked_at)
            if size:
                batch += [data[at : at + size] for at in range(0, len(data), size)]
                count += len(data) // size
            else:
                batch.append(data)
                count += 1
            if count >= BATCH_DATAGRAMS:
                break
        self._hand_on(batch, *batch_way)
        return count

    def _hand_on(self, batch: list[bytes], name: tuple[object, ...], asked_at: bytes) -> None:
        if not batch:
            return
        source = _new_tuple(Address, name[:2])
        if asked_at:
            self._sources[source] = _from_local_address(asked_at)
        if len(batch) > 1 and self._on_batch is not None and not self._closed:
            self._on_batch(batch, source)
            return
        for data in batch:
            if not self._closed:
                self.on_datagram(data, source)

    def _read_failed(self, error: OSError, count: int) -> None:
        """An ICMP error shows as a failed read, or as a wake-up with nothing to read."""
        if self._watches_icmp and not (count and isinstance(error, BlockingIOError)):
            for destination, mtu in _read_icmp_errors(self._socket, BATCH):
                if mtu is None:
                    if self._on_unreachable is not None:
                        self._on_unreachable(destination)
                elif self._on_too_big is not None:
                    self._on_too_big(destination, mtu)


def _runs(datagrams: list[bytes]) -> Iterator[list[bytes]]:
    """What the kernel can cut from one buffer: datagrams of one size, of which the last may be shorter."""
    sizes, start = list(map(len, datagrams)), 0
    while start < len(sizes):
        size = sizes[start]
        most = min(MAX_SEGMENTS, MAX_SEGMENTED_BYTES // size) if size else 1
        stop = min(len(sizes), start + max(most, 1))
        if sizes[start:stop].count(size) < stop - start:
            stop = next(at for at in range(start, stop) if sizes[at] != size)
            stop += 0 < sizes[stop] < size
        yield datagrams[start:stop]
        start = stop


def _read_icmp_errors(sock: socket.socket, limit: int) -> list[tuple[Address, int | None]]:
    """Each destination, with the next hop's MTU if the packet was too big, or None if no one listens."""
    errors = []
    for _ in range(limit):
        try:
            _, ancillary, _, destination = sock.recvmsg(0, 256, socket.MSG_ERRQUEUE)
        except OSError:
            break
        for _, kind, value in ancillary:
            if kind in (_IP_RECVERR, _IPV6_RECVERR) and destination:
                number, origin, _, _, mtu = _EXTENDED_ERROR.unpack_from(value)
                if number in (errno.EMSGSIZE, errno.ECONNREFUSED) and origin in _FROM_ICMP:
                    errors.append((Address(*destination[:2]), mtu if number == errno.EMSGSIZE else None))
    return errors


@lru_cache(maxsize=256)
def _from_local_address(report: bytes) -> Ancillary:
    """What sends a datagram from the address in such a report. The routes still choose the interface."""
    if len(report) == _IPV4_PKTINFO_BYTES:
        return ((socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + report[4:8] + bytes(4)),)
    if report[0] == 0xFF:  # Nothing is sent from a multicast address.
        return ()
    link_local = report.startswith(b"\xfe\x80")  # It means nothing without its interface.
    return ((socket.IPPROTO_IPV6, _IPV6_PKTINFO, report if link_local else report[:16] + bytes(4)),)


@lru_cache(maxsize=256)
def _in_segments_of(size: int) -> Ancillary:
    return ((SOL_UDP, _UDP_SEGMENT, struct.pack("=H", size)),)
