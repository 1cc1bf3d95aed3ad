"""Sends one round's probes, within the budgets, and bursts only where the peer is vouched to be."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice

from attrs import define

from overlay_agent.base.host import Timer
from overlay_agent.link.peer import Carrier
from overlay_agent.nat.traversal.budget import BATCH, SetbackError
from overlay_agent.nat.traversal.end import PunchEnd
from planner.address import Address
from planner.traversal.cost import REPEAT_GAPS_S
from planner.traversal.plan import Finding

Flow = tuple[Carrier, Address]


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
