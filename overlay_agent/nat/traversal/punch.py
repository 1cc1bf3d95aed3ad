"""One side of one round: carries out its steps, and cleans up after them.

A step changes one of three things: the sockets that this side sends from, the offer that tells the peer where
to aim, or the NAT's table, by sending probes to the peer's latest offer. Every probe goes through a
`ProbeSender`, which pays for it from the budget and sends a burst only where the peer is vouched to be. A
step that cannot be done raises `SetbackError`, whose finding becomes the planner's evidence.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import trio
from attrs import define

from overlay_agent.base.host import Timer
from overlay_agent.base.sockets import UdpSocket
from overlay_agent.link.path import Carrier
from overlay_agent.nat.traversal.advertisement import on_each
from overlay_agent.nat.traversal.budget import BATCH, SetbackError
from overlay_agent.nat.traversal.end import PunchEnd
from overlay_agent.nat.traversal.measurement import Measurement
from peers.round_trip import Deadline
from peers.wire.traversal import MAX_OFFERED, MAX_PRIMING_TTL, Nat, Offer
from planner.address import Address
from planner.traversal.cost import REPEAT_GAPS_S
from planner.traversal.plan import Action, Finding, Step
from planner.traversal.ports import ALL_PORTS, port_after, search_order, steps_between
from planner.traversal.techniques import PREDICTION_TRIES

Flow = tuple[Carrier, Address]
_TTL_STEP = 2
# As long as a reserved window is sized to last, with a margin.
_RESERVATION = Deadline(2.0, 3)
# The other side's last copy leaves a second after its first.
_FIRST_PACKET = Deadline(1.2, 3)
# A few mappings fit into a reserved window's margin, so they wait only briefly. That also means that
# two nodes which each wait for the other cannot be stuck.
_COURTESY_S = 0.25
# Mappings that are counted when measuring the drift. A NAT that makes more in a round is as good as random.
_LONGEST_DRIFT = 4096


@define
class Spent:
    packets: int = 0
    mappings: int = 0
    sockets: int = 0


class ProbeSender:
    def __init__(self, end: PunchEnd) -> None:
        self._end = end
        self._flows: set[Flow] = set()
        self._timers: list[Timer] = []
        self.spent = Spent()

    async def pay(self, packets: int, mappings: int) -> None:
        await self._end.budget.spend(packets, mappings)
        self.spent.packets += packets
        self.spent.mappings += mappings

    def knock(self, targets: Sequence[Address]) -> None:
        """Accounts for single packets, which may go where the peer says, but not without end."""
        if not self._may_knock(targets):
            raise SetbackError(Finding.OVER_BUDGET)

    def vouched(self, targets: Sequence[Address]) -> Address:
        """Where a burst may go. Several targets are a pool, of which any address that was seen will do."""
        seen = [each for each in targets if each.ip in self._end.peer.witnessed]
        if not seen and len(targets) > 1:
            seen = [Address(ip, targets[0].port) for ip in self._end.peer.witnessed]
        seen = [
            each for each in seen if each.family is targets[0].family and self._end.probing.may_contact(each)
        ]
        if not seen:
            raise SetbackError(Finding.UNWITNESSED)
        return self.any_of(seen)

    def any_of(self, targets: Sequence[Address]) -> Address:
        """A NAT may stick to one address of its pool towards us, so each round tries its luck."""
        return self._end.host.rng.choice(targets) if len(targets) > 1 else targets[0]

    async def send(self, flows: Iterable[Flow], ttl: int | None = None, *, once: bool = False) -> None:
        """`once` says that none will be used again, so a search's thousands need not be remembered."""
        flows = iter(flows)
        while batch := list(islice(flows, BATCH)):
            await self.pay(len(batch), sum(flow not in self._flows for flow in batch))
            if not once:
                self._flows.update(batch)
            for flow in batch:
                self._end.probing.probe(*flow, ttl)

    def send_paid(self, flow: Flow, ttl: int | None = None) -> None:
        self._flows.add(flow)
        self._end.probing.probe(*flow, ttl)

    def repeat(self, flows: Sequence[Flow], gaps: Sequence[float] = REPEAT_GAPS_S) -> None:
        """Sends more copies, until `stop`."""
        if gaps:
            self._timers.append(self._end.host.clock.call_later(gaps[0], partial(self._again, flows, gaps)))

    def stop(self) -> None:
        for timer in self._timers:
            timer.cancel()
        self._timers.clear()

    def _again(self, flows: Sequence[Flow], gaps: Sequence[float]) -> None:
        for flow in flows:
            if self._may_knock([flow[1]]) and self._end.budget.allows(1):
                self.spent.packets += 1
                self.send_paid(flow)
        self.repeat(flows, gaps[1:])

    def _may_knock(self, targets: Sequence[Address]) -> bool:
        unseen = sum(target.ip not in self._end.peer.witnessed for target in targets)
        return self._end.knocks.take(self._end.host.clock.now(), unseen)


