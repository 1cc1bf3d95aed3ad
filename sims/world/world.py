"""One run of a scenario: peers arrive, talk, suffer events and are replaced."""

import hashlib
import json
from collections.abc import Callable
from contextlib import nullcontext

import trio

from overlay_agent.base.decisions import Decision
from planner.role import Role
from sims.overlay import Overlay, SimulatedPeer
from sims.report.facts import RoleCount
from sims.scenario.model import Scenario
from sims.world.calls import CallDriver
from sims.world.closed.closed_world import ClosedWorld
from sims.world.costs import Costs
from sims.world.events import EventDriver
from sims.world.explanations import Explanations
from sims.world.invariants import Invariants
from sims.world.pairs import TriedPairs
from sims.world.recovery import Recovery
from sims.world.roster import Roster
from sims.world.traffic import TrafficDriver

# Points in a time series, and steps of the progress bar.
SAMPLES = 200

Progress = Callable[[float], object]

_canonical = json.JSONEncoder(sort_keys=True).encode


class World:
    def __init__(self, scenario: Scenario, overlay: Overlay) -> None:
        self.scenario = scenario
        self.overlay = overlay
        self.roster = roster = Roster(scenario, overlay)
        self.pairs = TriedPairs(overlay, roster)
        self.traffic = TrafficDriver(scenario, overlay, roster, self.pairs)
        self.calls = CallDriver(scenario, overlay, roster, self.pairs)
        self.closed = ClosedWorld(scenario, overlay, roster) if scenario.closed else None
        self.events = EventDriver(overlay, roster, scenario.seed, self.closed)
        self.costs = Costs(overlay, scenario.duration)
        self.invariants = (
            Invariants(overlay, self.traffic.messages, self.closed) if scenario.invariants else None
        )
        self.recovery = Recovery(scenario, overlay) if scenario.invariants and scenario.events else None
        self.explanations = Explanations(overlay, roster, self.pairs) if scenario.explanations else None
        self.roles: list[RoleCount] = []
        # The bytes that each client had sent when the last quarter of the run began, if it is one still.
        self.sent_by_clients: dict[SimulatedPeer, int] = {}
        self.last_quarter_s = scenario.duration * 0.75
        self._digest = hashlib.sha256()
        overlay.sinks.append(self._on_decision)
        roster.arriving.connect(self.costs.watch)
        if self.explanations:
            self.traffic.failed.connect(self.explanations.message_failed)

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    async def run(self, progress: Progress | None = None) -> None:
        """Returns at the scenario's end, with the nodes still running."""
        with self.explanations.listening() if self.explanations else nullcontext():
            await self._run(progress)
            if self.explanations:
                self.explanations.finish()

    def broken(self) -> list[str] | None:
        """None if nothing was checked."""
        checks = [each for each in (self.invariants, self.recovery, self.explanations) if each]
        return [breach for each in checks for breach in each.broken()] if checks else None

    async def _run(self, progress: Progress | None) -> None:
        self.traffic.begin()
        self.calls.begin()
        self.costs.begin()
        async with trio.open_nursery() as nursery:
            if self.closed:
                self.closed.begin(nursery)
            await nursery.start(self.roster.run)
            nursery.start_soon(self.events.run, self.scenario.events)
            if self.recovery:
                nursery.start_soon(self.recovery.run_flow)
            for sample in range(1, SAMPLES + 1):
                await self.overlay.sleep_until(self.scenario.duration * sample / SAMPLES)
                self._sample(last_quarter=4 * sample == 3 * SAMPLES)
                if progress:
                    progress(sample / SAMPLES)
            nursery.cancel_scope.cancel()
        self.pairs.finish()
        self.costs.finish()
        await self.traffic.collect()

    def _sample(self, *, last_quarter: bool) -> None:
        running = self.overlay.running
        # Asking also makes a member remember that it has joined.
        roles = [member.role if member.has_joined else None for member in running]
        self.roles.append(
            RoleCount(
                time_s=round(self.overlay.elapsed, 3),
                clients=roles.count(Role.CLIENT),
                candidates=roles.count(Role.CANDIDATE),
                supernodes=roles.count(Role.SUPERNODE),
            )
        )
        if self.invariants:
            self.invariants.sample()
        if self.recovery:
            self.recovery.sample(self.closed.members() if self.closed else running)
        if self.explanations:
            self.explanations.sample()
        if last_quarter:
            self.sent_by_clients = {member: member.machine.sent_bytes for member in running}
        for member, role in zip(running, roles, strict=True):
            if role is not Role.CLIENT:
                self.sent_by_clients.pop(member, None)

    def _on_decision(self, decision: Decision) -> None:
        row = (decision.time, decision.node, decision.kind, decision.peer, decision.outcome, decision.reason)
        self._digest.update(_canonical([*row, decision.evidence]).encode())
