"""Carries out a scenario's events."""

from collections.abc import Callable, Sequence
from random import Random

import trio
from attrs import evolve

from planner.profile import Dependence
from sims.network import NatModel, Router, nat_model
from sims.overlay import Member, Overlay
from sims.scenario.model import Action, Event, Who

_TITLES = {
    Action.KILL: "killed",
    Action.STOP: "stopped",
    Action.RESTART: "restarted",
    Action.PARTITION: "split off",
    Action.CHANGE_NAT: "behind another NAT",
    Action.LOSE_TABLE: "lost their mappings",
    Action.RENUMBER: "got new addresses",
    Action.DROP_STRANGERS: "began to drop strangers",
    Action.SLEEP: "fell asleep",
    Action.JUMP_CLOCK: "had their clocks set",
}


class Events:
    def __init__(self, overlay: Overlay, seed: int, vacate: Callable[[Member], None]) -> None:
        # When, and what happened in a few words.
        self.history: list[tuple[float, str]] = []
        self._overlay = overlay
        self._rng = Random(f"events {seed}")
        self._vacate = vacate

    async def run(self, events: Sequence[Event]) -> None:
        async with trio.open_nursery() as nursery:
            for event in sorted(events, key=lambda event: event.at):
                await trio.sleep(max(0.0, event.at - self._overlay.elapsed))
                chosen = self._choose(event)
                who = "founder" if event.who is Who.FOUNDER else f"{len(chosen)} {event.who}"
                self.history.append((self._overlay.elapsed, f"{who} {_TITLES[event.do]}"))
                if event.do is Action.PARTITION:
                    nursery.start_soon(self._partition, chosen, event.lasts)
                else:
                    for member in chosen:
                        nursery.start_soon(self._befall, member, event)

    def _choose(self, event: Event) -> list[Member]:
        among = [member for member in self._overlay.running if member.machine.online]
        if event.who is Who.FOUNDER:
            return [member for member in among if member is self._overlay.members[0]]
        if event.who is not Who.PEERS:
            among = [member for member in among if member.is_supernode == (event.who is Who.SUPERNODES)]
        count = (event.count or 1) if event.share is None else round(event.share * len(among))
        return self._rng.sample(among, min(count, len(among)))

    async def _partition(self, members: list[Member], lasts: float | None) -> None:
        heal = self._overlay.internet.partition(member.machine for member in members)
        if lasts is not None:
            await trio.sleep(lasts)
            heal()
            self.history.append((self._overlay.elapsed, "the partition healed"))

    async def _befall(self, member: Member, event: Event) -> None:
        machine, router = member.machine, member.machine.routers[-1]
        match event.do:
            case Action.KILL | Action.STOP:
                self._vacate(member)
                await member.leave(cleanly=event.do is Action.STOP)
            case Action.RESTART:
                await member.kill()
                await trio.sleep(event.lasts or 0)
                await member.start()
            case Action.CHANGE_NAT:
                _change_nat(machine.routers, nat_model(event.to or ""))
            case Action.LOSE_TABLE:
                router.lose_table()
            case Action.RENUMBER:
                router.renumber()
            case Action.DROP_STRANGERS:
                router.adjust(drops_strangers=event.drops)
                if event.lasts is not None:
                    await trio.sleep(event.lasts)
                    router.adjust(drops_strangers=0.0)
            case Action.SLEEP:
                await machine.sleep(event.lasts or 0)
            case Action.JUMP_CLOCK:
                machine.jump_wall(event.by or 0)


def _change_nat(routers: list[Router], model: NatModel) -> None:
    *inner, outer = routers
    if not model.translates and outer.has_private_lan:
        # A private address cannot go out as it is. The nearest thing is a cone with the same filter.
        model = evolve(model, translates=True)
    outer.change(model)
    # The outermost NAT remains the truth about the site.
    for router in inner:
        router.change(evolve(router.model, filtering=Dependence.INDEPENDENT))