def is_burst(step: Step) -> bool:
    """Whether it leads to more than a few packets for one address."""
    return step.action is Action.SEARCH or (
        step.count > 1 and step.action in (Action.OPEN_SOCKETS, Action.PRIME, Action.INVITE, Action.SEND)
    )


class Punch:
    def __init__(self, end: PunchEnd, own: Nat, other: Nat, nursery: trio.Nursery) -> None:
        self.end = end
        self._nursery = nursery
        self.family = own.family
        self._delta = own.delta or 1
        self._sender = ProbeSender(end)
        self.spent = self._sender.spent
        self.offer = Offer(own.mapped)
        self._pool = [each.ip for each in own.mapped] if len(own.mapped) > 1 else []
        self._target = Offer(other.mapped)
        # Where the peer's packets came from, and whether that now counts for more than its offers.
        self._source: Address | None = None
        self._peer_heard = trio.Event()
        self._aimed_back = False
        # With none of its own, a round uses the main socket.
        self._sockets: list[UdpSocket] = []
        self._heard_on: Carrier | None = None
        self._held: Address | None = None
        self._primed_many_with: int | None = None
        self._reserved: tuple[Address, float, int] | None = None
        self._reservation = trio.CancelScope()

    async def prepare(self, steps: Sequence[Step]) -> None:
        """Asks beforehand what would otherwise be asked while a prediction grows stale."""
        if any(is_burst(step) for step in steps):
            await self.end.peer.witness()

    def aim_at(self, offer: Offer) -> None:
        """An empty offer leaves the last one standing."""
        if offer.addresses and not self._aimed_back:
            self._target = offer

    async def perform(self, step: Step) -> None:
        if self._is_settled() and step.action is not Action.AIM_BACK:
            # The peer has got through. Another socket or offer could only lead it astray.
            return
        match step.action:
            case Action.OFFER_ADVERTISED:
                self.offer = Offer(tuple(self.end.own.advertised(self.family)[:MAX_OFFERED]))
            case Action.OFFER_LOCAL:
                self.offer = Offer(tuple(self.end.own.local(self.family)[:MAX_OFFERED]))
            case Action.REBIND:
                await self._rebind()
            case Action.KEEP_PORT:
                await self._keep_port()
            case Action.PREDICT:
                await self._predict(step)
            case Action.RESERVE:
                await self._reserve(step)
            case Action.OPEN_SOCKETS:
                await self._use_new_sockets(min(step.count, self.end.own.max_sockets))
            case Action.PRIME | Action.INVITE | Action.SEND:
                await self._invite(step)
            case Action.SEARCH:
                await self._search(step)
            case Action.HOLD:
                self._held = self._targets()[0]
            case Action.AIM_BACK:
                await self._aim_back()
            case Action.RECORD:
                # Probing answers whatever arrives, and `heard` sees to the rest.
                pass

    def heard(self, carrier: Carrier, source: Address) -> None:
        """The first socket that the peer reaches is the only one that answers, so both ends agree on it."""
        if carrier is self._heard_on or carrier not in self._carriers():
            return
        self._heard_on, self._source = carrier, source
        self._peer_heard.set()
        if len(self._sockets) > 1:
            self._sender.stop()
            self.end.sockets.close(socket for socket in self._sockets if socket is not carrier)
            self._sockets = [socket for socket in self._sockets if socket is carrier]
            if self._primed_many_with:
                self.end.own.keep_ttl(self._primed_many_with)
        # The peer may not send here again, so our one probe back must not be the only one.
        self._sender.repeat([(carrier, source)])

    async def measure_drift(self) -> float | None:
        """After a reserved port was missed: how fast other hosts took ports meanwhile."""
        if self._reserved:
            before, then, own = self._reserved
            with suppress(SetbackError):
                now = self.end.host.clock.now()
                steps = steps_between(before.port, (await self._measure()).port, self._delta, _LONGEST_DRIFT)
                if steps and now > then:
                    return max(0, steps - 1 - own) / (now - then)
        return None

    def close(self) -> None:
        self._sender.stop()
        self._reservation.cancel()
        self._release_sockets()

    def _release_sockets(self) -> None:
        for socket in self._sockets:
            self.end.probing.release(socket, heard=socket is self._heard_on, held=self._held)
        self._sockets = []

    async def _aim_back(self) -> None:
        """Our answers left by a mapping that the peer's filter does not know, so the round begins anew."""
        with trio.move_on_after(self.end.peer.round_trip.allow(_FIRST_PACKET)):
            await self._peer_heard.wait()
        if self._source is None:
            raise SetbackError(Finding.NO_REPLY)
        self._sender.stop()
        self._release_sockets()
        self._heard_on, self._target, self._aimed_back = None, Offer((self._source,)), True

    async def _rebind(self) -> None:
        if self.end.own.presumed(self.family):
            # There is nobody outside to ask.
            await self._keep_port()
            return
        (socket,) = await self._use_new_sockets(1)
        self.offer = Offer(on_each(await self._measure_on(socket), self._pool))
        self.end.probing.adopt(socket)

    async def _keep_port(self) -> None:
        (socket,) = await self._use_new_sockets(1)
        self.offer = Offer(tuple(Address(each.ip, socket.local.port) for each in self.offer.addresses))

    async def _predict(self, step: Step) -> None:
        """Makes the mapping between two measurements, so that Takeda's t0 to t2 is no time at all."""
        ttl = step.ttl or self.end.own.priming_ttl
        for _ in range(PREDICTION_TRIES):
            before, after = await self._bracket_primer(ttl)
            steps = steps_between(before.port, after.port, self._delta, step.count + 1)
            if steps == 1:
                # No port went to the primer: it expired before it reached the NAT that counts.
                ttl = min(MAX_PRIMING_TTL, ttl + _TTL_STEP)
            elif steps and (before.ip == after.ip or self._pool):
                if ttl != step.ttl:
                    self.end.own.keep_ttl(ttl)
                predicted = Address(before.ip, port_after(before.port, self._delta, 1))
                self.offer = Offer(on_each(predicted, self._pool), self._delta)
                return
        raise SetbackError(Finding.IRREGULAR_PORTS)

    async def _bracket_primer(self, ttl: int) -> tuple[Address, Address]:
        end, target = self.end, self._sender.any_of(self._targets())
        server = end.own.reflector(self.family)
        self._sender.knock([target])
        await self._sender.pay(3, 3)
        (socket,) = await self._use_new_sockets(1)
        gauges: list[UdpSocket] = []
        try:
            for _ in range(2):
                gauges += await end.sockets.open(self.family, 1)
            before, after = (Measurement(end.host, gauge, server) for gauge in gauges)
            await self._give_way()
            before.send()
            self._sender.send_paid((socket, target), ttl)
            after.send()
            return await self._result(before), await self._result(after)
        finally:
            end.sockets.close(gauges)

    async def _reserve(self, step: Step) -> None:
        self._reservation.cancel()
        self._reservation = await self._nursery.start(self._hold_mapping_lock)  # type: ignore[assignment,unused-ignore]
        then = self.end.host.clock.now()
        seen = await self._measure()
        self._reserved = (seen, then, step.count)
        self.offer = Offer((Address(seen.ip, port_after(seen.port, self._delta, step.count)),))

    async def _hold_mapping_lock(self, task_status: trio.TaskStatus[trio.CancelScope]) -> None:
        async with self.end.mapping_lock:
            with trio.move_on_after(self.end.peer.round_trip.allow(_RESERVATION)) as reservation:
                task_status.started(reservation)
                await trio.sleep_forever()

    async def _invite(self, step: Step) -> None:
        targets, carriers = self._targets(), self._carriers()
        if step.count > 1 or len(carriers) > 1:
            first = self._sender.vouched(targets)
            ports = (port_after(first.port, self._target.delta, ahead) for ahead in range(step.count))
            targets = [Address(first.ip, port) for port in dict.fromkeys(ports)]
        else:
            self._sender.knock(targets)
        if not self._reserved:
            await self._give_way()
        # Once the peer is heard, all sockets but one are closed, and what is left of a burst is pointless.
        flows = ((carrier, target) for carrier in carriers for target in targets if not self._is_settled())
        ttl = (step.ttl or self.end.own.priming_ttl) if step.action is Action.PRIME else None
        if len(carriers) > 1:
            self._primed_many_with = ttl
        await self._sender.send(flows, ttl)
        self._reservation.cancel()
        if step.repeat and len(carriers) == 1 and len(targets) <= MAX_OFFERED:
            self._sender.repeat([(carriers[0], target) for target in targets])

    async def _search(self, step: Step) -> None:
        target, carrier = self._sender.vouched(self._targets()), self._carriers()[0]
        ports = islice(search_order(step.port_range or ALL_PORTS, self.end.host.rng), step.count)
        await self._sender.send(((carrier, Address(target.ip, port)) for port in ports), once=True)

    async def _use_new_sockets(self, count: int) -> list[UdpSocket]:
        opened = await self.end.sockets.open(self.family, count)
        self._release_sockets()
        self._sockets = opened
        self.spent.sockets = max(self.spent.sockets, len(opened))
        for socket in opened:
            self.end.probing.adopt(socket)
        return opened

    async def _measure(self) -> Address:
        (socket,) = await self.end.sockets.open(self.family, 1)
        try:
            return await self._measure_on(socket)
        finally:
            self.end.sockets.close([socket])

    async def _measure_on(self, socket: UdpSocket) -> Address:
        measurement = Measurement(self.end.host, socket, self.end.own.reflector(self.family))
        await self._sender.pay(1, 1)
        measurement.send()
        return await self._result(measurement)

    async def _result(self, measurement: Measurement) -> Address:
        try:
            return await measurement.result()
        except SetbackError:
            self.end.own.try_next_reflector()
            raise

    async def _give_way(self) -> None:
        """Lets another punch use the port that it has reserved."""
        if self.end.mapping_lock.locked():
            with trio.move_on_after(_COURTESY_S):
                async with self.end.mapping_lock:
                    pass

    def _is_settled(self) -> bool:
        """The main socket does not count: what it hears may be left over from another round, and one-way."""
        return self._heard_on is not None and self._heard_on in self._sockets

    def _carriers(self) -> Sequence[Carrier]:
        return self._sockets or [self.end.probing.main(self.family)]

    def _targets(self) -> list[Address]:
        """The offered addresses that this side may contact."""
        may_contact = self.end.probing.may_contact
        usable = [each for each in self._target.addresses if each.family is self.family and may_contact(each)]
        if not usable:
            raise SetbackError(Finding.NO_REPLY)
        return usable
