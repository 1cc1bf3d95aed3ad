"""Who is in the world: peers arrive, restart and leave, in the order in which they are told to."""

from collections.abc import Callable
from copy import deepcopy
from heapq import heapify, heapreplace
from random import Random

import trio
from attrs import evolve

from overlay_agent.base.decisions import Decision, Kind
from overlay_agent.base.decisions.node import NodeOutcome
from overlay_agent.base.memory_storage import MemoryStorage
from overlay_agent.base.signals import Signal
from peers.ticket import Ticket
from planner.address import Address
from sims.overlay import Overlay, SimulatedPeer
from sims.scenario.model import Group, Scenario
from sims.scenario.population import Dwelling, Population
from sims.world.sessions import SessionLengths, stable_seats


class Roster:
    def __init__(self, scenario: Scenario, overlay: Overlay) -> None:
        self._scenario = scenario
        self._overlay = overlay
        self._population = Population(scenario, overlay.internet)
        # None: not yet arrived, or gone for good. A peer that is down for a restart keeps its seat.
        self.seats: list[SimulatedPeer | None] = [None] * scenario.size
        self.dwellings: dict[SimulatedPeer, Dwelling] = {}
        self.cloned: list[SimulatedPeer] = []
        # Before its first start.
        self.arriving: Signal[SimulatedPeer] = Signal()
        # In a closed overlay: those that have a site, and no invitation yet.
        self.outside: list[SimulatedPeer] = []
        self.asks_in: Signal[SimulatedPeer] = Signal()
        self.backed_up: Signal[SimulatedPeer] = Signal()
        # Before its next start.
        self.restored: Signal[SimulatedPeer] = Signal()
        # While it still runs.
        self.ending: Signal[SimulatedPeer] = Signal()
        # Churn took it; gives whether it stopped cleanly.
        self.churned: Signal[SimulatedPeer, bool] = Signal()
        self._seat_of: dict[SimulatedPeer, int] = {}
        self._ever_seated: dict[SimulatedPeer, int] = {}
        self._back_at: dict[SimulatedPeer, float] = {}
        self._backups: dict[SimulatedPeer, MemoryStorage] = {}
        # A start or a kill takes no virtual time, but several turns of Trio's loop.
        self._in_turn = trio.StrictFIFOLock()

    @property
    def present(self) -> list[SimulatedPeer]:
        return [member for member in self.seats if member is not None]

    def seats_of(self, is_wanted: Callable[[Group], bool]) -> list[int]:
        return [seat for seat, (group, _, _) in enumerate(self._population.seats) if is_wanted(group)]

    def group_of(self, member: SimulatedPeer) -> Group:
        return next(each for each in self._scenario.all_groups if each.name == self.dwellings[member].group)

    def is_gone(self, member: SimulatedPeer) -> bool:
        return member not in self._seat_of

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """It has started when those who arrive at 0 s are there, so that an event of that time finds them."""
        times = [self._scenario.arrival_s * seat / len(self.seats) for seat in range(len(self.seats))]
        for seat, at in enumerate(times):
            await self._overlay.sleep_until(at)
            await self._arrive(seat)
            if not at and times[seat + 1 : seat + 2] != [0]:
                # Should the founder die at once, the others still come with its ticket.
                self._overlay.ticket()
                task_status.started()
        await self._churn()

    async def depart(self, member: SimulatedPeer, *, cleanly: bool) -> None:
        """For good. A clean stop goes on in the background."""
        seat = self._seat_of.pop(member, None)
        if seat is None:
            return
        if self.seats[seat] is member:
            self.seats[seat] = None
        async with self._in_turn:
            self._back_at.pop(member, None)
            if not cleanly:
                await self._kill(member)
            elif member.running:
                self.ending.emit(member)
                member.begin_to_stop()

    async def restart(
        self, member: SimulatedPeer, down_s: float, nursery: trio.Nursery, *, restore: bool = False
    ) -> None:
        """One that is down already stays down until the later of the two times."""
        async with self._in_turn:
            if member not in self._seat_of:
                return
            await self._kill(member)
            if restore and member in self._backups:
                member.storage = self._backups[member].backup()
                self.restored.emit(member)
            back_at = self._back_at[member] = max(
                self._back_at.get(member, 0), self._overlay.elapsed + down_s
            )
        if down_s:
            nursery.start_soon(self._come_back, member, back_at)
        elif back_at <= self._overlay.elapsed:
            await self._come_back(member, back_at)

    def back_up(self, member: SimulatedPeer) -> None:
        self._backups[member] = member.storage.backup()
        self.backed_up.emit(member)

    async def admit(self, member: SimulatedPeer, invitation: Ticket) -> None:
        """It starts with the invitation: for the first time, or anew, or when its restart is over."""
        async with self._in_turn:
            if member not in self._seat_of:
                return
            member.settings = evolve(member.settings, join=invitation)
            if member in self.outside:
                self.outside.remove(member)
                await self._start_first(member)
            elif member.running:
                await self._kill(member)
                await member.start()

    async def vacate(self, old: SimulatedPeer, listen: Address, *, goes_on: bool) -> SimulatedPeer:
        """Ends a peer, and gives its machine and port to a newcomer. The old may go on at another site."""
        seat = self._ever_seated[old]
        await self.depart(old, cleanly=False)
        async with self._in_turn:
            dwelling = self.dwellings[old]
            settings = evolve(dwelling.settings, listen=(listen,))
            new = self._make(seat, evolve(dwelling, settings=settings, label=f"{dwelling.label} anew"))
            self.outside.append(new)
            if goes_on:
                elsewhere = self._population.move_in(seat)
                old.machine = elsewhere.machine
                old.settings = evolve(elsewhere.settings, name=old.name, join=old.settings.join)
                await old.start()
            return new

    async def clone(self, member: SimulatedPeer) -> None:
        """A copy of its state starts at another site. That one only receives, and logs nothing."""
        async with self._in_turn:
            if member not in self._seat_of:
                return
            dwelling = self._population.move_in(self._seat_of[member])
            copy = SimulatedPeer(
                self._overlay,
                member.name,
                dwelling.machine,
                evolve(dwelling.settings, join=member.settings.join),
            )
            copy.label, copy.storage, copy.sinks = dwelling.label, deepcopy(member.storage), []
            self.cloned.append(member)
            await copy.start()

    async def _come_back(self, member: SimulatedPeer, at: float) -> None:
        await self._overlay.sleep_until(at)
        async with self._in_turn:
            if self._back_at.get(member) == at:
                del self._back_at[member]
                await member.start()

    async def _kill(self, member: SimulatedPeer) -> None:
        if not member.running:
            return
        self.ending.emit(member)
        wall = member.node.host.clock.wall()
        await member.kill()
        # The one row that no node writes. Without it a timeline would show the role as held for ever.
        self._overlay.record(
            Decision(
                time=wall,
                node=member.id.hex(),
                node_name=member.name,
                kind=Kind.NODE,
                peer=None,
                peer_name=None,
                outcome=NodeOutcome.STOPPED.value,
                reason="The simulation killed it.",
                evidence={"killed": True},
            )
        )

    async def _arrive(self, seat: int) -> None:
        async with self._in_turn:
            founds, closed = not self.dwellings, self._scenario.closed
            for late in [each for each in self.outside if self._seat_of[each] == seat]:
                self.outside.remove(late)
                del self._seat_of[late]
            member = self._make(seat, self._population.move_in(seat))
            if closed and not founds:
                self.outside.append(member)
                self.asks_in.emit(member)
            else:
                join = None if closed else self._overlay.ticket()
                member.settings = evolve(member.settings, join=join, closed=closed or member.settings.closed)
                await self._start_first(member)

    def _make(self, seat: int, dwelling: Dwelling) -> SimulatedPeer:
        name = f"peer-{len(self.dwellings)}"
        member = SimulatedPeer(self._overlay, name, dwelling.machine, dwelling.settings)
        member.label, self.dwellings[member] = dwelling.label, dwelling
        self._seat_of[member] = self._ever_seated[member] = seat
        return member

    async def _start_first(self, member: SimulatedPeer) -> None:
        seat = self._seat_of[member]
        self._overlay.members.append(member)
        self.arriving.emit(member)
        await member.start()
        self.seats[seat] = member

    async def _churn(self) -> None:
        sessions = {
            seat: SessionLengths(group, Random(f"churn {group.name} {number} {self._scenario.seed}"))
            for seat, (group, number, _) in enumerate(self._population.seats)
            if group.churn.per_minute and not group.stays and number >= stable_seats(group)
        }
        ends = [(self._overlay.elapsed + each.remainder_s(), seat) for seat, each in sessions.items()]
        heapify(ends)
        while ends:
            at, seat = ends[0]
            await self._overlay.sleep_until(at)
            leaver, cleanly = self.seats[seat], sessions[seat].ends_cleanly()
            # The newcomer gets its ticket first: the leaver may be the only one who can give it.
            await self._arrive(seat)
            if leaver is not None:
                self.churned.emit(leaver, cleanly)
                await self.depart(leaver, cleanly=cleanly)
            heapreplace(ends, (at + sessions[seat].length_s(), seat))
