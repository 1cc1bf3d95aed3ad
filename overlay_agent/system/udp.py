"""A real UDP socket. Every packet of the product passes through `send` or `send_many`, and `_drain`."""

import errno
import socket
import time
from collections import Counter
from collections.abc import Callable

import trio

from overlay_agent.base.sockets import BatchHandler, DatagramHandler, Sent
from overlay_agent.system.native import NATIVE
from planner.address import Address

BATCH = 64  # reads for each wake-up: enough to pay for it, few enough to be fair to other sockets
BUFFER_BYTES = 4 << 20  # rides out a burst while Python is busy; the kernel commits only what is queued
MAX_DATAGRAM_BYTES = 65535
# A trip through Trio's scheduler costs more than answering a STUN request. A lingering socket whose
# datagrams come closer than the gap waits for the next one itself, for one turn at most.
LINGER_GAP_MS = 1
LINGER_TURN_S = 0.003
LINGER_BELOW = 8  # a batch of this many has paid for its wake-up

_OK = Sent.OK
_new_tuple = tuple.__new__  # makes an Address in a third of the time of its constructor


class _NoDontFragmentError(OSError):
    pass


def socket_family(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


class SystemUdpSocket:
    """Uses only what every system has, and so never calls these three."""

    on_batch: BatchHandler | None = None
    on_too_big: Callable[[Address, int], None] | None = None
    on_unreachable: Callable[[Address], None] | None = None

    def __init__(
        self,
        local: Address,
        on_datagram: DatagramHandler,
        send_errors: Counter[str],
        on_close: Callable[["SystemUdpSocket"], None],
    ) -> None:
        self.on_datagram = on_datagram
        self._send_errors = send_errors
        self._on_close = on_close
        self._ipv6 = ":" in local.ip
        self._ttl_option = (
            (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS)
            if self._ipv6
            else (socket.IPPROTO_IP, socket.IP_TTL)
        )
        self._socket = sock = socket.socket(socket_family(local.ip), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            if self._ipv6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            NATIVE.prepare_udp(sock, BUFFER_BYTES)
            self._usual_ttl = sock.getsockopt(*self._ttl_option)
            self._before_binding(local)
            sock.bind(local)
        except BaseException:
            sock.close()
            raise
        self.local = Address(*sock.getsockname()[:2])
        self._ttl: int | None = None
        self._df = False
        self._closed = False

    def _before_binding(self, local: Address) -> None:
        """For a system that offers more."""

    def overflowed(self) -> int:
        """Datagrams that found the receive buffer full, where the system tells."""
        return 0

    def forget_sources(self) -> None:
        """The routes choose each source address anyway."""

    def send(self, data: bytes, to: Address, *, ttl: int | None = None, df: bool = False) -> Sent:
        try:
            if ttl != self._ttl or df != self._df:
                self._set_options(ttl, df)
            self._socket.sendto(data, to)
        except (OSError, OverflowError):
            return self._send_again(data, to, ttl, df)
        return _OK

    def send_many(self, datagrams: list[bytes], to: Address) -> Sent:
        results = [self.send(datagram, to) for datagram in datagrams]
        return _OK if results.count(_OK) == len(results) else Sent.LOST

    def _set_options(self, ttl: int | None, df: bool) -> None:
        if ttl != self._ttl:
            self._socket.setsockopt(*self._ttl_option, self._usual_ttl if ttl is None else ttl)
            self._ttl = ttl
        if df != self._df:
            if not NATIVE.set_dont_fragment(self._socket, df):
                raise _NoDontFragmentError
            self._df = df

    def _send_again(self, data: bytes, to: Address, ttl: int | None, df: bool) -> Sent:
        number = errno.EINVAL
        for _ in range(self._send_tries()):
            try:
                self._set_options(ttl, df)
                self._send_from_a_live_address(data, to)
            except _NoDontFragmentError:
                return Sent.NO_DF
            except OSError as error:
                number = error.errno or number
            except OverflowError:
                break
            else:
                return _OK
        if number == errno.EMSGSIZE and df:
            return Sent.TOO_BIG
        self._send_errors[errno.errorcode.get(number, "other")] += 1
        return Sent.LOST

    def _send_tries(self) -> int:
        return 1

    def _send_from_a_live_address(self, data: bytes, to: Address) -> None:
        self._socket.sendto(data, to)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._on_close(self)
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()

    def detach(self) -> socket.socket:
        """Gives the socket away as a plain, blocking one. What has not been read stays in it."""
        self._set_options(None, False)
        self.on_batch = self.on_too_big = self.on_unreachable = None
        plain = self._socket.dup()
        self.close()
        plain.setblocking(True)
        return plain

    async def receive(self, on_error: Callable[[Exception], None], linger: bool) -> None:
        busy_until = 0.0
        while not self._closed:
            try:
                await trio.lowlevel.wait_readable(self._socket)
            except trio.ClosedResourceError:
                return
            try:
                count = self._drain(BATCH)
                if linger:
                    if count < LINGER_BELOW and time.monotonic() < busy_until and not self._closed:
                        self._linger()
                    busy_until = time.monotonic() + LINGER_GAP_MS / 1000
            except Exception as error:
                on_error(error)

    def _linger(self) -> None:
        """Only pays where a wait for one socket is cheap."""

    def _drain(self, limit: int) -> int:
        recvfrom, ipv6 = self._socket.recvfrom, self._ipv6
        for count in range(limit):
            try:
                data, source = recvfrom(MAX_DATAGRAM_BYTES)
            except OSError as error:
                self._read_failed(error, count)
                return count
            self.on_datagram(data, _new_tuple(Address, source[:2] if ipv6 else source))
        return limit

    def _read_failed(self, error: OSError, count: int) -> None:
        """Nothing is left to read, or an ICMP error has come about a destination that we cannot tell."""
