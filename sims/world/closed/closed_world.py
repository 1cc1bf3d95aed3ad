"""The parts of a scenario's closed overlay, wired together."""

from random import Random

import trio

from overlay_agent.apps.forwarding.spec import group_of, parse_listed
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.event import Event, EventAction
from sims.scenario.model import Scenario
from sims.world.closed.last_call import LastCall
from sims.world.closed.news import NewsWatch
from sims.world.closed.operators import Operators
from sims.world.closed.record import Record
from sims.world.closed.rights import Rights
from sims.world.closed.rogue import Rogue
from sims.world.closed.services import Services
from sims.world.roster import Roster


class ClosedWorld:
    def __init__(self, scenario: Scenario, overlay: Overlay, roster: Roster) -> None:
        self._scenario = scenario
        self._overlay = overlay
        self._roster = roster
        self.record = record = Record(overlay, roster)
        self.rights = rights = Rights(record)
        self.services = Services(scenario, overlay, roster, record, rights)
        self._operators = Operators(overlay, roster, record, rights)
        self._news = NewsWatch(overlay, record, rights, self.members)
        self._last_call = LastCall(overlay, record, rights, self.services)

    def begin(self, nursery: trio.Nursery) -> None:
        def usher(member: SimulatedPeer) -> None:
            if not (group := self._roster.group_of(member)).waits:
                nursery.start_soon(self._operators.invite, member, group.invited_by)

        self._roster.asks_in.connect(usher)
        if self._scenario.invariants:
            nursery.start_soon(self._news.run)
            nursery.start_soon(self._last_call.run, self._scenario.duration)

    def befall(self, member: SimulatedPeer, event: Event, nursery: trio.Nursery) -> None:
        """Each takes time, and goes on in the background."""
        operators = self._operators
        match event.do:
            case EventAction.INVITE:
                nursery.start_soon(
                    operators.invite, member, event.on or self._roster.group_of(member).invited_by
                )
            case EventAction.REMOVE:
                nursery.start_soon(operators.remove, member, event)
            case EventAction.SET_GROUPS:
                nursery.start_soon(operators.set_groups, member, event)
            case EventAction.REPLACE:
                nursery.start_soon(operators.replace, member, event)
            case EventAction.TURN_ROGUE if member not in self.record.stolen_at:
                self.record.stolen_at[member] = self._overlay.elapsed
                rng = Random(f"rogue {self._scenario.seed} {member.label}")
                rogue = Rogue(member, self._overlay, self.record, self._listed_groups(), rng)
                nursery.start_soon(rogue.run, event.flood or 0)

    def members(self) -> list[SimulatedPeer]:
        """The honest ones that run, by all that has been signed."""
        deeds = self.record.deeds
        return [
            each
            for each in self._overlay.running
            if each not in self.record.stolen_at
            and self.rights.heads(each.id, deeds)
            and not self.rights.removals(each.id, deeds)
        ]

    def broken(self) -> list[str]:
        operators = self._operators
        return [
            *(f"The owner could not remove {each.name}: {why}" for each, why in operators.removing.items()),
            *operators.misdeeds,
            *self.services.breaches,
            *self._news.breaches,
            *self._last_call.broken(list(operators.asked_in)),
        ]

    def _listed_groups(self) -> list[str]:
        lists = (each for group in self._scenario.groups for each in group.expose.values() if each)
        return sorted({group for each in lists for entry in parse_listed(each) if (group := group_of(entry))})
