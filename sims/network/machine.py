"""A virtual machine, and the Host that one process on it sees."""

from __future__ import annotations

import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from ipaddress import ip_address
from random import Random

import trio

from overlay_agent.base.host import Host, SrvRecord
from overlay_agent.base.sockets import DatagramHandler, TcpConnection
from planner.address import Address
from sims.network import tcp
from sims.network.station import Closeable, Station
from sims.network.trio_internals import HeldTasks
from sims.network.udp import VirtualSocket

DNS_DELAY_S = 0.02


class Machine(Station):
    def start(self) -> Process:
        return Process(self)

    @contextmanager
    def open_host(self) -> Iterator[Host]:
        process = self.start()
        try:
            yield process.host
        finally:
            process.close()


class Process:
    """The Network and the Clock of one Host. Closing it is what the kernel does for a process that ends."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.closed = False
        self.open: dict[Closeable, None] = {}
        self.scheduler = machine.internet.scheduler
        self.now = self.scheduler.now
        self.rng = Random(machine.internet.rng.getrandbits(64))
        self.host = Host(self, self, self.rng)
        # The task from which all its tasks descend, if whoever started it has said so.
        self.main_task: trio.lowlevel.Task | None = None
        # Not None while it is stalled: the timers that came due and the datagrams that came, in order.
        self.overdue: list[Callable[[], object]] | None = None
        self._held_tasks: HeldTasks | None = None
        self._stalled_until = 0.0
        self.overflows = 0

    def stall(self, seconds: float) -> None:
        """Stops it as SIGSTOP does, and returns at once. Afterwards all that has waited runs late.

        Unlike in a sleep, its clocks run on, and its kernel still takes datagrams and carries on TCP.
        """
        if self.closed:
            return
        if self.overdue is None:
            self.overdue = []
            self._held_tasks = HeldTasks(self.main_task) if self.main_task else None
        self._stalled_until = max(self._stalled_until, until := self.now() + seconds)
        self.scheduler.at(until, self._end_stall, until)

    def _end_stall(self, until: float) -> None:
        if until == self._stalled_until:
            for action in self._resume():
                action()

    def _resume(self) -> list[Callable[[], object]]:
        if self._held_tasks:
            self._held_tasks.release()
        overdue, self.overdue, self._held_tasks = self.overdue, None, None
        return overdue or []

    def close(self) -> None:
        self.closed = True
        # Its tasks must run in order to end.
        self._resume()
        self.machine.watchers.pop(self, None)
        for resource in list(self.open):
            resource.close()

    def own(self, resource: Closeable) -> None:
        if self.closed:
            raise OSError(errno.EBADF, "The process has ended")
        if len(self.open) >= self.machine.max_sockets:
            raise OSError(errno.EMFILE, "Too many open files")
        self.open[resource] = None

    def wall(self) -> float:
        return self.now() + self.machine.wall_offset

    def lived(self) -> float:
        return self.now()

    def call_later(self, delay: float, callback: Callable[[], object]) -> VirtualTimer:
        timer = VirtualTimer(self, callback)
        self.scheduler.at(self.now() + delay, timer)
        return timer

    def open_udp(self, local: Address, on_datagram: DatagramHandler) -> VirtualSocket:
        return VirtualSocket(self, local, on_datagram)

    def listen_tcp(self, local: Address, *, shared: bool = False) -> tcp.VirtualListener:
        return tcp.VirtualListener(self, local)

    async def connect_tcp(self, remote: Address, local: Address | None = None) -> TcpConnection:
        return await tcp.connect(self, remote, local)

    async def resolve(self, host: str) -> list[str]:
        try:
            ips = [str(ip_address(host))]
        except ValueError:
            await trio.sleep(DNS_DELAY_S)
            names = self.machine.internet.names if self.machine.names is None else self.machine.names
            ips = list(names.get(host.lower().rstrip("."), ()))
        await trio.lowlevel.checkpoint()
        if not ips:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return ips

    async def resolve_srv(self, name: str) -> list[SrvRecord]:
        await trio.sleep(DNS_DELAY_S)
        return list(self.machine.internet.srv.get(name.lower().rstrip("."), ()))

    def local_ips(self) -> list[str]:
        return list(self.machine.ips)

    def source_ip(self, towards: str) -> str | None:
        return self.machine.source_ip(towards)

    def gateway(self) -> str | None:
        return self.machine.router.inner_ip if self.machine.router else None

    def route_mtu(self, towards: str) -> int | None:
        return self.machine.link.mtu if self.source_ip(towards) else None

    def watch(self, changed: Callable[[], object]) -> None:
        # By a timer, which a sleeping machine holds back.
        self.machine.watchers.setdefault(self, []).append(partial(self.call_later, 0, changed))

    def overflowed(self) -> int:
        return self.overflows

    def max_sockets(self) -> int:
        return self.machine.max_sockets


class VirtualTimer:
    __slots__ = ("_callback", "_process")

    def __init__(self, process: Process, callback: Callable[[], object]) -> None:
        self._process = process
        self._callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self._callback = None

    def __call__(self) -> None:
        callback, process = self._callback, self._process
        if callback is None or process.closed:
            return
        held = process.machine.held_timers if process.overdue is None else process.overdue
        if held is None:
            self._callback = None
            callback()
        else:
            held.append(self)
