"""Virtual TCP: listeners, connecting, and the two ends of a stream with their window and resets."""

from __future__ import annotations

import errno
from collections import deque

import trio

from overlay_agent.base.sockets import TcpConnection
from planner.address import Address
from sims.network.station import SocketOwner
from sims.network.tcp_route import TcpRoute
from sims.network.tcp_sender import GIVE_UP_S, TcpSender

WINDOW_BYTES = 256 * 1024
# What the real listeners ask for.
BACKLOG = 1024
RETRY_S = 1.0


class VirtualListener:
    def __init__(self, process: SocketOwner, local: Address) -> None:
        self.process = process
        listeners = process.machine.listeners
        self._addresses = process.machine.addresses_for(local, listeners.__contains__, process.rng)
        process.own(self)
        self.local = Address(local.ip, self._addresses[0].port)
        self.waiting: deque[TcpConnection] = deque()
        self.arrivals = trio.lowlevel.ParkingLot()
        listeners.update(dict.fromkeys(self._addresses, self))

    async def accept(self) -> TcpConnection:
        await trio.lowlevel.checkpoint()
        while self in self.process.open:
            if self.waiting:
                return self.waiting.popleft()
            await self.arrivals.park()
        raise trio.ClosedResourceError("the listener was closed")

    def close(self) -> None:
        if self in self.process.open:
            del self.process.open[self]
            for address in self._addresses:
                del self.process.machine.listeners[address]
            for connection in self.waiting:
                assert isinstance(connection.stream, VirtualStream)
                connection.stream.close()
            self.arrivals.unpark_all()


async def connect(process: SocketOwner, remote: Address, local: Address | None) -> TcpConnection:
    machine = process.machine
    ip = machine.source_ip(remote.ip)
    if ip is None:
        raise OSError(errno.ENETUNREACH, "Network is unreachable")
    if local is not None and local.ip != local.family.wildcard:
        ip = local.ip
    [source] = machine.addresses_for(Address(ip, local.port if local else 0), lambda _: False, process.rng)
    give_up, pause = process.now() + GIVE_UP_S, RETRY_S
    while not (route := TcpRoute(machine, source, remote)).passable or route.loses_handshake():
        await trio.sleep(pause)
        pause *= 2
        if process.now() >= give_up:
            raise OSError(errno.ETIMEDOUT, "Connection timed out")
    await trio.sleep(route.delay_s(True) + route.delay_s(False))
    listener = route.end.listeners.get(route.to) if route.end else None
    if not isinstance(listener, VirtualListener) or len(listener.waiting) >= BACKLOG:
        raise OSError(errno.ECONNREFUSED, "Connection refused")
    ours, theirs = VirtualStream(process, route, True), VirtualStream(listener.process, route, False)
    ours.other, theirs.other = theirs, ours
    listener.waiting.append(TcpConnection(theirs, route.to, route.source))
    listener.arrivals.unpark()
    return TcpConnection(ours, source, remote)


class VirtualStream(trio.abc.HalfCloseableStream):
    other: VirtualStream

    def __init__(self, process: SocketOwner, route: TcpRoute, connected: bool) -> None:
        process.own(self)
        self._process = process
        self._route = route
        self._received = bytearray()
        self._sender = TcpSender(process.machine, route, connected, self._hand_over, self._break)
        self._unread_bytes = 0
        self._sent_eof = self._got_eof = self._reset = self._closed = False
        self._changed = trio.lowlevel.ParkingLot()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        if self._sent_eof:
            raise trio.ClosedResourceError("the stream was closed for sending")
        await self.wait_send_all_might_not_block()
        for start in range(0, len(data), WINDOW_BYTES):
            if start:
                await self.wait_send_all_might_not_block()
            self._transmit(bytes(data[start : start + WINDOW_BYTES]))

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()
        while self._usable() and self._unread_bytes >= WINDOW_BYTES:
            await self._changed.park()

    async def send_eof(self) -> None:
        await trio.lowlevel.checkpoint()
        self._usable()
        self._end_sending()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        # Waiting is a checkpoint too, and a second one would cost a turn of Trio's loop.
        if self._closed or self._reset or self._received or self._got_eof:
            await trio.lowlevel.checkpoint()
        while self._closed or not (self._received or self._got_eof):
            self._usable()
            await self._changed.park()
        data = bytes(self._received[:max_bytes])
        del self._received[: len(data)]
        self.other._unread_bytes -= len(data)
        self.other._changed.unpark_all()
        return data

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            del self._process.open[self]
            self._end_sending()
            self._changed.unpark_all()
            if self._received:
                self._process.scheduler.after(self._route.latency_s, self.other._break)

    def _usable(self) -> bool:
        if self._closed:
            raise trio.ClosedResourceError("the stream was closed")
        if self._reset:
            raise trio.BrokenResourceError("the connection was reset")
        return True

    def _end_sending(self) -> None:
        if not self._sent_eof:
            self._sent_eof = True
            self._transmit(b"")

    def _transmit(self, data: bytes) -> None:
        self._unread_bytes += len(data)
        if not self._reset:
            self._sender.write(data)

    def _hand_over(self, data: bytes) -> None:
        other = self.other
        if data and (other._closed or other._reset):
            self._process.scheduler.after(self._route.latency_s, self._break)
            return
        other._received += data
        other._got_eof = not data
        other._changed.unpark_all()

    def _break(self) -> None:
        self._reset = True
        self._sender.stop()
        self._changed.unpark_all()
