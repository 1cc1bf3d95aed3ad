"""The way of a TCP connection through the NATs, and of each of its segments over the lines."""

from collections.abc import Callable

from planner.address import Address
from sims.network.core import Attached
from sims.network.lines import Loss
from sims.network.router import NatDevice
from sims.network.station import Station
from sims.network.trace import Place, TracedPacket

MIN_DELAY_S = 0.001
# IPv4, and TCP with timestamps.
HEADER_BYTES = 52
TTL = 64

# Told whether the segment arrived.
Outcome = Callable[[bool], object]


class TcpRoute:
    """The way that a connection's first packet took. Forward is from the side that connected."""

    def __init__(self, machine: Station, source: Address, to: Address) -> None:
        self.start = machine
        # As the connecting side knows them; `source` and `to` become what the listening side sees.
        self._own, self._dialled = self.source, self.to = source, to
        self._internet = machine.internet
        self._routers: list[tuple[NatDevice, int]] = []
        self._climbed: list[Attached] = []
        self._descended: list[Attached] = []
        self._crosses_core = False
        local = to.ip in machine.ips or machine.source_ip(to.ip) not in machine.ips
        self.end = machine if local else self._descend(self._climb())

    @property
    def forgotten(self) -> bool:
        return any(router.restarts != restarts for router, restarts in self._routers)

    @property
    def passable(self) -> bool:
        start, end = self.start, self.end
        return end is not None and start.online and end.online and self._internet.connected(start, end)

    @property
    def plain(self) -> bool:
        """Nothing on the way limits or loses."""
        return not self._core_loss and all(each.link.plain for each in (*self._climbed, *self._descended))

    @property
    def latency_s(self) -> float:
        return MIN_DELAY_S + sum(each.link.latency_s for each in (*self._climbed, *self._descended))

    def delay_s(self, forward: bool) -> float:
        """One way, behind what is in the queues now."""
        (ups, downs), lines, now = self._links(forward), self._internet.lines, self._internet.scheduler.now()
        queues = [lines.queues(each).up for each in ups if each.link.uplink]
        queues += [lines.queues(each).down for each in downs if each.link.downlink]
        added_s = sum(each.link.added_s for each in (*ups, *downs))
        return self.latency_s + added_s + sum(queue.wait_s(now) for queue in queues)

    def loses_handshake(self) -> bool:
        losses = [self._core_loss, *(each.link.loss for each in (*self._climbed, *self._descended))]
        return any(self._internet.lines.random() < loss for loss in 2 * losses if loss)

    def carry(self, forward: bool, data: bytes, sequence: int, outcome: Outcome) -> None:
        (ups, downs), internet = self._links(forward), self._internet
        size, traced = len(data) + HEADER_BYTES, self._traced(forward, data, sequence)
        wait = self._cross(ups, True, size)
        if isinstance(wait, Loss):
            self._end(outcome, traced, wait, Place.SENDER_NAT)
        elif self._core_loss and internet.lines.random() < self._core_loss:
            self._end(outcome, traced, Loss.RANDOM, Place.INTERNET)
        else:
            internet.scheduler.after(wait + self.latency_s, self._arrive, downs, size, outcome, traced)

    def _arrive(
        self, downs: list[Attached], size: int, outcome: Outcome, traced: TracedPacket | None
    ) -> None:
        wait = self._cross(downs, False, size) if self.passable else Loss.NO_ROUTE
        if isinstance(wait, Loss):
            self._end(outcome, traced, wait, Place.INTERNET)
        elif wait:
            self._internet.scheduler.after(wait, self._end, outcome, traced, None, Place.RECEIVER)
        else:
            self._end(outcome, traced, None, Place.RECEIVER)

    def _end(self, outcome: Outcome, traced: TracedPacket | None, cause: Loss | None, place: Place) -> None:
        if traced and self._internet.trace:
            self._internet.trace.end(traced, cause, place)
        outcome(cause is None)

    def _cross(self, members: list[Attached], upward: bool, size: int) -> float | Loss:
        delay = 0.0
        for member in members:
            if not member.link.plain:
                wait = self._internet.lines.cross(member, upward, size, self._internet.scheduler.now())
                if isinstance(wait, Loss):
                    return wait
                delay += wait
        return delay

    def _traced(self, forward: bool, data: bytes, sequence: int) -> TracedPacket | None:
        trace, machine = self._internet.trace, self.start if forward else self.end
        if trace is None or machine is None:
            return None
        ends = [self._own, self.source, self._dialled, self.to]
        source, public_source, to, inner_to = ends if forward else ends[::-1]
        packet = trace.begin(machine, [machine, *machine.routers][-1], "tcp", data, source, to, TTL)
        if packet:
            packet.public_source, packet.inner_to, packet.sequence = public_source, inner_to, sequence
        return packet

    @property
    def _core_loss(self) -> float:
        return self._internet.conditions.loss if self._crosses_core else 0.0

    def _links(self, forward: bool) -> tuple[list[Attached], list[Attached]]:
        """Those that are crossed upwards, and then those that are crossed downwards."""
        return (self._climbed, self._descended) if forward else (self._descended, self._climbed)

    def _climb(self) -> Attached | None:
        ip = self.to.ip
        self._climbed.append(self.start)
        for router in self.start.routers:
            if ip in router.members:
                return router.members[ip]
            table = router.tcp6 if ":" in ip else router.tcp
            source = table.outbound(self.source, self.to, self._internet.scheduler.now())
            if source is None:
                return None
            self.source = source
            self._routers.append((router, router.restarts))
            if ip in router.ips:
                return self._enter(router) if router.model.hairpin else None
            self._climbed.append(router)
        self._crosses_core = True
        return self._internet.members.get(ip)

    def _descend(self, node: Attached | None) -> Station | None:
        while node is not None:
            self._descended.append(node)
            if isinstance(node, Station):
                return node
            assert isinstance(node, NatDevice)
            node = self._enter(node)
        return None

    def _enter(self, router: NatDevice) -> Attached | None:
        table = router.tcp6 if ":" in self.to.ip else router.tcp
        inner = table.inbound(self.source, self.to, b"", self._internet.scheduler.now())
        if inner is None:
            return None
        if router.model.translates:
            self._routers.append((router, router.restarts))
        self.to = inner
        return router.members.get(inner.ip)
