"""Drives the rounds of a punch with one peer, for a node and for `punch` with no node alike.

One side leads. It asks the planner for a round, which is a list of steps for the two sides. It does its own
steps, and where the other side's begin it sends a `Turn` over the signalling and waits for `TurnDone`. The
first turn carries the plan, so the follower plans nothing. Each message also says where its sender now wants
to be aimed at. If the steps run out and no path opens, the leader sends `RoundFailed`, adds the failure to
its evidence, and asks the planner again, until the planner answers with the relay.

The address families race: each has at most one round under way, and its own list of failures.

The driver never learns by itself that a round has worked, because only an authenticated reply proves a path,
and its owner receives those. The owner calls `heard` for each probe of the peer. When a path is proven it
calls `stop`, and cancels `lead` if it leads. Who leads, and what follows a failed attempt, is also the
owner's business: see `attempts.py` for a node, and `standalone/attempt.py`.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import groupby, takewhile

import trio
from attrs import Factory, define, frozen

from overlay_agent.link.path import Carrier
from overlay_agent.nat.traversal.advertisement import lessons_of, nat_of, round_plan_of
from overlay_agent.nat.traversal.budget import SetbackError
from overlay_agent.nat.traversal.end import PunchEnd
from overlay_agent.nat.traversal.planning import PunchRound, plan_round
from overlay_agent.nat.traversal.punch import Punch, Spent
from peers.refusal import RefusalCode
from peers.round_trip import Deadline
from peers.wire.general import Refused
from peers.wire.traversal import (
    MAX_FAILURES,
    GaveUp,
    NatAdvertisement,
    RoundFailed,
    RoundPlan,
    Turn,
    TurnDone,
)
from planner.address import Address, Family
from planner.traversal.attempts import CUTTING_SHORT
from planner.traversal.cost import REPEAT_GAPS_S
from planner.traversal.plan import Action, Failure, Finding, Method, Obstacle, Plan, Side

_TURN = Deadline(8.0, 12)
# The follower may wait for sockets, and share its packet budget among several searches.
_TURN_WITH_SEARCH = Deadline(30.0, 20)
_END_OF_ROUND = Deadline(5.0, 4)
_LAST_REPLY_S = 0.2

Answer = Callable[[TurnDone | Refused], object]
_Letter = tuple[Turn | RoundFailed, Answer]


@frozen
class Ending:
    """How an attempt that opened no path ended in one family."""

    last: PunchRound
    failures: list[Failure]
    cut_short_by: Finding | None = None

    def message(self, retry_s: float) -> GaveUp:
        return GaveUp(family=self.last.family, lessons=lessons_of(self.failures), retry_s=retry_s)


class Onlooker:
    """Is told how the rounds go. A punch with no node keeps no log, so it uses this class as it is."""

    def planned(self, now: PunchRound) -> None:
        pass

    def failed(self, now: PunchRound, spent: Spent, finding: Finding) -> None:
        pass

    def awaits_leader(self, until: float | None = None) -> None:
        """This side follows, and the leader's next message is due soon, or at the latest at `until`."""


@define(eq=False)
class _Running:
    round: PunchRound
    scope: trio.CancelScope = Factory(trio.CancelScope)
    # None until the task of a followed round has started.
    punch: Punch | None = None
    # In a followed round, the leader's number for it and the way to its task.
    led_as: int | None = None
    letters: trio.MemorySendChannel[_Letter] | None = None


