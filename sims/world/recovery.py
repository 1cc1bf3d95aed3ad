"""What must hold from a minute after the last fault: the nodes' findings are true, and data flows again.

Neither shows in messages, which are too small to feel a limit that has stuck. So one pair sends a test
flow, and its rate is held against what the same pair gets in a second run that is spared the faults.
A fault that lasts for good, such as a dead hub, may rightly lower the rate, so the second run has those too.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import permutations
from random import Random

import trio
from attrs import evolve, frozen

from overlay_agent.apps.streams.channel import Service
from overlay_agent.apps.streams.stream import Listener, Stream
from overlay_agent.base.errors import OverlayError
from sims.network import Conditions
from sims.network.datagrams import site_of
from sims.network.lines import BYTES_PER_MEGABIT
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.event import Event, EventAction
from sims.scenario.model import Scenario
from sims.world.events import Happening
from sims.world.true_causes import is_up
from sims.world.truth import false_findings, feasible

RECOVERY_S = 60.0
LEAST_SHARE = 0.5
# The flow offers no more than this, since each of its packets costs the simulator time.
OFFERED_BYTES_PER_S = 500_000
WRITE_EVERY_S = 0.1
OPEN_WITHIN_S = 40.0
# From this long before the flow the core loses and reorders nothing, or the rate would be a matter of luck.
CALM_S = 10.0
# It lasts this many round trips, within these bounds. Only its second half counts, which spares slow start.
FLOW_ROUND_TRIPS, SHORTEST_FLOW_S, LONGEST_FLOW_S = 30, 8.0, 90.0
_SERVICE = "test-flow"
# These change the world for good, unless they say how long they last.
_LASTING = (
    EventAction.KILL,
    EventAction.STOP,
    EventAction.PARTITION,
    EventAction.CHANGE_NAT,
    EventAction.RENUMBER,
    EventAction.DROP_STRANGERS,
    EventAction.CHANGE_LINE,
    EventAction.LIMIT_UDP,
    EventAction.UNPLUG,
    EventAction.CLONE,
)


@frozen(kw_only=True)
class FlowPlan:
    sender: str
    receiver: str
    at_s: float
    lasts_s: float


class Recovery:
    def __init__(self, scenario: Scenario, overlay: Overlay) -> None:
        self._scenario = scenario
        self._overlay = overlay
        self._from_s = RECOVERY_S + max(each.at + (each.lasts or 0) for each in scenario.events)
        self._false: dict[SimulatedPeer, str] = {}
        # Set if the flow got so little that only a second run can tell whether that is a breach.
        self.doubted: FlowPlan | None = None
        self._rate = 0.0

    def sample(self, members: Sequence[SimulatedPeer]) -> None:
        if (now := self._overlay.elapsed) < self._from_s:
            return
        for member in filter(is_up, members):
            if member not in self._false and (false := list(false_findings(member))):
                self._false[member] = (
                    f"{member.name} held a false finding at {now:.0f} s: {'; '.join(false)}."
                )

    def broken(self) -> list[str]:
        return list(self._false.values())

    async def run_flow(self) -> None:
        scenario = self._scenario
        # In a closed overlay every peer opens streams all the time, so no flow is alone.
        if scenario.closed or any(group.churn.per_minute for group in scenario.all_groups):
            return
        at_s = max(self._from_s, scenario.calls_s[1] if scenario.calls else 0)
        await self._overlay.sleep_until(at_s - CALM_S)
        if not (ends := self._draw_pair()):
            return
        lasts_s = min(
            max(FLOW_ROUND_TRIPS * self._relayed_round_trip_s(*ends), SHORTEST_FLOW_S), LONGEST_FLOW_S
        )
        if at_s + OPEN_WITHIN_S + lasts_s < scenario.duration:
            plan = FlowPlan(sender=ends[0].name, receiver=ends[1].name, at_s=at_s, lasts_s=lasts_s)
            self._rate = await flow_rate(self._overlay, plan)
            self.doubted = plan if self._rate < LEAST_SHARE * _most_possible(*ends) else None

    def _relayed_round_trip_s(self, one: SimulatedPeer, other: SimulatedPeer) -> float:
        relay_s = max((_delay_s(each) for each in self._overlay.running if each.is_supernode), default=0)
        return 2 * (_delay_s(one) + 2 * relay_s + _delay_s(other))

    def _draw_pair(self) -> tuple[SimulatedPeer, SimulatedPeer] | None:
        """One that needs a relay if there is any, since a relay has more limits that can stick."""
        members = [each for each in self._overlay.running if each.joined and is_up(each)]
        pairs = list(permutations(members, 2))
        relayed = [(one, other) for one, other in pairs if not feasible(one.machine, other.machine)]
        return Random(f"flow {self._scenario.seed}").choice(relayed or pairs) if pairs else None

    def spared(self, happenings: Sequence[Happening]) -> Scenario:
        """The scenario of the second run. Its faults are those that last, and they hit the same peers."""
        events: list[Event] = []
        for each in happenings:
            if each.number is not None and each.action in _LASTING and "lasts" not in each.details:
                event = self._scenario.events[each.number]
                events += [evolve(event, who=member.name, count=None, share=None) for member in each.hit]
        return evolve(self._scenario, events=tuple(events), invariants=False, explanations=False)

    def compare(self, spared_rate: float) -> Iterator[str]:
        if (plan := self.doubted) and self._rate < LEAST_SHARE * spared_rate:
            yield (
                f"A lone flow from {plan.sender} to {plan.receiver} at {plan.at_s:.0f} s got "
                f"{self._rate / 1000:,.0f} kB/s, and without the faults it gets {spared_rate / 1000:,.0f}."
            )


def _delay_s(member: SimulatedPeer) -> float:
    line = site_of(member.machine).link
    return line.latency_s + line.added_s


def _most_possible(sender: SimulatedPeer, receiver: SimulatedPeer) -> float:
    """No run can give the flow more bytes a second than this."""
    start, end = site_of(sender.machine), site_of(receiver.machine)
    lines = [] if start is end else [start.link.uplink, end.link.downlink]
    return min([OFFERED_BYTES_PER_S, *(mbit * BYTES_PER_MEGABIT for mbit in lines if mbit)])


async def flow_rate(overlay: Overlay, plan: FlowPlan) -> float:
    """In bytes a second, and 0 if the stream does not open."""
    await overlay.sleep_until(plan.at_s - CALM_S)
    weather, overlay.internet.conditions = overlay.internet.conditions, Conditions()
    try:
        await overlay.sleep_until(plan.at_s)
        return await _measure(overlay, plan)
    finally:
        overlay.internet.conditions = weather


async def _measure(overlay: Overlay, plan: FlowPlan) -> float:
    running = {each.name: each for each in overlay.running}
    if plan.sender not in running or plan.receiver not in running:
        return 0.0
    sender, receiver, received = running[plan.sender], running[plan.receiver], 0
    opened, writing = trio.Event(), trio.CancelScope()

    async def write() -> None:
        with writing, suppress(OverlayError, trio.BrokenResourceError):
            peer = await sender.node.find_peer(receiver.id.hex())
            async with Stream(await sender.node.streams.open(peer, Service(_SERVICE))) as stream:
                opened.set()
                while True:
                    due = trio.current_time() + WRITE_EVERY_S
                    await stream.send_all(bytes(int(OFFERED_BYTES_PER_S * WRITE_EVERY_S)))
                    await trio.sleep_until(due)

    async def read(listener: Listener) -> None:
        nonlocal received
        with suppress(trio.BrokenResourceError):
            async with listener, await listener.accept() as stream:
                async for data in stream:
                    received += len(data)

    receiver.start_soon(read, Listener(receiver.node.streams, _SERVICE))
    sender.start_soon(write)
    try:
        with trio.move_on_after(OPEN_WITHIN_S):
            await opened.wait()
        await trio.sleep(plan.lasts_s / 2)
        before = received
        await trio.sleep(plan.lasts_s / 2)
        return (received - before) / (plan.lasts_s / 2)
    finally:
        writing.cancel()
