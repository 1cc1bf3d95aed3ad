"""Carries out a scenario's events, and keeps the record of whom each one hit."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from hashlib import sha256
from itertools import groupby
from random import Random
from typing import Any

import trio
from attrs import evolve, frozen

from planner.profile import Dependence
from planner.role import Role
from sims.network import Machine, NatDevice, NatModel, nat_model
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.consistency import PEER_NAME
from sims.scenario.event import CLOSED_ACTIONS, Event, EventAction, Who
from sims.world.closed.closed_world import ClosedWorld
from sims.world.hostile_voters import invent_voters
from sims.world.roster import Roster

_TITLES = {
    EventAction.KILL: "killed",
    EventAction.STOP: "stopped",
    EventAction.RESTART: "restarted",
    EventAction.PARTITION: "split off",
    EventAction.CHANGE_NAT: "behind another NAT",
    EventAction.LOSE_TABLE: "lost their mappings",
    EventAction.RENUMBER: "got new addresses",
    EventAction.DROP_STRANGERS: "began to drop strangers",
    EventAction.SLEEP: "fell asleep",
    EventAction.STALL: "stalled",
    EventAction.ADD_DELAY: "got a longer delay",
    EventAction.JUMP_CLOCK: "had their clocks set",
    EventAction.CHANGE_LINE: "got another line",
    EventAction.UNPLUG: "unplugged",
    EventAction.CLONE: "cloned",
    EventAction.LIMIT_UDP: "had their UDP limited",
    EventAction.BACK_UP: "backed up",
    EventAction.RESTORE: "restored from a backup",
    EventAction.INVENT_VOTERS: "began to invent voters",
    EventAction.INVITE: "invited",
    EventAction.REMOVE: "removed",
    EventAction.SET_GROUPS: "regrouped",
    EventAction.REPLACE: "replaced",
    EventAction.TURN_ROGUE: "turned rogue",
}
# An event's key -> the field of a `Link`.
_LINE_FIELDS = {
    "uplink": "uplink",
    "downlink": "downlink",
    "queue": "queue_s",
    "latency": "latency_s",
    "loss": "loss",
}

Undo = Callable[[], object]


@frozen(kw_only=True)
class Happening:
    """An event as it was carried out, or a departure by churn, which has no number."""

    number: int | None
    time_s: float
    action: EventAction
    details: Mapping[str, object]
    hit: Sequence[SimulatedPeer]


class EventDriver:
    def __init__(self, overlay: Overlay, roster: Roster, seed: int, closed: ClosedWorld | None) -> None:
        self.happenings: list[Happening] = []
        # When, and what happened in a few words.
        self.history: list[tuple[float, str]] = []
        # By the outermost router, as the scenario spells them.
        self.new_nats: dict[NatDevice, str] = {}
        self._overlay = overlay
        self._roster = roster
        self._seed = seed
        self._closed = closed
        self._asleep: dict[Machine, trio.StrictFIFOLock] = defaultdict(trio.StrictFIFOLock)
        # A site's field -> its first value, and then those of the events that still last.
        self._values: dict[tuple[object, str], dict[object, Any]] = {}
        roster.churned.connect(self._on_churn)

    async def run(self, events: Sequence[Event]) -> None:
        in_order = sorted(enumerate(events), key=lambda each: each[1].at)
        async with trio.open_nursery() as nursery:
            for at, together in groupby(in_order, key=lambda each: each[1].at):
                await self._overlay.sleep_until(at)
                # A restart takes the role away, yet the next event of that instant still means those peers.
                supernodes = {member for member in self._roster.present if member.role is Role.SUPERNODE}
                for number, event in together:
                    await self._carry_out(number, event, self._choose(number, event, supernodes), nursery)

    def _choose(self, number: int, event: Event, supernodes: set[SimulatedPeer]) -> list[SimulatedPeer]:
        dwellings, name = self._roster.dwellings, "peer-0" if event.who == Who.FOUNDER else event.who
        among = [
            member
            for member in self._roster.present
            if name in (Who.PEERS, member.name, dwellings[member].group)
            or name == (Who.SUPERNODES if member in supernodes else Who.CLIENTS)
        ]
        if event.do is EventAction.INVITE:
            outside = self._roster.outside
            among = [
                each for each in outside if name in (Who.PEERS, each.name, dwellings[each].group)
            ] or among
        elif event.do in (EventAction.REMOVE, EventAction.REPLACE):
            # A machine that is lost must be removed and replaced too.
            among = among or [each for each in self._overlay.members if each.name == name]
        count = (event.count or 1) if event.share is None else round(event.share * len(among))
        # Each peer has its own lot for each event, so another policy changes only who is eligible.
        return sorted(
            among, key=lambda each: sha256(f"{self._seed} {number} {each.label}".encode()).digest()
        )[:count]

    async def _carry_out(
        self, number: int, event: Event, hit: list[SimulatedPeer], nursery: trio.Nursery
    ) -> None:
        now = self._overlay.elapsed
        self.happenings.append(
            Happening(number=number, time_s=now, action=event.do, details=event.details, hit=hit)
        )
        is_one = event.who == Who.FOUNDER or PEER_NAME.fullmatch(event.who)
        who = (event.who if hit else f"no one ({event.who} is gone)") if is_one else f"{len(hit)} {event.who}"
        self.history.append((now, f"{who} {_TITLES[event.do]}"))
        undos: list[Undo] = []
        if event.do is EventAction.PARTITION:
            undos = [
                self._overlay.internet.partition(member.machine for member in hit),
                lambda: self.history.append((self._overlay.elapsed, "the partition healed")),
            ]
        for member in hit:
            undos += await self._befall(member, event, nursery)
        if event.lasts is not None:
            for undo in undos:
                self._overlay.internet.scheduler.after(event.lasts, undo)

    async def _befall(self, member: SimulatedPeer, event: Event, nursery: trio.Nursery) -> list[Undo]:
        machine, router, internet = member.machine, member.machine.routers[-1], self._overlay.internet
        if self._closed and event.do in CLOSED_ACTIONS:
            self._closed.befall(member, event, nursery)
        match event.do:
            case EventAction.KILL | EventAction.STOP:
                await self._roster.depart(member, cleanly=event.do is EventAction.STOP)
            case EventAction.RESTART:
                await self._roster.restart(member, event.lasts or 0, nursery)
            case EventAction.BACK_UP:
                self._roster.back_up(member)
            case EventAction.RESTORE:
                await self._roster.restart(member, event.lasts or 0, nursery, restore=True)
            case EventAction.INVENT_VOTERS if member.running:
                invent_voters(member, Random(f"voters {self._seed} {member.label} {event.at}"))
            case EventAction.CHANGE_NAT:
                self.new_nats[router] = (event.to or "").strip().lower()
                _change_nat(machine.routers, nat_model(event.to or ""))
            case EventAction.LOSE_TABLE:
                router.lose_table()
            case EventAction.RENUMBER:
                router.renumber()
            case EventAction.DROP_STRANGERS:
                return [self._set(router, router.model, router.adjust, "drops_strangers", event.drops)]
            case EventAction.SLEEP:
                nursery.start_soon(self._sleep, machine, event.lasts or 0)
            case EventAction.STALL:
                member.stall(event.lasts or 0)
            case EventAction.ADD_DELAY:
                return [internet.add_delay(machine, event.latency or 0)]
            case EventAction.JUMP_CLOCK:
                machine.jump_wall(event.by or 0)
            case EventAction.CHANGE_LINE:
                return [
                    self._set(
                        router, router.link, partial(internet.set_line, router), _LINE_FIELDS[key], value
                    )
                    for key, value in event.details.items()
                    if key in _LINE_FIELDS
                ]
            case EventAction.UNPLUG:
                return [self._set(machine, machine, lambda ips: machine.set_ips(*ips), "ips", ())]
            case EventAction.CLONE:
                await self._roster.clone(member)
            case EventAction.LIMIT_UDP:
                named = [each.machine for each in self._overlay.members if each.name == event.towards]
                return [
                    internet.impair(machine, other, mbit=event.rate, max_bytes=event.size)
                    for other in (named if event.towards else [None])
                ]
        return []

    def _set(
        self, site: object, holder: object, change: Callable[..., object], name: str, value: object
    ) -> Undo:
        """Events that overlap may end in any order. The latest that still lasts is the one that holds."""
        values, own = self._values.setdefault((site, name), {None: getattr(holder, name)}), object()
        values[own] = value
        change(**{name: value})

        def undo() -> None:
            del values[own]
            change(**{name: next(reversed(values.values()))})

        return undo

    async def _sleep(self, machine: Machine, seconds: float) -> None:
        async with self._asleep[machine]:
            await machine.sleep(seconds)

    def _on_churn(self, member: SimulatedPeer, cleanly: bool) -> None:
        action = EventAction.STOP if cleanly else EventAction.KILL
        self.happenings.append(
            Happening(number=None, time_s=self._overlay.elapsed, action=action, details={}, hit=[member])
        )


def _change_nat(routers: list[NatDevice], model: NatModel) -> None:
    *inner, outer = routers
    if not model.translates and outer.has_private_lan:
        # A private address cannot go out as it is. The nearest thing is a cone with the same filter.
        model = evolve(model, translates=True)
    outer.change(model)
    # The outermost NAT remains the truth about the site.
    for router in inner:
        router.change(evolve(router.model, filtering=Dependence.INDEPENDENT))