class Driver:
    def __init__(self, end: PunchEnd, onlooker: Onlooker) -> None:
        self._end = end
        self._onlooker = onlooker
        self._running: dict[Family, _Running] = {}

    def under_way(self, family: Family) -> tuple[PunchRound, Spent] | None:
        if running := self._running.get(family):
            return running.round, running.punch.spent if running.punch else Spent()
        return None

    def heard(self, carrier: Carrier, source: Address) -> None:
        for running in self._running.values():
            if running.punch:
                running.punch.heard(carrier, source)

    def stop(self) -> None:
        for running in self._running.values():
            running.scope.cancel()
        self._running.clear()

    async def lead(
        self,
        ours: NatAdvertisement,
        theirs: NatAdvertisement,
        failures: Mapping[Family, list[Failure]],
        trip_s: float,
    ) -> Ending:
        """Leads in each family of `failures`, and adds to its lists. Returns only if no path opens."""
        endings: dict[Family, Ending] = {}
        had_a_go = {family: trio.Event() for family in failures}

        async def escalate(family: Family, lessons: list[Failure]) -> Ending:
            while True:
                now = plan_round(Side.SENDER, ours, theirs, family, lessons, trip_s)
                if now.plan.method is Method.RELAY:
                    self._onlooker.planned(now)
                    return Ending(now, lessons)
                if len(lessons) >= MAX_FAILURES:
                    return Ending(now, lessons[:MAX_FAILURES], lessons[-1].finding)
                if now.plan.method is Method.BIRTHDAY:
                    # A search is too costly to run while the other family may be about to open.
                    had_a_go[family].set()
                    for other in had_a_go.values():
                        await other.wait()
                failure = await self._lead_round(now, lessons, trip_s)
                had_a_go[family].set()
                lessons.append(failure)
                if failure.finding in CUTTING_SHORT:
                    return Ending(now, lessons, failure.finding)

        async def race(family: Family) -> None:
            endings[family] = await escalate(family, failures[family])
            had_a_go[family].set()

        async with trio.open_nursery() as nursery:
            for family in failures:
                nursery.start_soon(race, family)
        return max((endings[family] for family in failures), key=_hope)

    def follow(
        self, now: PunchRound, first: Turn, answer: Answer, patience_s: float
    ) -> Callable[[], Awaitable[None]]:
        """Begins a round that the peer leads. Returns the job that carries it out, for the caller to start.

        The round counts as under way at once, since a path or the next turn may come before the job starts.
        """
        running = self._begin(now)
        running.led_as = first.round
        running.letters, inbox = trio.open_memory_channel[_Letter](1)
        running.letters.send_nowait((first, answer))
        return partial(self._follow_round, running, inbox, patience_s)

    def go_on(self, message: Turn | RoundFailed, answer: Answer) -> None:
        """Takes the leader's later messages of a round."""
        running = self._running.get(message.family)
        if running and running.letters and running.led_as == message.round:
            try:
                running.letters.send_nowait((message, answer))
            except trio.WouldBlock:
                answer(Refused("it is still busy with an earlier turn", RefusalCode.BUSY))
        else:
            # Most often it is over because a path has opened, which the leader is about to see.
            answer(TurnDone())

    def _begin(self, now: PunchRound) -> _Running:
        if earlier := self._running.get(now.family):
            earlier.scope.cancel()
        self._running[now.family] = running = _Running(now)
        self._onlooker.planned(now)
        return running

    @asynccontextmanager
    async def _carry_out(self, running: _Running) -> AsyncIterator[Punch]:
        """The block is cancelled when the round is stopped."""
        now = running.round
        with running.scope:
            async with trio.open_nursery() as nursery:
                nats = nat_of(now.ours, now.family), nat_of(now.theirs, now.family)
                running.punch = Punch(self._end, *nats, nursery)
                try:
                    yield running.punch
                finally:
                    running.punch.close()
                    if self._running.get(now.family) is running:
                        del self._running[now.family]

    async def _lead_round(self, now: PunchRound, failures: list[Failure], trip_s: float) -> Failure:
        async with self._carry_out(self._begin(now)) as punch:
            failure = await _try_plan(punch, now.plan, failures, trip_s)
            self._onlooker.failed(now, punch.spent, failure.finding)
            return failure
        # The round was stopped, and whatever did that ends the whole attempt.
        await trio.sleep_forever()

    async def _follow_round(
        self, running: _Running, inbox: trio.MemoryReceiveChannel[_Letter], patience_s: float
    ) -> None:
        now = running.round
        owed: Answer | None = None
        with trio.move_on_after(patience_s) as patience:
            async with self._carry_out(running) as punch:
                async for message, owed in inbox:
                    self._onlooker.awaits_leader(patience.deadline)
                    if isinstance(message, RoundFailed):
                        self._onlooker.failed(now, punch.spent, message.finding)
                        owed(TurnDone(drift=await punch.measure_drift()))
                        owed = None
                        break
                    owed(await _follow_turn(punch, now.plan, message))
                    owed = None
                    # Unless a search is under way, a leader that stays quiet is gone.
                    if now.plan.method is not Method.BIRTHDAY:
                        self._onlooker.awaits_leader()
        # The round is over, and the leader must not be left waiting.
        if owed:
            owed(TurnDone())
        with suppress(trio.WouldBlock):
            inbox.receive_nowait()[1](TurnDone())


def _hope(ending: Ending) -> tuple[bool, bool]:
    """Of two families' endings, the one worth telling is the one that a retry could change."""
    return ending.cut_short_by is not None, ending.last.plan.obstacle is Obstacle.EXHAUSTED


async def _try_plan(punch: Punch, plan: Plan, failures: Sequence[Failure], trip_s: float) -> Failure:
    """Returns only if the round fails. Whoever sees a path open cancels it."""
    round_id = punch.end.host.rng.getrandbits(32)
    try:
        finding, side = await _take_turns(punch, plan, round_plan_of(plan, failures), round_id)
        if finding is None:
            # The last copy, its answer, and the probe back with its own.
            await trio.sleep(sum(REPEAT_GAPS_S) + 2 * trip_s + _LAST_REPLY_S)
            finding = Finding.NO_REPLY
    except SetbackError as setback:
        finding, side = setback.finding, Side.SENDER
    drift = await punch.measure_drift() if finding is Finding.NO_REPLY else None
    if finding not in (Finding.NO_SIGNAL, Finding.REFUSED):
        with suppress(SetbackError):
            done = await punch.end.peer.ask(
                RoundFailed(round=round_id, family=punch.family, finding=finding), _END_OF_ROUND
            )
            if done.drift is not None and finding is Finding.NO_REPLY:
                drift, side = done.drift, Side.RECEIVER
    return Failure(plan.technique, finding, side, drift)


async def _follow_turn(punch: Punch, plan: Plan, message: Turn) -> TurnDone:
    punch.aim_at(message.offer)
    try:
        await punch.prepare(plan.receiver)
        for step in takewhile(lambda step: step.side is Side.RECEIVER, plan.steps[message.start :]):
            await punch.perform(step)
    except SetbackError as setback:
        return TurnDone(finding=setback.finding)
    return TurnDone(offer=punch.offer)


async def _take_turns(
    punch: Punch, plan: Plan, unsent: RoundPlan | None, round_id: int
) -> tuple[Finding | None, Side]:
    await punch.prepare(plan.sender)
    deadline = _TURN_WITH_SEARCH if plan.method is Method.BIRTHDAY else _TURN
    for side, numbered in groupby(enumerate(plan.steps), lambda each: each[1].side):
        indices, steps = zip(*numbered, strict=True)
        if side is Side.SENDER:
            for step in steps:
                await punch.perform(step)
        elif unsent or any(step.action is not Action.RECORD for step in steps):
            turn = Turn(round=round_id, family=punch.family, start=indices[0], offer=punch.offer, plan=unsent)
            done, unsent = await punch.end.peer.ask(turn, deadline), None
            if done.finding:
                return done.finding, Side.RECEIVER
            punch.aim_at(done.offer)
    return None, Side.SENDER
